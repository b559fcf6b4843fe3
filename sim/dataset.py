"""A folder of simulated frames, their truth, and the bench file that reads them."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits

from ..wfs.arrays import Ints
from ..wfs.bench.description import Bench
from ..wfs.errors import InputError
from ..wfs.files.outputs import OutputFolder
from ..wfs.files.settings import text_at
from ..wfs.files.storage import FORMAT_VERSION, write_archive
from .detector import DEFAULTS
from .scenario import Scenario
from .simulator import Simulator
from .telescope import Telescope

_TRUTH = "truth.npz"
_LIMIT_BYTES = 4 << 30
_CALIBRATION_FRAMES = 16


def write_dataset(
    bench: Bench,
    scenario: Scenario,
    path: Path,
    frames: int,
    opd_size: int,
    advance: Callable[[], None],
    reads: Iterable[Path] = (),
) -> list[str]:
    """Returns the names of the files. They include darks and frames of a flat wavefront, for calibration."""
    names = ["frames.fits", *["camera.fits"] * bool(bench.camera), "reference.fits", "darks.fits", _TRUTH, "bench.toml"]
    folder = OutputFolder(path, "simulate", _TRUTH, reads)
    folder.check(*names)
    simulator = Simulator(bench, scenario)
    if frames * (2 * simulator.shape[0] * simulator.shape[1] + 4 * opd_size**2) > _LIMIT_BYTES:
        raise InputError(f"{frames} frames would pass the limit of {_LIMIT_BYTES >> 30} GiB for one data set")
    cubes: dict[str, list[Ints]] = {"frames.fits": [], "camera.fits": []}
    truth = np.empty((frames, opd_size, opd_size), np.float32)
    for index in range(frames):
        exposure = simulator.step()
        truth[index] = simulator.telescope.cell_means(exposure.opd_m, opd_size)
        cubes["frames.fits"].append(exposure.frame)
        cubes["camera.fits"] += [] if exposure.camera is None else [exposure.camera]
        advance()
    cubes["reference.fits"] = [simulator.expose().frame for _ in range(_CALIBRATION_FRAMES)]
    cubes["darks.fits"] = [simulator.expose(brightness=0).frame for _ in range(_CALIBRATION_FRAMES)]
    header = fits.Header({"LECAOFMT": FORMAT_VERSION})
    for name in filter(cubes.get, names):
        folder.write(name, partial(fits.writeto, data=np.array(cubes[name]), header=header))
    weight = Telescope(simulator.telescope.pupil, opd_size).transmission
    arrays = {"opd_m": truth, "weight": weight, "wavelength_m": bench.sh.wavelength_m}
    folder.write(_TRUTH, lambda file: write_archive(file, "truth", arrays))
    reading = described(bench, simulator)
    if bench.sh.reference:
        reading = reading.changed({"sh.reference": folder.path / "reference.fits"})
    folder.write_text("bench.toml", text_at(folder.path / "bench.toml", reading))
    return names


def described(bench: Bench, simulator: Simulator) -> Bench:
    """The bench with the detectors' values that the simulator assumed, and without a real detector's files."""
    changes: dict[str, object] = {"sh.frame_px": simulator.shape[::-1]}
    for name, table in (("sh", bench.sh), ("camera", bench.camera)):
        if table:
            changes |= {f"{name}.{key}": value for key, value in DEFAULTS.items() if getattr(table, key) is None}
            changes |= {f"{name}.dark": None, f"{name}.flat": None}
    if simulator.scenario.light.scene != "point":
        changes["source.kind"] = "unknown"
    return bench.changed(changes)
