"""Restoring a scheme's images, and the files of the result."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits
from matplotlib.figure import Figure

from ...report.drawing import save
from ...report.progress import Progress
from ...report.scheme_pictures import draw_restoration, draw_scheme_constraints
from ...wfs import Frames, Restoration, Scheme
from ...wfs.arrays import Floats, Ints, Numbers
from ...wfs.files.storage import FORMAT_VERSION, StrPath, atomic_path
from ...wfs.restoration.patch import Mosaic
from ...wfs.schemes.series import Series, read_series
from ...wfs.schemes.unknowns import Unknowns
from ..result import Result
from ..sources import FrameSource, as_source, check_folder
from .mosaic import restore_mosaic


def write_fits(path: Path, data: Floats, unit: str = "", extensions: Mapping[str, Numbers] | None = None) -> Path:
    """Write an image or a cube, with named arrays after it."""
    primary = fits.PrimaryHDU(data.astype(np.float32), fits.Header({"LECAOFMT": FORMAT_VERSION, "BUNIT": unit}))
    others = (fits.ImageHDU(values, name=name) for name, values in (extensions or {}).items())
    with atomic_path(path) as temporary:
        fits.HDUList([primary, *others]).writeto(temporary)
    return path


class Restored(Result):
    """The objects of the whole field, and the wavefronts and point spread functions of each patch."""

    def __init__(self, series: Sequence[Series], unknowns: Unknowns, mosaic: Mosaic) -> None:
        self._series, self._unknowns, self._mosaic = series, unknowns, mosaic
        self.objects: list[Floats] = mosaic.objects
        """Each [y, x]; none for a point source."""
        self.patches: list[Restoration] = mosaic.patches
        """One, unless the field is larger than the scheme's `solver.patch_px`."""
        self.corners_px: Ints = mosaic.corners_px
        """[patch, x or y]."""
        self.summary = {
            "images": len(mosaic.middle.images),
            "patches": len(mosaic.patches),
            "coefficients": unknowns.null_basis.shape[0],
            "free_parameters": unknowns.null_basis.shape[1],
            "converged": all(patch.converged for patch in mosaic.patches),
            "gamma_wf": mosaic.middle.gamma_wf,
            "bad_sets": sorted({time for patch in mosaic.patches for time in patch.bad_sets}),
        }

    def _stacked(self, name: str) -> Floats:
        parts = np.array([getattr(patch, name) for patch in self.patches])
        return parts if len(parts) > 1 else parts[0]

    def save(self, path: StrPath) -> list[Path]:
        """Write the wavefronts, the PSFs and the objects as FITS, and two pictures, into a folder."""
        folder, labels = Path(path), {"images": self._mosaic.middle.images, "corners_px": self.corners_px}
        fitted = {name: self._stacked(name) for name in ("coefficients_m", "set_metric")}
        files = [
            write_fits(folder / "wavefronts.fits", self._stacked("opd_m"), "m", labels | fitted),
            write_fits(folder / "psfs.fits", self._stacked("psfs"), extensions=labels),
            *(write_fits(folder / f"object{number}.fits", image) for number, image in enumerate(self.objects)),
        ]
        save(self.plot(), folder / "restore.png")
        save(draw_scheme_constraints(self._unknowns), folder / "constraints.png")
        return [*files, folder / "restore.png", folder / "constraints.png"]

    def plot(self) -> Figure:
        """Each object beside an image of it, its first wavefront, and the misfit of each set."""
        return draw_restoration(self._series, self._mosaic)

    def _lines(self) -> list[str]:
        return [f"{name}: {value}" for name, value in self.summary.items() if value != []]


def restore(
    scheme: Scheme | StrPath,
    images: Sequence[FrameSource] | None = None,
    *,
    out: StrPath | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
) -> Restored:
    """Restore wavefronts, PSFs and objects from images tied by constraints, as `lecao restore` does.

    `images`, one for each `[[images]]` table, stand in for the scheme's files. Patches run on `workers` local Dask
    workers, or on a `scheduler`. With `out`, the result is also saved to that folder, and `summary` lists the files.
    """
    scheme = scheme if isinstance(scheme, Scheme) else Scheme.load(scheme)
    if out:
        check_folder(Path(out))
    sources = [as_source(one, "images") for one in (() if images is None else images)]
    cubes = [Frames(source).stack() if isinstance(source, str) else source for source in sources]
    series = read_series(scheme, None if images is None else cubes)
    unknowns = Unknowns(scheme, series)
    result = Restored(series, unknowns, restore_mosaic(scheme, series, Progress(quiet), workers, scheduler))
    if out:
        result.summary["files"] = [str(file) for file in result.save(out)]
    return result
