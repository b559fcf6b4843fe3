"""Simulating the data of each built-in scheme, and judging a restoration against the truth."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ...report.drawing import save
from ...report.progress import Progress
from ...report.scheme_pictures import draw_against_truth
from ...sim.speckle import SceneKind, SpeckleBench
from ...wfs import InputError, Restoration, Scheme
from ...wfs.arrays import Floats
from ...wfs.coordinates import bin_mean, midpoints, square_points
from ...wfs.files.outputs import OutputFolder
from ...wfs.files.settings import Document, NotNegative, Positive
from .fits_files import write_fits
from .restoring import restore

FOLDER = Path(__file__).with_name("schemes")
NAMES = ("mfbd", "pd", "pds", "sh-scene", "sh-camera", "objects", "wavelengths", "mixed")
_FRAMES = {"mfbd": 16, "pd": 1, "sh-scene": 4}
_STEP = 0.25
"""Of the simulated scene, in λ/D."""


class Conditions(Document):
    """What `--set` can change of a demo."""

    seed: Annotated[int, Field(ge=0)] = 0
    frames: Annotated[int, Field(ge=1, le=1000)] | None = None
    rms_rad: Positive = 1.0
    last_zernike: Annotated[int, Field(ge=0, le=500)] = 66
    """The turbulence holds Z2 up to this; zero keeps all of it."""
    photons: Positive = 3e4
    """In a mean pixel."""
    field_widths: Annotated[int, Field(ge=32, le=512, multiple_of=4)] = 64
    scene: SceneKind = "granulation"
    granule_widths: Positive = 4.0
    static_rad: NotNegative = 0.2
    """Of aberrations that only one beam has, where the scheme allows for them."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A demo's scheme, its simulated files, and the truth."""

    scheme: Scheme
    files: dict[str, Floats]
    truth_m: dict[tuple[int, int, int], Floats]
    """By (object, time, table of `[[images]]`)."""
    scenes: list[Floats]
    weight: Floats
    ambiguous: bool
    """A wavefront and its twin, −φ(−x), explain the images equally well."""

    @property
    def cubes(self) -> list[Floats]:
        """The frames of each `[[images]]` table."""
        return [self.files[table.file.name] for table in self.scheme.images]


def _wavelengths_m(scheme: Scheme) -> list[float]:
    return [table.wavelength_m for table in scheme.images if table.wavelength_m]


def simulate(name: str, conditions: Conditions) -> Trial:
    """The images of one of the demos in `NAMES`."""
    if name not in NAMES:
        raise InputError(f"there is no demo named {name}; choose one of {', '.join(NAMES)}")
    scheme = Scheme.load(FOLDER / f"{name}.toml")
    wavelengths = _wavelengths_m(scheme)
    wavelength = wavelengths[0]
    bench, metres = SpeckleBench(scheme.pupil, wavelength, conditions.seed), wavelength / (2 * np.pi)
    count, random, telescope = conditions.frames or _FRAMES.get(name, 8), bench.random, bench.telescope
    air = bench.turbulence(count, conditions.rms_rad, conditions.last_zernike)
    scenes = [
        bench.scene(conditions.scene, conditions.field_widths, _STEP, conditions.granule_widths) for _ in range(2)
    ]
    if name == "objects":
        scenes[1] = scenes[0] * (0.9 + 0.1 * scenes[1])
    statics = {
        key: telescope.zernikes(dict(enumerate(conditions.static_rad * metres / np.sqrt(7) * random.normal(size=7), 4)))
        for key in ("beam1.fits", "red")
    }
    files: dict[str, Floats] = {}
    truth: dict[tuple[int, int, int], Floats] = {}
    offsets: dict[str, Floats] = {}
    for number, table in enumerate(scheme.images):
        file, times = table.file.name, table.chosen(count)
        opd = air[times] + statics.get(file, statics.get(file.partition("-")[0], 0))
        truth |= {
            (table.object, int(time), number): telescope.cell_means(one, 64)
            for time, one in zip(times, opd, strict=True)
        }
        pixel = wavelengths[number] / wavelength * (table.lenslets or 1) / scheme.sampling_px(table)
        if table.lenslets:
            tilts = 0.5 * metres * random.normal(size=(table.lenslets**2, 2)) * table.fit_local_tilts
            frames = bench.lenslet_images(
                scenes[0], _STEP, opd, table.lenslets, table.defocus_m, tilts, pixel, conditions.photons
            )
        else:
            # Each camera is off by a pixel or so, and its defocus by a tenth where the scheme fits that.
            shift = offsets.setdefault(file, random.normal(size=2) * metres * (name != "sh-camera"))
            known = telescope.zernikes(
                {2: shift[0], 3: shift[1], 4: table.defocus_m * (1.1 if table.fit_defocus else 1)}
            )
            frames = bench.images(
                scenes[table.object], _STEP, opd + known, wavelengths[number], pixel, conditions.photons
            )
        files.setdefault(file, np.zeros((count, *frames.shape[1:]), np.float32))[times] = frames
    edge = (len(scenes[0]) - round(conditions.field_widths / _STEP)) // 2
    seen = [
        bin_mean(
            scene[edge:, edge:][: round(conditions.field_widths / _STEP), : round(conditions.field_widths / _STEP)], 2
        )
        for scene in scenes
    ]
    return Trial(scheme, files, truth, seen, telescope.cell_means(telescope.transmission, 64), name == "mfbd")


def compare(trial: Trial, restoration: Restoration) -> tuple[Floats, Floats]:
    """True and fitted phases [image, y, x] in radians, without piston and tilt, for the first channel of each table."""
    lit = np.isfinite(restoration.opd_m[0])
    planes = np.column_stack([np.ones(lit.size), square_points(midpoints(len(lit)))])[lit.ravel()]
    fitting = np.linalg.solve(planes.T * trial.weight[lit] @ planes, planes.T * trial.weight[lit])

    def flattened(phase: Floats) -> Floats:
        result = np.full(lit.shape, np.nan)
        result[lit] = phase[lit] - planes @ (fitting @ phase[lit])
        return result

    pairs = []
    for (number, time, table), opd in trial.truth_m.items():
        rows = np.flatnonzero((restoration.images[:, 0] == number) & (restoration.images[:, 1] == time))
        first = next(index for index, other in enumerate(trial.scheme.images) if (number, time, index) in trial.truth_m)
        radians = 2 * np.pi / _wavelengths_m(trial.scheme)[table]
        true, fitted = (
            flattened(radians * opd),
            flattened(radians * restoration.opd_m[rows[0 if table == first else -1]]),
        )
        candidates = [fitted, -fitted[::-1, ::-1]] if trial.ambiguous else [fitted]
        pairs.append((true, min(candidates, key=lambda phase: rms(phase - true, trial.weight))))
    return np.array([true for true, _ in pairs]), np.array([fitted for _, fitted in pairs])


def rms(phases: Floats, weight: Floats) -> float:
    """Of phases [..., y, x] over the pupil."""
    return float(np.sqrt(np.mean(np.nansum(weight * phases**2, axis=(-2, -1))) / weight.sum()))


def run_demo(name: str, conditions: Conditions, folder: Path) -> dict[str, Any]:
    """Write simulated images and their scheme file, restore them as a user's own, and compare with the truth."""
    with Progress().task("Simulating"):
        trial = simulate(name, conditions)
    own = OutputFolder(folder, "demo", "truth.png")
    own.check(*trial.files, "truth.png")
    scheme = own.write_text(f"{name}.toml", (FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
    for file, cube in trial.files.items():
        own.write(file, partial(write_fits, data=cube))
    restored = restore(scheme, out=folder)
    true, fitted = compare(trial, restored.patches[len(restored.patches) // 2])
    own.write("truth.png", partial(save, draw_against_truth(true, fitted, trial.scenes[0], restored.objects[0])))
    restored.summary["files"] += [str(folder / "truth.png"), str(scheme)]
    return {"input_rad": rms(true, trial.weight), "error_rad": rms(fitted - true, trial.weight), **restored.summary}
