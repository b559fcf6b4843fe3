"""`lecao check`: the verdict in words and in a picture."""

import itertools
from pathlib import Path
from typing import Any

from ..report.check_report import draw_check
from ..report.progress import Progress
from ..wfs import Bench, InputError
from ..wfs.calibration.check import check
from ..wfs.survey.sensor import Sensor
from .sources import agreeing, paired_frames


def check_frames(
    bench: Bench, source: str, effort: str, count: int, plot: Path | None, progress: Progress
) -> dict[str, Any]:
    """Of the first `count` frames. If none is valid, the verdict is "invalid" and `reason` says why."""
    frames = [frame for frame, _ in itertools.islice(paired_frames(source, None)[0], count)]
    sensor = Sensor.of(agreeing(bench, source))
    with progress.task("Checking", 1, announce=False):
        try:
            checked = check(sensor, frames, effort)
        except InputError as problem:
            raise InputError(f"{source}: {problem}") from problem
    if isinstance(checked, str):
        return {"verdict": "invalid", "reason": checked, "frames": len(frames), "valid_frames": 0}
    if plot:
        draw_check(checked, plot)
    return checked.summary | {"picture": str(plot) if plot else None}
