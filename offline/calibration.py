"""Calibrating a sensor: the calibration file, a bench that uses it, and the report."""

from functools import cached_property
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..report.calibration_report import calibration_page, draw_spots
from ..report.page import Page
from ..report.progress import Progress
from ..wfs import Bench, InputError
from ..wfs.bench.calibrated_file import CalibratedFile
from ..wfs.calibration.procedure import STEPS, Calibrated, calibrate_sensor
from ..wfs.calibration.scale import KnownWavefront
from ..wfs.calibration.sensitivity import Sensitivity
from ..wfs.files.held import held_folder, is_held
from ..wfs.files.outputs import OutputFolder
from ..wfs.files.storage import StrPath
from ..wfs.frames.naming import files_of
from .result import BenchResult
from .sources import BenchSource, FrameSource, as_bench, as_file, cropped_alike, naming_arrays

_FILE, _PAGE = "calibration.npz", "report.html"


class Calibration(BenchResult):
    """A measured sensor. `summary` has each parameter's value and error, and the notes."""

    def __init__(self, described: Bench, files: dict[str, str | None], found: Calibrated) -> None:
        self._described, self._found, sensor = described, found, found.sensor
        self._reads, values = _reads(described, files), found.findings.values
        # The bench names the frames that were used, so that it is noticed when they are taken again.
        self._changes = values | {
            key: file for key, file in _frame_keys(files).items() if file and not is_held(Path(file))
        }
        assert sensor.response.read_noise_e is not None
        self._sensitivity = Sensitivity.of(found.layout, found.flux, sensor.response.read_noise_e)
        aberration = sensor.camera.aberration_m if sensor.camera else np.zeros(0)
        self.summary = {
            "parameters": {name: measured._asdict() for name, measured in found.findings.measured.items()},
            "camera_zernike_nm": {str(noll): float(value * 1e9) for noll, value in enumerate(aberration, 2)},
            "best_defocus_rad": self._sensitivity.best_defocus_rad,
            "notes": found.findings.notes,
        }

    def _write(self, path: Path) -> None:
        self._found.sensor.save(path, self._found.findings.values)

    @cached_property
    def _held_bench(self) -> Bench:
        self._write(file := held_folder() / _FILE)
        return self._described.changed({**self._changes, "calibration.sensor": file})

    @property
    def bench(self) -> Bench:
        """The calibrated bench."""
        return self._held_bench

    def save(self, path: StrPath) -> list[Path]:
        """Write calibration.npz, bench.toml and report.html into a folder."""
        folder, bench = _checked_folder(path, self._described, self._reads)
        file = folder.write(_FILE, self._write)
        notes = self._found.findings.notes
        notes += [note for note in bench.save({**self._changes, "calibration.sensor": file}) if note not in notes]
        return [file, bench.path, folder.write(_PAGE, self._page().save)]

    def plot(self) -> Figure:
        """The reference beside its model."""
        return draw_spots(self._found)

    def _lines(self) -> list[str]:
        lines = [
            f"{name:34}{value:{'' if isinstance(value, str | bool) else '.5g'}}" + (f" ± {error:.2g}" if error else "")
            for name, (value, error) in self._found.findings.measured.items()
        ]
        return lines + self._found.findings.notes

    def _page(self) -> Page:
        return calibration_page(self._found, self._sensitivity)


def calibrate(
    bench: BenchSource,
    *,
    reference: FrameSource | None = None,
    darks: FrameSource | None = None,
    flats: FrameSource | None = None,
    frames: FrameSource | None = None,
    camera: FrameSource | None = None,
    known: FrameSource | None = None,
    known_tilt_rad: float | None = None,
    known_defocus_m: float | None = None,
    out: StrPath | None = None,
    quiet: bool = False,
) -> Calibration:
    """Measure the detector, the grid, the pupil, the spots and the camera, as `lecao calibrate` does.

    `reference`, `darks` and `flats` are by default the bench's own. `frames` are aberrated ones to try the result on,
    and `camera` the camera's frames taken with them. `known` are frames of a known tilt or defocus (Z4, RMS), which
    fix the scale. With `out`, the result is also saved to that folder, and `summary` lists the files.
    """
    amounts = [amount for amount in (known_tilt_rad, known_defocus_m) if amount is not None]
    if len(amounts) != (known is not None) or not all(0 < abs(amount) < 1 for amount in amounts):
        raise InputError("give --known with either --known-tilt-rad or --known-defocus-m, which must not be zero")
    described = as_bench(bench)
    given = {"reference": reference, "darks": darks, "flats": flats, "frames": frames, "camera": camera}
    files, known_file = {name: as_file(source, name) for name, source in given.items()}, as_file(known, "known")
    if out:
        _checked_folder(out, described, _reads(described, files | {"known": known_file}))
    wavefront = KnownWavefront(known_file, known_tilt_rad, known_defocus_m) if known_file else None
    with naming_arrays(), Progress(quiet).task("Calibrating", STEPS + 1) as task:
        described = _cropped_alike(described, files)
        found = calibrate_sensor(described, **files, advance=task.advance, known=wavefront)
        result = Calibration(described, files | {"known": known_file}, found)
        if out:
            result.summary["files"] = [str(file) for file in result.save(out)]
    return result


def _frame_keys(files: dict[str, str | None]) -> dict[str, str | None]:
    return {"sh.reference": files["reference"], "sh.dark": files["darks"], "sh.flat": files["flats"]}


def _reads(bench: Bench, files: dict[str, str | None]) -> list[Path]:
    """Not the bench's old calibration, which is being made anew."""
    return [file for file in files_of(bench, *files.values()) if file != bench.calibration.sensor]


def _checked_folder(path: StrPath, bench: Bench, reads: list[Path]) -> tuple[OutputFolder, CalibratedFile]:
    folder = OutputFolder(path, "calibrate", _FILE, reads)
    folder.check(_FILE, _PAGE)
    return folder, CalibratedFile(folder, bench)


def _cropped_alike(bench: Bench, files: dict[str, str | None]) -> Bench:
    replaced = {key: file for key, file in _frame_keys(files).items() if file}
    given = bench.changed({"calibration.sensor": None, **replaced}) if replaced else bench
    source = files["frames"] or given.sh.reference
    return bench.changed({"sh.crop_px": cropped_alike(given, str(source)).sh.crop_px}) if source else bench
