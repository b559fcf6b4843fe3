"""`lecao calibrate-dm`: from a measured response to registration, dead actuators and a control matrix."""

import threading
from pathlib import Path
from typing import Any

from ...adapters import Network
from ...adapters.zeromq.network import Endpoints
from ...report.drawing import save
from ...report.pictures import draw_mirror
from ...report.progress import Progress
from ...wfs import Bench, ModeSet
from ...wfs.bench.limits import Limits
from ...wfs.calibration.mirror import MirrorFit, analyse
from ...wfs.survey.sensor import bench_beside
from .mirror_probe import Pattern, Probe, ZmqLink, patterns


def measure(
    bench: Bench, probe: Probe, pattern: Pattern, amplitude_m: float | None, average: int, progress: Progress
) -> MirrorFit:
    """Push the mirror through a pattern, and fit what the sensor saw."""
    # A lone actuator can be pushed harder than all at once.
    amplitude_m = amplitude_m or bench.sh.wavelength_m / (30 if pattern == "hadamard" else 12)
    with progress.task("Measuring the loop's delay"):
        delay = probe.delay_frames(2 * amplitude_m)
    with progress.task("Measuring the actuators", len(patterns(pattern, Limits(bench).count))) as task:
        interaction = probe.interaction(pattern, amplitude_m, delay, average, task.advance)
    return analyse(bench, interaction, delay)


def calibrate_mirror(
    path: Path,
    folder: Path,
    network: Network,
    endpoints: Endpoints,
    pattern: Pattern,
    amplitude_m: float | None,
    average: int,
    stop: threading.Event,
    progress: Progress,
) -> dict[str, Any]:
    """Measure the mirror of a running bench, and write the files of `lecao calibrate-dm`."""
    bench, target = Bench.load(path), bench_beside(folder)
    limits = Limits(bench)
    link = ZmqLink(limits, network, endpoints, stop)
    try:
        fit = measure(
            bench,
            Probe(link, limits, ModeSet(bench).count, link.port.command_m),
            pattern,
            amplitude_m,
            average,
            progress,
        )
    finally:
        link.port.ramp_to_flat("calibration ended")
    fit.model.save(
        bench,
        folder / "mirror.npz",
        {"influence_functions": fit.influences, "positions": fit.positions, "gains": fit.gains},
    )
    bench.changed({"calibration.mirror": folder / "mirror.npz"}).save(target)
    save(draw_mirror(fit), folder / "mirror.png")
    return fit.summary | {"files": [str(folder / name) for name in ("mirror.npz", "bench.toml", "mirror.png")]}
