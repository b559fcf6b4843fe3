"""What the fit gains on a user's own frames."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING

from ..report.check_report import draw_check, in_words
from ..report.drawing import save
from ..report.page import Page
from ..report.progress import Progress
from ..wfs import InputError
from ..wfs.checking.check import Checked, check_sensor
from ..wfs.files.outputs import PICTURES, check_output
from ..wfs.files.storage import StrPath
from ..wfs.frames.naming import files_of
from ..wfs.survey.sensor import Sensor
from .result import Result
from .sources import BenchSource, FrameSource, agreeing, as_bench, as_source, paired_frames, title_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Check(Result):
    """The verdict, with what it rests on in `summary`. If no frame is valid, it is "invalid" with a `reason`."""

    def __init__(self, checked: Checked | str, frames: int, reads: list[Path]) -> None:
        self._checked, self._reads = checked, reads
        if isinstance(checked, str):
            self.summary = {"verdict": "invalid", "reason": checked, "frames": frames, "valid_frames": 0}
        else:
            self.summary = checked.summary

    @property
    def verdict(self) -> str:
        """One of "much better", "better", "no gain", "worse", "unknown" and "invalid"."""
        return str(self.summary["verdict"])

    @property
    def passed(self) -> bool:
        """Whether a frame was valid and the self-test passed."""
        return bool(self.summary["valid_frames"] and self.summary["self_test"]["passed"])

    def save(self, path: StrPath) -> list[Path]:
        """Write the picture, which holds the verdict too: .png, .pdf or .svg."""
        check_output(path, self._reads, PICTURES)
        save(self.plot(), path)
        return [Path(path)]

    def plot(self) -> "Figure":
        """The spots beside their model, the misses of both methods, and the verdict."""
        if isinstance(self._checked, str):
            raise InputError(f"there is nothing to draw, since no frame gives a wavefront: {self._checked}")
        return draw_check(self._checked)

    def _lines(self) -> list[str]:
        return in_words(self.summary)

    def _page(self) -> Page:
        page = Page("Check")
        return page.text(self._lines()) if isinstance(self._checked, str) else page.picture(self.plot(), repr(self))


def check(
    bench: BenchSource, frames: FrameSource, *, effort: str = "converged", count: int = 16, quiet: bool = False
) -> Check:
    """Tell from the first `count` frames what the fit gains over centroids, as `lecao check` does."""
    if count < 1:
        raise InputError(f"count must be at least 1, not {count}")
    source = as_source(frames, "frames")
    sensor = Sensor.of(agreeing(as_bench(bench), source))
    used = [frame for frame, _ in itertools.islice(paired_frames(sensor.bench, source, None)[0], count)]
    with Progress(quiet).task("Checking", 1, announce=False):
        try:
            return Check(check_sensor(sensor, used, effort), len(used), files_of(sensor.bench, source))
        except InputError as problem:
            raise InputError(f"{title_of(source)}: {problem}") from problem
