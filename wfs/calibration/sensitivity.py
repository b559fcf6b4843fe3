"""How well a bench senses, as the posterior of its linearised model predicts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..bench.detector import LEAST_NOISE_E
from ..bench.lenslet_layout import Layout
from ..compiled.team import ALONE
from ..kernels.normal import Normal
from ..model.factor import apply_inverse, factor
from ..model.lenslet_channels import EFFORTS, LensletModel
from ..model.modes import ModeSet
from ..model.prior import WavefrontPrior
from ..reconstructor.readout import Readout
from ..spots.roughness import described_roughness
from ..terms.point import PointCurvature
from .optics_fit import DEFOCUS_RMS

DEFOCUS_RAD = (0.0, 0.15, 0.3, 0.5, 0.75, 1.0, 1.4)
_FIDELITY = replace(EFFORTS["realtime"], degree=4, most_photons=2500, window_widths=8, samples=8, linearised_at=0.2)
"""Near a flat wavefront, as in a closed loop."""
_PROBES = 40
_MOST_ACROSS = 20
"""Lenslets. A wider pupil senses the same for each lenslet, and would only take longer."""


def _inner(layout: Layout) -> Layout:
    """The sensor, stopped down if it is large."""
    if layout.across <= _MOST_ACROSS:
        return layout
    bench = layout.bench.changed({"pupil": {"diameter_m": _MOST_ACROSS * layout.pitch_m}})
    return Layout.plain(bench, layout.lattice, layout.centre_px)


def _posterior(layout: Layout, roughness: float, flux: float, noise_e: float) -> tuple[WavefrontPrior, Normal]:
    prior = WavefrontPrior(LensletModel(layout, _FIDELITY), roughness)
    curvature = PointCurvature(prior, noise_e)
    level = min(curvature.ladder.levels, key=lambda level: abs(np.log(level.flux / flux)))
    return prior, factor(prior, ("sensitivity", level), lambda: curvature.at(level))


def sensed_shares(layout: Layout, roughness: float, flux: float, noise_e: float) -> Floats:
    """For each Karhunen–Loève mode, the share of its variance that one frame removes, on at most 20 lenslets across."""
    layout = _inner(layout)
    prior, normal = _posterior(layout, roughness, flux, noise_e)
    count = int(np.clip(8 * layout.shares.sum(), 20, 700))
    readout = Readout(prior, ModeSet(layout.bench.changed({"modes": {"count": count}})), ALONE)
    unseen = factor(prior, "unseen", lambda: np.zeros((len(layout), *prior.local[1].shape)))
    return (1 - (readout.sigma_m(normal) / readout.sigma_m(unseen)) ** 2).clip(0, 1)


def error_against_defocus(layout: Layout, roughness: float, flux: float, noise_e: float) -> Floats:
    """The error variance in rad² of the fitted modes, at each of `DEFOCUS_RAD`."""
    layout = _inner(layout)
    sh, variances = layout.bench.sh, []
    for defocus in DEFOCUS_RAD:
        focal_length = 1 / (
            1 / sh.distance_m + defocus / DEFOCUS_RMS * sh.spot_wavelength_m / (np.pi * layout.pitch_m**2)
        )
        bench = layout.bench.changed({"sh.focal_length_m": focal_length, "sh.detector_distance_m": sh.distance_m})
        prior, normal = _posterior(replace(layout, bench=bench), roughness, flux, noise_e)
        weights = np.sqrt(layout.shares / layout.shares.sum())
        probes = (
            np.random.default_rng(0).choice([-1, 1], (_PROBES, len(layout), prior.model.basis.count)) * weights[:, None]
        )
        probes[:, :, 0] -= probes[:, :, 0].sum(axis=1, keepdims=True) * weights**2
        flat = prior.model.flatten(probes)
        variances.append((flat * apply_inverse(normal, flat)[:, : flat.shape[1]]).sum() / _PROBES)
    return np.array(variances)


class Sensitivity(NamedTuple):
    """What a sensor can see, under its bench's own prior."""

    shares: Floats
    """[Karhunen–Loève mode]: how much of its variance is sensed."""
    variances: Floats
    """The error in rad² at each of `DEFOCUS_RAD`."""

    @classmethod
    def of(cls, layout: Layout, flux: float, noise_e: float) -> "Sensitivity":
        """At `flux` electrons a lenslet."""
        conditions = layout, described_roughness(layout), flux, max(noise_e, LEAST_NOISE_E)
        return cls(sensed_shares(*conditions), error_against_defocus(*conditions))

    @property
    def best_defocus_rad(self) -> float:
        """Where the error would be least."""
        return float(DEFOCUS_RAD[self.variances.argmin()])
