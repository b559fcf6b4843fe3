"""What a restoration gives."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..bench.pupil import transmission
from ..schemes.series import Series
from .fit import Fit

_MAP_SIZE = 64
_MAP_SAMPLES_FOR_EACH_LENSLET = 3
_PSF_PX = 64
_EXTRA_MODES = 3
"""Focus, local tip and local tilt."""


@dataclass(frozen=True, eq=False)
class Restoration:
    """Arrays run over the images, in the order of `images`. A bench's frame is one image."""

    images: Ints
    """[image, (object, time, channel)]."""
    coefficients_m: Floats
    """[image, mode], OPD, in the modes that the scheme names; NaN for one that an image's channel does not have."""
    opd_m: Floats
    """[image, y, x] over the square around the pupil, without the known phase and the local modes; NaN outside it."""
    psfs: Floats
    """[image, y, x] on each channel's own pixels, centred on its image's shift."""
    objects: list[Floats]
    """Empty for a point source."""
    set_metric: Floats
    """[time]: the paper's L_t, for each image of the set."""
    bad_sets: list[int]
    gamma_wf: float
    l_curve: Floats
    """[point, (γ_wf, metric, prior)], if one was asked for."""
    evaluations: int
    converged: bool
    """The steps came to an end. `warnings` says whether the result can be trusted."""
    residuals: list[Floats] = field(default_factory=list)
    """The images less their model, for each `[[images]]` table: [image, y, x], in the order of `images`."""
    verdict: dict[str, float] = field(default_factory=dict)
    """The seeing, the number of modes, and the figures that the result was judged by."""
    warnings: list[str] = field(default_factory=list)


def per_image(fit: Fit) -> tuple[Ints, Floats, Floats, Floats]:
    """The first four fields of a `Restoration`."""
    unknowns, alpha = fit.unknowns, fit.alpha
    size = max(_MAP_SIZE, *(_MAP_SAMPLES_FOR_EACH_LENSLET * round(1 / one.width) for one in fit.series))
    outside = np.where(transmission(unknowns.pupil, size) > 0, 0, np.nan).astype(np.float32)
    rows: list[Any] = []
    for aperture, shifts in zip(fit.apertures, fit.shifts, strict=True):
        series, family = aperture.series, unknowns.family(aperture.series)
        own_m = alpha[unknowns.places(series)] * series.wavelength_m / (2 * np.pi)
        every = np.full((len(own_m), fit.count + _EXTRA_MODES), np.nan)
        every[:, unknowns.modes_of(series)] = own_m
        maps = (own_m[:, : family.count].astype(np.float32) @ family.on_square(size)).reshape(-1, size, size)
        shown = _shown_images(series)
        psfs = (
            aperture.on_pixels((_PSF_PX, _PSF_PX), shifts)
            .select(shown)
            .image(alpha[unknowns.image_places(series)[shown]])
        )
        names = [(series.object, time, series.channel) for time in series.times]
        rows.append((names, np.delete(every, slice(fit.named_count, fit.count), axis=1), maps + outside, psfs.images))
    labels, coefficients, maps, images = (np.concatenate(part) for part in zip(*rows, strict=True))
    order = np.lexsort(np.transpose(labels)[::-1])
    return labels[order], coefficients[order], maps[order], images[order]


def _shown_images(series: Series) -> Ints:
    """One for each time: on a bench, that of the most lit lenslet."""
    each = len(series.frames) // len(series.times)
    lenslet = series.cells.layout.shares[series.cells.chosen].argmax() if series.cells else 0
    return each * np.arange(len(series.times)) + lenslet


def residuals_by_table(fit: Fit) -> list[Floats]:
    """For a `Restoration`."""
    own = [part for one in fit.observed for part in one.residuals(fit.alpha)]
    tables = [
        [part for one, part in zip(fit.series, own, strict=True) if one.table is table] for table in fit.scheme.images
    ]
    return [np.stack(parts, axis=1).reshape(-1, *parts[0].shape[1:]) for parts in tables]


@dataclass(frozen=True, eq=False)
class Mosaic:
    """Patches, and what was blended from them. The other fields are those of a `Restoration`, for the whole field."""

    patches: list[Restoration]
    corners_px: Ints
    """[patch, (x, y)]."""
    objects: list[Floats]
    residuals: list[Floats]
    verdict: dict[str, float]
    warnings: list[str]

    @property
    def shown(self) -> Restoration:
        """The patch that stands for all in pictures: the one with the most detail."""
        return max(self.patches, key=lambda patch: patch.verdict.get("detail", 0))
