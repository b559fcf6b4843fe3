"""A study: many cases, each saved as it ends under a name made of all that it depends on."""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from pydantic import BaseModel

from ...hil.demo import DEMO_BENCH
from ...report.drawing import save
from ...report.page import Page
from ...report.progress import Progress
from ...sim import Scenario
from ...wfs import Bench, InputError
from ...wfs.files.cache import digest
from ...wfs.files.held import held_folder
from ...wfs.files.outputs import OutputFolder, file_digest
from ...wfs.files.storage import FORMAT_VERSION, StrPath, clear_leftovers, write_text
from ...wfs.frames.frames import Frames
from ...wfs.frames.naming import files_of
from ..engine import Engine
from ..result import Result
from ..sources import BenchSource, FrameSource, as_bench, as_file
from .case import run_case
from .description import LABEL, Case, Study, resolve
from .summary import Outcome, Results, draw_metric, metric_names, plotted, study_page, write_table

_MOST_ERRORS = 20
_TABLE, _PAGE = "results.csv", "report.html"


@cache
def _code() -> str:
    """The simulator's, the loop's and the study's own; `digest` adds the estimator's."""
    files = sorted(
        file for name in ("hil", "offline", "sim") for file in (Path(__file__).parents[2] / name).rglob("*.py")
    )
    return digest(*(file.read_bytes() for file in files))


def _contents(settings: object, known: dict[Path, str]) -> object:
    """The settings, with each file's name replaced by a digest of what it holds."""
    if isinstance(settings, BaseModel):
        return [(name, _contents(value, known)) for name, value in settings]
    if isinstance(settings, Path) and settings not in known:
        parts = [file_digest(file) for file in Frames(settings).files]
        known[settings] = digest(parts, settings.name.partition(":")[2])
    return known[settings] if isinstance(settings, Path) else settings


def _store(path: Path, case: Case, metrics: Mapping[str, float]) -> None:
    numbers = json.loads(json.dumps({name: value if math.isfinite(value) else None for name, value in metrics.items()}))
    saved = {"format_version": FORMAT_VERSION, **case._asdict(), "metrics": numbers, "checksum": digest(numbers)}
    write_text(path, json.dumps(saved, default=str))


def _stored(path: Path) -> dict[str, float] | None:
    try:
        saved = json.loads(path.read_text(encoding="utf-8"))
        if saved["checksum"] != digest(saved["metrics"]):
            return None
        return {name: math.nan if value is None else float(value) for name, value in saved["metrics"].items()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


class Swept(Result):
    """A study's cases, each with its metrics or the cause of its failure."""

    def __init__(self, plan: Study, results: Results, computed: int, reads: list[Path]) -> None:
        self._plan, self._results, self._reads = plan, results, reads
        failures = [outcome for _, outcome in results if isinstance(outcome, str)]
        errors = sorted(set(failures))[:_MOST_ERRORS]
        self.summary = {"cases": len(results), "computed": computed, "failed": len(failures), "errors": errors}

    @property
    def rows(self) -> list[dict[str, Any]]:
        """For each case, its swept settings, `method`, `seed`, and its metrics or `failure`. pandas takes them."""
        return [
            {key.removeprefix(LABEL): value for key, value in case.settings.items()}
            | {"method": case.method, "seed": case.seed}
            | ({"failure": outcome} if isinstance(outcome, str) else outcome)
            for case, outcome in self._results
        ]

    def save(self, path: StrPath) -> list[Path]:
        """Write results.csv, report.html and a picture of each plotted metric into a folder."""
        writers: dict[str, Callable[[Path], None]] = {
            _TABLE: partial(write_table, self._results),
            _PAGE: self._page().save,
        }
        writers |= {f"{metric}.png": partial(save, self.plot(metric)) for metric in plotted(self._plan, self._results)}
        folder = OutputFolder(path, "study", _TABLE, self._reads)
        folder.check(*writers)
        return [folder.write(name, writer) for name, writer in writers.items()]

    def plot(self, metric: str | None = None) -> Figure:
        """One metric against the swept settings; by default the first that the study plots."""
        names = metric_names(self._results)
        metric = metric or next(iter(plotted(self._plan, self._results) + names), None)
        if metric is None or metric not in names:
            raise InputError(f"there is no metric {metric} to draw; the cases have {', '.join(names) or 'all failed'}")
        return draw_metric(self._plan, self._results, metric)

    def _lines(self) -> list[str]:
        return [
            f"{self._plan.title}: " + "{cases} cases, {failed} failed.".format(**self.summary),
            *self.summary["errors"],
        ]

    def _page(self) -> Page:
        return study_page(self._plan, self._results)


def study(
    plan: StrPath | Mapping[str, Any],
    *,
    bench: BenchSource | None = None,
    frames: FrameSource | None = None,
    out: StrPath | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
) -> Swept:
    """Sweep settings of a bench or of its simulation, as `lecao study` does.

    `plan` is a study's file, or its tables as a dict. `bench` replaces the plan's, and `frames` are recorded ones to
    use in place of a simulation. Cases run on `workers` local Dask workers, on a `scheduler`, or with `workers=0`
    in this process. With `out`, each case is saved there as it ends, and a rerun computes only what is missing.
    """
    loaded, home = (
        (Study.from_dict(plan), Path()) if isinstance(plan, Mapping) else (Study.load(plan), Path(plan).parent)
    )
    if recorded := as_file(frames, "frames"):
        loaded = loaded.model_copy(update={"set": {**loaded.set, "recorded": str(Path(recorded).absolute())}})
    folder = Path(out) if out else held_folder()
    described = as_bench((loaded.bench or DEMO_BENCH) if bench is None else bench)
    reads = files_of(plan, loaded, described, recorded)
    OutputFolder(folder, "study", _TABLE, reads).check(_TABLE, _PAGE, *(f"{metric}.png" for metric in loaded.plot))
    clear_leftovers(folder / "cases")
    results, computed = _run_cases(loaded, described, home, folder, Engine(workers, scheduler), Progress(quiet))
    result = Swept(loaded, results, computed, reads)
    if out:
        result.summary["files"] = [str(file) for file in result.save(out)]
    return result


def _run_cases(
    study: Study, bench: Bench, home: Path, folder: Path, engine: Engine, progress: Progress
) -> tuple[Results, int]:
    """Also returns how many were computed. The study's paths start at `home`, and its cases are kept in `folder`."""
    scenario = Scenario.load(study.scenario) if study.scenario else Scenario()
    cases, known = list(study.cases()), dict[Path, str]()
    outcomes: dict[int, Outcome] = {}
    missing: dict[Path, list[int]] = {}
    for index, case in enumerate(cases):
        try:
            parts = resolve(study, case, bench, scenario, home)
            file = (
                folder / "cases" / f"{digest(_code(), case.method, *(_contents(part, known) for part in parts))}.json"
            )
        except (InputError, OSError) as problem:
            outcomes[index] = str(problem)
            continue
        if (metrics := _stored(file)) is None:
            missing.setdefault(file, []).append(index)
        else:
            outcomes[index] = metrics

    def tasks() -> Iterator[tuple[Path, tuple[Any, ...]]]:
        for file, (index, *_) in missing.items():
            yield file, (*resolve(study, cases[index], bench, scenario, home), cases[index].method)

    computed = 0
    if missing:
        with (
            engine,
            progress.task(f"Computing {len(missing)} cases", len(missing)) as task,
        ):
            for file, result in engine.run(run_case, tasks()):
                if not isinstance(result, Exception):
                    _store(file, cases[missing[file][0]], result)
                    computed += len(missing[file])
                outcomes |= dict.fromkeys(
                    missing[file],
                    " ".join(str(result).split()) or repr(result) if isinstance(result, Exception) else result,
                )
                task.advance()
    return [(case, outcomes[index]) for index, case in enumerate(cases)], computed
