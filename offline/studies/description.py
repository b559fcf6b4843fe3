"""A study's file, and the cases that it stands for. See docs/studies.md."""

import difflib
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from ...sim.scenario import Scenario
from ...wfs import Bench
from ...wfs.files.settings import Document, File, Table, flattened, known_keys

MAX_CASES = 100_000
LABEL = "label."
Method = Literal["centroid", "lec", "fast", "realtime", "converged", "integrator"]


class Run(Document):
    """How one case is run. Any of these may be set or swept like a key of the bench."""

    frames: Annotated[int, Field(ge=1, le=100_000)] = 8
    loop: bool = False
    gain: Annotated[float, Field(ge=0, le=1)] | None = None
    leak: Annotated[float, Field(ge=0, le=1)] | None = None
    calibrate: bool = False
    use_camera: bool = True
    recorded: File | None = None


class Case(NamedTuple):
    """One point of a sweep, for one method and one seed."""

    settings: dict[str, Any]
    """The swept keys."""
    method: str
    seed: int


class Study(Document):
    """A study's file."""

    title: str = "Study"
    bench: File | None = None
    scenario: File | None = None
    methods: Annotated[tuple[Method, ...], Field(min_length=1)] = ("centroid", "realtime")
    seeds: (
        Annotated[int, Field(ge=1, le=MAX_CASES)]
        | Annotated[tuple[Annotated[int, Field(ge=0)], ...], Field(min_length=1)]
    ) = 3
    plot: tuple[str, ...] = ()
    relative_to: Method | None = None
    set: dict[str, Any] = {}
    sweep: dict[str, Any] = {}
    together: tuple[dict[str, Any], ...] = ()

    @property
    def axes(self) -> list[dict[str, list[Any]]]:
        """Keys in one axis change together. The first axis is that of the plots."""
        return [flattened(table) for table in self.together] + [
            {key: values} for key, values in flattened(self.sweep).items()
        ]

    @property
    def seed_list(self) -> list[int]:
        """Each seed once."""
        return list(range(self.seeds) if isinstance(self.seeds, int) else dict.fromkeys(self.seeds))

    def __len__(self) -> int:
        return math.prod(len(next(iter(axis.values()))) for axis in self.axes) * len(self.methods) * len(self.seed_list)

    def cases(self) -> Iterator[Case]:
        """Every combination of the axes, the methods and the seeds."""
        steps = [
            [dict(zip(axis, values, strict=True)) for values in zip(*axis.values(), strict=True)] for axis in self.axes
        ]
        for parts, method, seed in itertools.product(itertools.product(*steps), self.methods, self.seed_list):
            yield Case({key: value for part in parts for key, value in part.items()}, method, seed)

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        bench_keys = list(known_keys(Bench))
        known = [*bench_keys, *known_keys(Scenario), *known_keys(Run), *(f"truth.{key}" for key in bench_keys)]
        known.remove("seed")
        swept = [key for axis in self.axes for key in axis]
        for key in [*flattened(self.set), *swept]:
            table, _, last = key.rpartition(".")
            if key not in known and not key.startswith(LABEL) and not (table in known and last.isdecimal()):
                raise ValueError(
                    f"unknown key {key}; the nearest valid key is {difflib.get_close_matches(key, known, 1, 0)[0]}"
                )
            if swept.count(key) > 1:
                raise ValueError(f"{key} is swept twice")
        for axis in self.axes:
            if (
                not axis
                or not all(isinstance(values, list) and values for values in axis.values())
                or len({len(values) for values in axis.values()}) > 1
            ):
                raise ValueError(f"{', '.join(axis) or 'a sweep'} must be given lists of values, of one length")
        if self.relative_to not in (None, *self.methods):
            raise ValueError(f"relative_to is {self.relative_to}, which is not among the methods")
        if len(self) > MAX_CASES:
            raise ValueError(f"the study has {len(self)} cases; the limit is {MAX_CASES}")
        return self


def resolve(study: Study, case: Case, bench: Bench, scenario: Scenario, folder: Path) -> tuple[Bench, Scenario, Run]:
    """Paths among the settings are relative to `folder`."""
    settings = flattened(study.set) | case.settings

    def own(model: type[Table]) -> dict[str, Any]:
        return {key: value for key, value in settings.items() if key.partition(".")[0] in model.model_fields}

    run = Run.from_dict(own(Run), folder)
    independent = (
        {} if run.loop or "independent" in scenario.atmosphere.model_fields_set else {"atmosphere.independent": True}
    )
    return bench.changed(own(Bench), folder), scenario.changed({**independent, **own(Scenario), "seed": case.seed}), run
