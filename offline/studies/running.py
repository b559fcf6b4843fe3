"""`lecao study`: many cases, each saved as it ends under a name made of all that it depends on."""

import hashlib
import json
import math
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from ...hil.demo import DEMO_BENCH
from ...report.progress import Progress
from ...sim import Scenario
from ...wfs import Bench, InputError
from ...wfs.files.cache import digest
from ...wfs.files.frames import Frames
from ...wfs.files.storage import FORMAT_VERSION, write_text
from ..engine import Engine
from .case import run_case
from .description import Study, resolve
from .summary import Outcome, write_report, write_table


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
        parts = []
        for file in Frames(settings).files:
            with file.open("rb") as opened:
                parts.append(hashlib.file_digest(opened, "sha256").hexdigest())
        known[settings] = digest(parts, settings.name.partition(":")[2])
    return known[settings] if isinstance(settings, Path) else settings


def _stored(path: Path) -> dict[str, float] | None:
    try:
        saved = json.loads(path.read_text(encoding="utf-8"))
        return {name: math.nan if value is None else float(value) for name, value in saved["metrics"].items()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def run_study(
    path: Path, folder: Path, workers: int | None, scheduler: str | None, progress: Progress
) -> dict[str, Any]:
    study = Study.load(path)
    bench, scenario = (
        Bench.load(study.bench or DEMO_BENCH),
        Scenario.load(study.scenario) if study.scenario else Scenario(),
    )
    cases, known = list(study.cases()), dict[Path, str]()
    outcomes: dict[int, Outcome] = {}
    missing: dict[Path, list[int]] = {}
    for index, case in enumerate(cases):
        try:
            parts = resolve(study, case, bench, scenario, path.parent)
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
            yield file, (*resolve(study, cases[index], bench, scenario, path.parent), cases[index].method)

    computed = 0
    if missing:
        with (
            Engine(workers, scheduler) as engine,
            progress.task(f"Computing {len(missing)} cases", len(missing)) as task,
        ):
            for file, result in engine.run(run_case, tasks()):
                if not isinstance(result, Exception):
                    numbers = {name: value if math.isfinite(value) else None for name, value in result.items()}
                    write_text(
                        file,
                        json.dumps(
                            {"format_version": FORMAT_VERSION, **cases[missing[file][0]]._asdict(), "metrics": numbers},
                            default=str,
                        ),
                    )
                    computed += len(missing[file])
                outcomes |= dict.fromkeys(
                    missing[file],
                    " ".join(str(result).split()) or repr(result) if isinstance(result, Exception) else result,
                )
                task.advance()
    results = [(case, outcomes[index]) for index, case in enumerate(cases)]
    write_table(results, folder / "results.csv")
    pictures = write_report(study, results, folder)
    failures = [outcome for outcome in outcomes.values() if isinstance(outcome, str)]
    files = [str(folder / name) for name in ("results.csv", "report.html", *pictures)]
    return {
        "cases": len(cases),
        "computed": computed,
        "failed": len(failures),
        "errors": sorted(set(failures))[:20],
        "files": files,
    }
