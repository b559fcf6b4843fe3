"""Telling the light that the model owns in a flat frame from the remainder: neighbours, halos, ghosts and the like."""

import math

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Singles
from ..compiled.products import in_rows
from ..kernels.remainder import STENCIL, Remainder, make_remainder, move_remainder, room_for
from ..model.flux_levels import MODEL_FLOOR
from ..model.lenslet_channels import LensletModel
from ..spots.windows import cut_out
from .spot_finder import FlatSpots, SpotFinder

_PIXELS = (1, 2)
_DETAIL_WIDTHS = 0.5
"""Structure that a Gaussian of this many spot widths smooths away is detail: fringes, and flaws of the core."""
_HARMLESS = 0.6
"""Of the smooth part, which the moving remainder takes away well."""
_FADING = 2.0
"""Turbulence at pitch = r0 leaves one part of the detail, and washes out this many."""
_WRONG_CORE = 0.02
"""rad². With a larger error the detail mostly undoes the model's own core, and must stay as long as that does."""
_FADES = 3
"""Each keeps half the detail of the one before."""
_LEAST_CHI2 = 2.0
_LEAST_OWNED = 0.2
"""Of a window's light: the model keeps at least this, however badly it fits."""


class WindowRemainder:
    """For windows at `centres_px`, whose spots may move `reach` pixels in them.

    A halo or a ghost follows its spot whatever the wavefront. Finer detail holds only near a flat one, so it fades.
    """

    def __init__(self, model: LensletModel, flat: FlatSpots, centres_px: Floats, reach: int) -> None:
        seen, centres_px = cut_out(flat.finder.pixels.image, centres_px, model.window)
        left, self.errors = _split_light(seen, model.spots(np.zeros((len(seen), 1)), centres_px), flat, model)
        """[lenslet]: how badly the model explains the flat frame, as a phase variance in rad²."""
        border = (reach + STENCIL,) * 2
        tiles = np.pad(left * per_flux(flat)[:, None, None], ((0, 0), border, border), mode="edge")
        sigma = _DETAIL_WIDTHS * model.layout.sampling_px
        lasting = ndimage.gaussian_filter(tiles, (0, sigma, sigma), mode="nearest") * flat.frame.lasting
        self._fading = _FADING / (1 + float(np.median(self.errors)) / _WRONG_CORE)
        fades = [lasting + 0.5**fade * (tiles - lasting) for fade in range(_FADES + 1)]
        places = flat.centroids_px - centres_px.T + (model.window - 1) / 2
        self._fades = [make_remainder(faded, reach, places) for faded in fades]
        self.unfaded = self._fades[0]
        self._strengths: list[float] | None = None
        """[fade]: a typical lenslet's χ² for each photon."""
        if not flat.frame.measured.any():
            inside = slice(border[0], border[0] + model.window)
            window = np.flatnonzero(model.layout.shares), inside, inside
            light = (seen * per_flux(flat)[:, None, None])[window[0]].clip(0) + MODEL_FLOOR * model.peak_share
            chi2 = [(faded[window] ** 2 / light).sum(axis=(1, 2)) for faded in fades]
            self._strengths = np.median(chi2, axis=1).tolist()

    def _fade(self, turbulence: float) -> int:
        return min(round(math.log2(1 + self._fading * turbulence)), _FADES)

    def faded(self, turbulence: float, photons: float) -> Remainder | None:
        """For a wavefront with this share of the turbulence at pitch = r0.

        None if a lenslet worth `photons` cannot tell it from noise. A reference's must cancel, however faint.
        """
        fade = self._fade(turbulence)
        return self._fades[fade] if self._strengths is None or self._strengths[fade] * photons > _LEAST_CHI2 else None

    def windows(self, finder: SpotFinder, centres_px: Floats, turbulence: float) -> Singles:
        """[lenslet, y, x]: moved with the spots that `finder` holds, in windows at `centres_px`."""
        side, boxes = self.unfaded.side, finder.boxes
        corners, moved = in_rows(np.round(centres_px.T - (side - 1) / 2)), room_for(len(centres_px), side)
        move_remainder(self._fades[self._fade(turbulence)], boxes.places, corners, boxes.flux, moved)
        return moved[..., :side]


def per_flux(flat: FlatSpots) -> Singles:
    """[lenslet]: one over the light in its box, and zero for a box that holds little more than noise."""
    flux, noise = flat.finder.flux, flat.finder.pixels.noise_e * flat.finder.boxes.side / np.sqrt(flat.frame.count)
    return np.where(flux > 3 * noise + 1e-6, 1 / flux.clip(1e-6), 0)


def _split_light(seen: Singles, spots: Singles, flat: FlatSpots, model: LensletModel) -> tuple[Floats, Floats]:
    """What is left of the windows that were `seen` where the model has `spots`, and the model's errors.

    An even background is no error: it cannot mislead.
    """
    layout, noise_e = model.layout, flat.finder.pixels.noise_e
    flux = flat.finder.flux.clip(0)
    weights = 1 / (seen.clip(0) + noise_e**2 + 1 + MODEL_FLOOR * model.peak_share * flux.sum() / layout.shares.sum())

    def without_level(images: Singles) -> Floats:
        return images - (weights * images).sum(axis=_PIXELS, keepdims=True) / weights.sum(axis=_PIXELS, keepdims=True)

    shape, structure = without_level(spots), without_level(seen)
    amounts = (weights * shape * structure).sum(axis=_PIXELS) / ((weights * shape**2).sum(axis=_PIXELS) + 1e-30)
    amounts = np.maximum(amounts, _LEAST_OWNED * flux / (spots.sum(axis=_PIXELS) + 1e-30))[:, None, None]
    noise = (seen.clip(0) + noise_e**2) * flat.frame.measured[:, None, None] / flat.frame.count
    chi2 = (weights * (misleading(structure - amounts * shape, layout.sampling_px) ** 2 - noise)).sum(axis=_PIXELS)
    return seen - amounts * spots, pooled_errors(chi2, flux, flat, layout.shares)


def misleading(left: Floats, sampling_px: float) -> Floats:
    """The part of a remainder [..., y, x] that counts as model error: its detail, and a little of what is smooth."""
    smooth = ndimage.gaussian_filter(left, max(_DETAIL_WIDTHS * sampling_px, 1), mode="nearest", axes=(-2, -1))
    return left - _HARMLESS * smooth


def pooled_errors(chi2: Floats, flux: Singles, flat: FlatSpots, shares: Floats) -> Floats:
    """[lenslet] in rad². A dim lenslet, or one that the reference does not show, takes after the others.

    A drawn frame has no error to show but that of the sensor that it was drawn for.
    """
    shown = flat.frame.measured & (shares > 0)
    if not shown.any():
        return np.full(len(shares), flat.frame.misfit)
    own = chi2.clip(0) / (2 * flux + 1e-9)
    typical = np.quantile(own[shown], 0.5, weights=flux[shown] + 1e-9, method="inverted_cdf")
    heard = shown * np.minimum(shares, 1)
    return np.asarray(heard * own + (1 - heard) * typical, float)
