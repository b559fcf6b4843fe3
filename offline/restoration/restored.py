"""The result of one burst, and its files."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from matplotlib.figure import Figure

from ...report.drawing import save
from ...report.scheme_pictures import draw_restoration, draw_scheme_constraints
from ...wfs import Restoration, Scheme
from ...wfs.arrays import Floats, Ints
from ...wfs.files.outputs import OutputFolder
from ...wfs.files.storage import StrPath
from ...wfs.schemes.reading import SchemeFrames
from ...wfs.schemes.unknowns import Unknowns
from ..result import Result
from .bursts import Burst
from .fits_files import carried_header, write_fits

PICTURE = "restore.png"


def restoration_folder(path: StrPath, frames: SchemeFrames) -> OutputFolder:
    """It spares all that the scheme reads."""
    return OutputFolder(path, "restore", PICTURE, frames.files)


def restoration_names(scheme: Scheme, whole_series: bool = False) -> list[str]:
    """The files of one burst, or those that a long series has beside its bursts' folders."""
    count = max(table.object for table in scheme.images) + 1 if scheme.source == "unknown" else 0
    shared = [*(f"object{number}.fits" for number in range(count)), PICTURE]
    residuals = [f"residuals{number}.fits" for number in range(len(scheme.images))]
    return shared if whole_series else ["wavefronts.fits", "psfs.fits", *residuals, *shared, "constraints.png"]


class Restored(Result):
    """The objects of the whole field, and the wavefronts and point spread functions of each patch."""

    def __init__(self, frames: SchemeFrames, burst: Burst) -> None:
        assert burst.mosaic
        self._frames, self._burst, self._mosaic = frames, burst, burst.mosaic
        self._unknowns, mosaic = Unknowns(frames.scheme, burst.series), burst.mosaic
        self.objects: list[Floats] = mosaic.objects
        """Each [y, x], or [burst, y, x] for a long series; none for a point source."""
        self.patches: list[Restoration] = mosaic.patches
        """One, unless the field is larger than the scheme's `solver.patch_px`. A long series has them only in files."""
        self.corners_px: Ints = mosaic.corners_px
        """[patch, x or y]."""
        self.residuals: list[Floats] = mosaic.residuals
        """The images less their model, [image, y, x] for each `[[images]]` table; for a long series, in files."""
        self.warnings: list[str] = mosaic.warnings
        """Reasons to doubt the result."""
        self.summary = {
            "images": len(mosaic.shown.images),
            "patches": len(mosaic.patches),
            "coefficients": self._unknowns.null_basis.shape[0],
            "free_parameters": self._unknowns.null_basis.shape[1],
            "converged": all(patch.converged for patch in mosaic.patches),
            "gamma_wf": mosaic.shown.gamma_wf,
            "bad_sets": sorted({time for patch in mosaic.patches for time in patch.bad_sets}),
            "alignment": measured_alignment(frames),
            "verdict": mosaic.verdict,
            "warnings": self.warnings,
        }

    def _stacked(self, name: str) -> Floats:
        parts = np.array([getattr(patch, name) for patch in self.patches])
        return parts if len(parts) > 1 else parts[0]

    def _header(self, number: int) -> fits.Header:
        """For an object: that of the first frame on whose pixels it lies."""
        finest = min((one for one in self._burst.series if one.object == number), key=lambda one: one.pixel)
        table = next(one for one in self._frames.tables if one.table is finest.table)
        return carried_header(table, int(np.intersect1d(table.numbers, self._frames.bursts[self._burst.number])[0]))

    def save(self, path: StrPath) -> list[Path]:
        """Write the wavefronts, the PSFs, the objects and the residuals as FITS, and two pictures, into a folder."""
        return self._save_in(restoration_folder(path, self._frames))

    def _save_in(self, folder: OutputFolder) -> list[Path]:
        labels = {"images": self._mosaic.shown.images, "corners_px": self.corners_px}
        fitted = {name: self._stacked(name) for name in ("coefficients_m", "set_metric")}
        images = partial(write_fits, doubts=self.warnings)
        writers: dict[str, Callable[[Path], object]] = {
            "wavefronts.fits": partial(images, data=self._stacked("opd_m"), unit="m", extensions=labels | fitted),
            "psfs.fits": partial(images, data=self._stacked("psfs"), extensions=labels),
        }
        for number, image in enumerate(self.objects):
            writers[f"object{number}.fits"] = partial(images, data=image, header=self._header(number))
        for number, cube in enumerate(self.residuals):
            writers[f"residuals{number}.fits"] = partial(images, data=cube)
        writers[PICTURE] = partial(save, self.plot())
        if not self._burst.number:
            writers["constraints.png"] = partial(save, draw_scheme_constraints(self._unknowns))
        folder.check(*writers)
        return [folder.write(name, writer) for name, writer in writers.items()]

    def plot(self) -> Figure:
        """Each object beside an image of it, a residual and a wavefront; the misfit of each set; and the warnings."""
        return draw_restoration(self._burst.series, self._mosaic)

    def _lines(self) -> list[str]:
        figures = {name: value for name, value in self.summary.items() if name not in ("verdict", "warnings")}
        figures |= {name: f"{value:.4g}" for name, value in self.summary["verdict"].items()}
        figures["files"] = ", ".join(figures.pop("files", ()))
        lines = [f"{name}: {value}" for name, value in figures.items() if value not in ([], "")]
        return lines + [f"warning: {warning}" for warning in self.warnings]


def measured_alignment(frames: SchemeFrames) -> list[dict[str, Any]]:
    """Of each table with `align`, as the keys that would state it."""
    return [{"file": one.table.file.name, **one.alignment._asdict()} for one in frames.tables if one.table.align]
