"""Estimating stored frames."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import cache
from itertools import repeat
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..adapters.recordings.replay import replayed
from ..adapters.recordings.results import Notation, ResultWriter
from ..adapters.recordings.telemetry import Recording, is_recording
from ..hil.services.cameras import Images
from ..report.progress import Progress
from ..wfs import Bench, Estimate, Estimator, InputError, ModeSet
from ..wfs.arrays import Bools, Floats, Numbers
from ..wfs.files.storage import StrPath
from ..wfs.frames.naming import files_of
from ..wfs.realtime.estimate import invalid
from .batch import BatchEstimator
from .result import Result
from .sources import BenchSource, FrameSource, agreeing, as_bench, as_source, paired_frames, title_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LISTED_TERMS = 10


class Estimates(Result):
    """The estimates of a series of frames, in order. Index it, or iterate over it, for each `Estimate`."""

    def __init__(
        self, bench: Bench, method: str, effort: str, notation: Notation, title: str, reads: list[Path]
    ) -> None:
        self._settings, self._notation, self._title = (bench, method, effort), notation, title
        self._reads = reads
        self._kept: list[Estimate] = []
        self._first: tuple[Estimate, Images] | None = None
        self.summary = {"frames": 0, "valid_frames": 0, "messages": []}

    def _add(self, found: Estimate, images: Images, keep: bool) -> None:
        frame, camera = images
        self._first = self._first or (found, (frame.copy(), None if camera is None else camera.copy()))
        self._kept += [found] * keep
        self.summary["frames"] += 1
        self.summary["valid_frames"] += found.valid
        if (message := found.reason or found.warning) and message not in self.summary["messages"]:
            self.summary["messages"].append(message)

    @property
    def _all(self) -> list[Estimate]:
        if not self._kept:
            raise InputError("these estimates went to `each` and were not kept; give `out` to have them written")
        return self._kept

    def __len__(self) -> int:
        return len(self._all)

    def __iter__(self) -> Iterator[Estimate]:
        return iter(self._all)

    def __getitem__(self, index: int) -> Estimate:
        return self._all[index]

    @property
    def valid(self) -> Bools:
        """[frame]."""
        return np.array([one.valid for one in self])

    @property
    def coefficients_m(self) -> Floats:
        """[frame, mode]: the bench's published modes; zero for an invalid frame."""
        return np.array([one.coefficients_m for one in self])

    def zernikes_m(self, count: int = 21, order: str = "noll") -> Floats:
        """[frame, term], as `Estimate.zernikes_m` gives them; NaN for an invalid frame."""
        return np.array([one.zernikes_m(count, order) for one in self])

    def opd_m(self, size: int = 64) -> Floats:
        """[frame, y, x], as `Estimate.opd_m` gives them."""
        return np.array([one.opd_m(size) for one in self])

    def save(self, path: StrPath, opd_size: int = 64) -> list[Path]:
        """Write a .npz, .fits or .csv file of results."""
        with ResultWriter(Path(path), opd_size, self._notation, self._reads) as writer:
            for one in self:
                writer.add(one)
        return [Path(path)]

    def plot(self) -> "Figure":
        """The first frame, what the model leaves of it, its wavefront and its Zernikes."""
        from ..report.pictures import draw_estimate

        assert self._first
        first, (frame, camera) = self._first
        if not first.valid:
            return draw_estimate(first, frame.astype(float) - frame.min(), None, self._title, self._notation)
        # Only the latest frame can be explained, and a new estimator repeats the first exactly.
        estimator = Estimator(*self._settings)
        estimator.update(frame, camera)
        return draw_estimate(first, *estimator.explain(), self._title, self._notation)

    def _lines(self) -> list[str]:
        lines, notation = ["{valid_frames} of {frames} frames are valid.".format(**self.summary)], self._notation
        if values := [notation.values(one) for one in self._kept if one.valid]:
            terms = zip(notation.indices[:_LISTED_TERMS], np.mean(values, axis=0), strict=False)
            lines.append(f"Mean ({notation.label}): " + ", ".join(f"Z{term} {value:.3g}" for term, value in terms))
        return lines + [f"Note: {message}" for message in self.summary["messages"][:_LISTED_TERMS]]


def _is_recording(source: str | Numbers) -> bool:
    return isinstance(source, str) and is_recording(source)


def _as_sensed(source: str | Numbers, bench: Bench) -> Iterator[tuple[int | None, Floats | None, bool]]:
    """For each frame of a recording: its number, the mirror's shape as the sensor knew it, and if that skipped it."""
    if _is_recording(source):
        return ((one.frame.frame, one.mirror_m, one.skipped) for one in replayed(Recording(str(source)), bench))
    return repeat((None, None, False))


def _noted(pairs: Iterable[Images], notes: deque[Images]) -> Iterator[Images]:
    for pair in pairs:
        notes.append(pair)
        yield pair


def _in_turn(
    settings: tuple[Bench, str, str, int | None], pairs: Iterable[Images], source: str | Numbers
) -> Iterator[Estimate | InputError]:
    estimator, spare = Estimator(*settings), cache(lambda: Estimator(*settings))
    for pair, (number, mirror_m, skipped) in zip(pairs, _as_sensed(source, settings[0]), strict=False):
        try:
            yield (spare() if skipped else estimator).update(*pair, mirror_m, frame_number=number)
        except InputError as problem:
            yield problem


def estimate(
    bench: BenchSource,
    frames: FrameSource,
    camera: FrameSource | None = None,
    *,
    method: str = "lec",
    effort: str = "converged",
    zernikes: str = "noll",
    unit: str = "nm",
    out: StrPath | None = None,
    opd_size: int = 64,
    each: Callable[[Estimate], None] | None = None,
    quiet: bool = False,
    threads: int | None = None,
) -> Estimates:
    """Estimate the wavefront of each frame, as `lecao estimate` does.

    `zernikes` and `unit` are the notation of what is printed, drawn and saved. `out` is written as the frames come.
    If `each` is given, it gets every estimate and none is kept, so that any number of frames fits in memory.
    A frame of the wrong shape is an error if it is the first, and an invalid estimate later.
    `threads` fit independent frames side by side, or else share each frame; they do not change the results.
    """
    source, images = as_source(frames, "frames"), None if camera is None else as_source(camera, "camera")
    described = as_bench(bench)
    notation, reads = Notation(zernikes, unit, described.sh.wavelength_m), files_of(described, source, images)
    results_file = ResultWriter(Path(out), opd_size, notation, reads) if out else None
    described = agreeing(described, source, images)
    pairs, count = paired_frames(described, source, images)
    result = Estimates(described, method, effort, notation, Path(title_of(source)).name, reads)
    with ExitStack() as held:
        writer = held.enter_context(results_file) if results_file else None
        under_way: deque[Images] = deque()
        fitted = _noted(pairs, under_way)
        alone = images is None and described.source.kind == "point" and not _is_recording(source)
        if alone and (method, effort) == ("lec", "converged"):
            outcomes = BatchEstimator(described, threads).update_each(frame for frame, _ in fitted)
        else:
            outcomes = _in_turn((described, method, effort, threads), fitted, source)
        task = held.enter_context(Progress(quiet).task("Estimating", count, announce=False))
        for index, found in enumerate(outcomes):
            if isinstance(found, InputError):
                if index == 0:
                    raise InputError(f"{title_of(source)}: {found}") from found
                found = invalid(ModeSet(described).count, str(found))
            result._add(found, under_way.popleft(), keep=each is None)
            if writer:
                writer.add(found)
            if each:
                each(found)
            task.advance()
    return result
