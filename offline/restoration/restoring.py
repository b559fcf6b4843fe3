"""`lecao restore` and the schemes' demos: from files to files."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.io import fits

from ...report import scheme_pictures
from ...report.progress import Progress
from ...wfs import Scheme
from ...wfs.arrays import Array
from ...wfs.files.storage import FORMAT_VERSION, atomic_path, write_text
from ...wfs.restoration.patch import Mosaic
from ...wfs.restoration.series import read_series
from ...wfs.restoration.unknowns import Unknowns
from .mosaic import restore_mosaic

if TYPE_CHECKING:
    from .demos import Conditions


def _write_fits(path: Path, data: Array, unit: str = "", extensions: Mapping[str, Array] | None = None) -> None:
    primary = fits.PrimaryHDU(data.astype(np.float32), fits.Header({"LECAOFMT": FORMAT_VERSION, "BUNIT": unit}))
    with atomic_path(path) as temporary:
        fits.HDUList(
            [primary, *(fits.ImageHDU(values, name=name) for name, values in (extensions or {}).items())]
        ).writeto(temporary)


def restore_to_files(
    scheme: Scheme, folder: Path, progress: Progress, workers: int | None = None, scheduler: str | None = None
) -> tuple[dict[str, Any], Mosaic]:
    series = read_series(scheme)
    unknowns = Unknowns(scheme, series)
    scheme_pictures.draw_scheme_constraints(unknowns, folder / "constraints.png")
    mosaic = restore_mosaic(scheme, series, progress, workers, scheduler)

    def stacked(name: str) -> Array:
        parts = np.array([getattr(patch, name) for patch in mosaic.patches])
        return parts if len(parts) > 1 else parts[0]

    labels = {"images": mosaic.middle.images, "corners_px": mosaic.corners_px}
    _write_fits(
        folder / "wavefronts.fits",
        stacked("opd_m"),
        "m",
        {**labels, "coefficients_m": stacked("coefficients_m"), "set_metric": stacked("set_metric")},
    )
    _write_fits(folder / "psfs.fits", stacked("psfs"), extensions=labels)
    objects = [f"object{number}.fits" for number in range(len(mosaic.objects))]
    for name, image in zip(objects, mosaic.objects, strict=True):
        _write_fits(folder / name, image)
    scheme_pictures.draw_restoration(series, mosaic, folder / "restore.png")
    summary = {
        "images": len(mosaic.middle.images),
        "patches": len(mosaic.patches),
        "coefficients": unknowns.null_basis.shape[0],
        "free_parameters": unknowns.null_basis.shape[1],
        "converged": all(patch.converged for patch in mosaic.patches),
        "gamma_wf": mosaic.middle.gamma_wf,
        "bad_sets": sorted({time for patch in mosaic.patches for time in patch.bad_sets}),
        "files": [
            str(folder / name) for name in ("wavefronts.fits", "psfs.fits", *objects, "restore.png", "constraints.png")
        ],
    }
    return summary, mosaic


def run_demo(name: str, conditions: "Conditions", folder: Path, progress: Progress) -> dict[str, Any]:
    """Write simulated images and their scheme file, restore them as a user's own, and compare with the truth."""
    from . import demos

    with progress.task("Simulating"):
        trial = demos.simulate(name, conditions)
    for file, cube in trial.files.items():
        _write_fits(folder / file, cube)
    write_text(folder / f"{name}.toml", (demos.FOLDER / f"{name}.toml").read_text(encoding="utf-8"))
    summary, mosaic = restore_to_files(Scheme.load(folder / f"{name}.toml"), folder, progress)
    true, fitted = demos.compare(trial, mosaic.middle)
    scheme_pictures.draw_against_truth(true, fitted, trial.scenes[0], mosaic.objects[0], folder / "truth.png")
    summary["files"] += [str(folder / "truth.png"), str(folder / f"{name}.toml")]
    return {
        "input_rad": demos.rms(true, trial.weight),
        "error_rad": demos.rms(fitted - true, trial.weight),
        **summary,
    }
