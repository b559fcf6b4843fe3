"""`lecao calibrate-dm`: measuring a mirror, and trying the result before it is written."""

import threading
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ...adapters import Network
from ...adapters.zeromq.network import Endpoints
from ...report.drawing import save
from ...report.pictures import draw_mirror
from ...report.progress import Progress
from ...wfs import Bench, ModeSet
from ...wfs.actuators.analysis import MirrorFit, analyse, seen_modes
from ...wfs.actuators.refinement import MOST_UNEXPLAINED, Pokes, poking_shapes, refine
from ...wfs.arrays import Floats
from ...wfs.bench.calibrated_file import CalibratedFile
from ...wfs.bench.limits import Limits
from ...wfs.errors import NoResponse, UnusableFrame
from ...wfs.files.outputs import PICTURES, OutputFolder, check_output
from ...wfs.frames.naming import files_of
from ...wfs.model.loop_modes import LoopModes
from ...wfs.survey.sensor import Sensor
from .mirror_probe import Pattern, Probe, ZmqLink, patterns

_FILE, _PICTURE, _REFUSED = "mirror.npz", "mirror.png", "mirror-refused.png"
_WAVES = {"hadamard": 1 / 30, "push-pull": 1 / 12}
"""The usual amplitudes. A lone actuator can be pushed harder than all at once."""
_BAND_EDGES = (0, 5, 20)
_TRIED_SHARE = 0.6
"""Of the modes that the sensor sees: it reads the finest of them too small to judge a mirror by."""
_TRIALS, _TRIAL_REPEATS = 3, 3
_MOST_NOISE, _MOST_REPEATS = 0.25, 16
"""Of a trial shape; and how often it may be repeated to bring the noise down to that."""
_TRIAL_BOLDNESS = 3
"""Times the amplitude of a pattern, for shapes that are smooth."""
_MOST_MISS = 0.5
"""Of a shape. At one a loop no longer converges, and a predicting one needs this margin."""


def _misses(bench: Bench, fit: MirrorFit, probe: Probe, amplitude_m: float, frames: int) -> list[float]:
    """For each band of a loop's modes: how far the mirror is from making what it is asked, as a share of that."""
    loop, random = LoopModes.of(bench, fit.model), np.random.default_rng(0)
    tried = min(len(loop), max(_BAND_EDGES[1], round(_TRIED_SHARE * seen_modes(bench))))
    commands = [
        [loop.to_command[:, first:end] @ random.normal(size=end - first) for _ in range(_TRIALS)]
        for first, end in pairwise([*(edge for edge in _BAND_EDGES if edge < tried), tried])
    ]
    commands += [list(np.eye(len(loop.to_command))[len(fit.located) :])] * bool(bench.tip_tilt)
    misses = []
    for band in commands:
        shapes = [probe.within_limits(one / np.abs(one).max(), _TRIAL_BOLDNESS * amplitude_m) for one in band]
        surfaces = np.array(shapes)
        if hysteresis := fit.model.hysteresis:
            surfaces[:, : len(fit.located)] = [hysteresis.swing_m(shape[: len(fit.located)]) for shape in shapes]
        analysis, expected = loop.from_published[:tried].T, surfaces @ loop.from_command[:tried].T
        seen: list[Floats] = []
        asked, noise = float((expected**2).sum()), np.inf
        # Tight limits allow only faint shapes, and the sensor's noise is no miss of the calibration's.
        while len(seen) < _MOST_REPEATS and noise > _MOST_NOISE**2 * asked:
            seen.append(np.array([probe.response(shape, frames) for shape in shapes]) @ analysis)
            noise = float(np.var(seen, axis=0, ddof=1).sum() / len(seen)) if len(seen) >= _TRIAL_REPEATS else np.inf
        misses.append(float(max(0.0, ((np.mean(seen, axis=0) - expected) ** 2).sum() - noise) / asked) ** 0.5)
    return misses


def _poked(probe: Probe, fit: MirrorFit, amplitude_m: float, average: int, progress: Progress) -> Pokes | None:
    """None if the frames cannot be had. A tip-tilt mirror stays at rest."""
    count, values = len(fit.located), len(fit.influences)
    if (at_flat := probe.frame_of(np.zeros(values), average)) is None:
        return None
    wanted, frames = np.pad(poking_shapes(fit.influences.positions), ((0, 0), (0, values - count))), []
    commands_m = np.array([probe.within_limits(shape, amplitude_m) for shape in wanted])
    with progress.task("Taking frames of known shapes", len(commands_m)) as task:
        for command_m in commands_m:
            if (frame := probe.frame_of(command_m, average)) is None:
                return None
            frames.append(frame)
            task.advance()
    return Pokes(at_flat, commands_m[:, :count], frames[1:])


def _refined(bench: Bench, fit: MirrorFit, pokes: Pokes | None) -> MirrorFit | str:
    """Or why the pixels are of no use."""
    if pokes is None:
        return "no frames came from --frames"
    sensor = Sensor.of(bench.changed({"calibration.mirror": None}))
    try:
        refined = refine(sensor, fit.influences, fit.summary["layout"] == "as described", pokes)
    except UnusableFrame as problem:
        return f"its frames give no wavefront ({problem})"
    if refined.unexplained > MOST_UNEXPLAINED:
        return f"the sensor's model misses {min(refined.unexplained, 1):.0%} of what its shapes do to the pixels"
    return fit.with_refined(bench, refined)


def measure(
    bench: Bench, probe: Probe, pattern: Pattern, amplitude_m: float | None, average: int, progress: Progress
) -> MirrorFit:
    """Push the mirror through a pattern, fit what the sensor saw, and try the fit on other shapes."""
    amplitude_m = amplitude_m or bench.sh.wavelength_m * _WAVES[pattern]
    rough_m = amplitude_m * _WAVES["hadamard"] / _WAVES[pattern]
    with progress.task("Measuring the loop's delay"):
        delay = probe.find_delay(2 * amplitude_m)
    with progress.task("Measuring the actuators", len(patterns(pattern, Limits.values_in(bench)))) as task:
        interaction, noise = probe.interaction(pattern, amplitude_m, average, task.advance)
    fit = analyse(bench, interaction, noise, delay)
    warnings = _warnings(bench, fit)
    if bench.source.kind == "point":
        pokes = _poked(probe, fit, rough_m, average, progress)
        with progress.task("Fitting the sensor and the mirror to those"):
            refined = _refined(bench, fit, pokes)
        if isinstance(refined, str):
            warnings.append(f"the mirror was measured through the sensor's modes, and so seems too smooth: {refined}")
        else:
            fit = refined
    with progress.task("Trying shapes that were not used"):
        miss = max(_misses(bench, fit, probe, amplitude_m, average))
    fit.summary.update(prediction_error=miss, safe=miss < _MOST_MISS, warnings=warnings)
    return fit


def _warnings(bench: Bench, fit: MirrorFit) -> list[str]:
    assert bench.dm
    if not bench.dm.neighbour_m or (fit.located.all() and len(fit.neighbours)):
        return []
    unknown = f"{np.count_nonzero(~fit.located)} actuators" if len(fit.neighbours) else "the actuators"
    return [
        f"the places of {unknown} could not be seen, so neighbour_m holds for all that could be their neighbours, "
        "which costs stroke; give dm.positions or dm.mask to lift that"
    ]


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
    bench = Bench.load(path)
    own = OutputFolder(
        folder, "calibrate-dm", _FILE, [file for file in files_of(bench) if file != bench.calibration.mirror]
    )
    own.check(_FILE, _PICTURE)
    check_output(folder / _REFUSED, files_of(bench), PICTURES)
    CalibratedFile(own, bench)
    limits = Limits(bench)
    link = ZmqLink(limits, network, endpoints, stop)
    try:
        probe = Probe(link, limits, ModeSet(bench).count, link.port.command_m)
        fit = measure(bench, probe, pattern, amplitude_m, average, progress)
    finally:
        link.port.ramp_to_flat("calibration ended")
    if not fit.summary["safe"]:
        save(draw_mirror(fit), folder / _REFUSED)
        raise NoResponse(
            f"the calibration misses new shapes by {fit.summary['prediction_error']:.0%}, so a loop would not be safe, "
            f"and it was not written; see {folder / _REFUSED}, calm the beam, or raise --average"
        )
    file = own.write(_FILE, lambda temporary: fit.model.save(bench, temporary, fit.arrays()))
    # Both are read again: a limit may have been lowered during the measurement.
    target = CalibratedFile(own, Bench.load(path))
    fit.summary["warnings"] += target.save({"calibration.mirror": file})
    picture = own.write(_PICTURE, lambda temporary: save(draw_mirror(fit), temporary))
    return fit.summary | {"files": [str(file), str(target.path), str(picture)]}
