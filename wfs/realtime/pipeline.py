"""The per-frame path under one set of conditions."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import UnusableFrame
from ..model.lenslet_channels import EFFORTS, LensletModel, fidelity_for
from ..model.modes import ModeSet
from ..model.prior import WavefrontPrior
from ..model.unknown_scene import through_shared_scene
from ..spots.windows import cut_out, paste
from ..survey.conditions import Conditions
from ..survey.flat_frame import drawn_flat
from ..survey.sensor import Sensor
from ..terms.remainder import WindowRemainder
from ..terms.spot_finder import FlatSpots, SpotFinder
from .centroid_fit import CentroidFit
from .estimate import Doubts, Estimate, Fitted, Posterior, invalid
from .lec_fit import LecFit
from .readout import Readout

_REHEARSAL_PEAK_E = 2000
_PROBED_LENSLETS = 6


@dataclass(eq=False)
class Solvers:
    """Everything that is slow to set up."""

    conditions: Conditions
    sensor: Sensor
    modes: ModeSet
    method: str
    effort: str

    def __post_init__(self) -> None:
        conditions, reference = self.conditions, self.sensor.reference
        layout = conditions.layout
        frame = (
            reference.flat_frame(layout, conditions.like_reference)
            if reference
            else drawn_flat(layout, conditions.pixels.shape, conditions.spill)
        )
        self.flat = FlatSpots(conditions, frame)
        self.fit: LecFit | CentroidFit
        if self.method == "centroid":
            prior = WavefrontPrior(self.picture_model, conditions.roughness)
            self.fit = CentroidFit(prior, conditions, self.flat)
        else:
            model = LensletModel(layout, fidelity_for(self.effort, layout), scene=layout.bench.source.kind == "unknown")
            prior = WavefrontPrior(model, conditions.roughness)
            self.fit = LecFit(prior, conditions, self.flat, self.sensor.camera)
        self.readout = Readout(prior, self.modes)
        self._null = None
        if (
            self.method == "lec"
            and layout.bench.source.kind == "unknown"
            and not conditions.extended
            and frame.measured.any()
        ):
            with suppress(UnusableFrame):
                self._null = LecFit(prior, conditions, self.flat, None).run(self.flat.finder, self.flat.flux, None)

    def without_null(self, fitted: Fitted) -> Array:
        """The state less what the reference itself reads. A point source's remainder does this; a blur has none."""
        if self._null is None:
            return fitted.state
        return fitted.state - np.float32(min(1, fitted.trust / self._null.trust)) * self._null.state

    @cached_property
    def picture_model(self) -> LensletModel:
        """Fine enough to draw any effort's wavefront."""
        return LensletModel(self.conditions.layout, EFFORTS["converged"])


class Pipeline:
    def __init__(self, conditions: Conditions, solvers: Solvers) -> None:
        self.conditions, self.solvers = conditions, solvers
        self._finder = SpotFinder(conditions, solvers.flat.sharpness)
        self.last_state: Array | None = None
        self.flux = 0.0
        """Electrons in a whole lenslet of the last valid frame."""
        self._doubts = Doubts(conditions.layout.bench.sh.scale_error, conditions.tilt_error_px)

    def run(self, image: Array, camera: Array | None) -> tuple[Estimate, bool]:
        """The estimate, and whether the conditions may have changed."""
        solvers, finder, readout = self.solvers, self._finder, self.solvers.readout
        self.last_state = None
        try:
            self.conditions.pixels.load(image)
            look = finder.look()
            fitted = solvers.fit.run(finder, look.flux, camera)
            state = solvers.without_null(fitted)
            coefficients = readout.coefficients_m(state)
        except UnusableFrame as problem:
            solvers.fit.reset()
            return invalid(solvers.modes.count, str(problem)), not problem.decisive
        self.last_state, self.flux = state, look.flux
        inflation = fitted.inflation * look.inflation * self.conditions.inflation
        posterior = Posterior(state, fitted.normal, inflation, readout, fitted.unsettled_m2, self._doubts)
        warning = self.conditions.warning or fitted.warning or look.doubt
        estimate = Estimate(True, coefficients, "", warning, fitted.misfit, posterior, fitted.trust)
        return estimate, bool(look.doubt) or fitted.surprised

    def predict(self, solvers: Solvers, image: Array, hidden: Array) -> tuple[Array, Array]:
        """Fit a frame without the `hidden` lenslets. Returns their squared misses in pixels, and the expected ones.

        Both are NaN if the rest give no wavefront.
        """
        fit, lenslets = solvers.fit, np.flatnonzero(hidden)
        fit.hide(hidden)
        try:
            self.conditions.pixels.load(image)
            flux = self._finder.look().flux
            fitted = fit.run(self._finder, flux, None)
        except UnusableFrame:
            return np.full(len(lenslets), np.nan), np.full(len(lenslets), np.nan)
        finally:
            fit.hide(np.zeros_like(hidden))
        fit.shifts.load(self._finder, flux)
        fit.shifts.add(solvers.without_null(fitted), np.zeros_like(fitted.state))
        expected = fit.shifts.expected_misses_px(
            fitted.normal, lenslets[:: len(lenslets) // _PROBED_LENSLETS + 1]
        ).mean()
        misses_px, heard = fit.shifts.misses_px(), self.conditions.layout.shares * ~hidden
        # A scene's own tilt is a matter of definition.
        squares = ((misses_px[lenslets] - np.average(misses_px, axis=0, weights=heard)) ** 2).sum(axis=1)
        return squares, np.full(len(lenslets), expected * fitted.inflation**2)

    def rehearse(self) -> None:
        """Run every kernel once."""
        pixels, flat = self.conditions.pixels, self.solvers.flat.frame.image
        light = flat * (_REHEARSAL_PEAK_E / flat.max())
        response = pixels.response
        assert response.gain_e_per_adu and response.offset_adu is not None
        counts = light * response.sensitivity / response.gain_e_per_adu + response.offset_adu
        for frame in (counts.clip(0, 65000).astype(np.uint16), counts.astype(np.float32)):
            self.run(frame, None)
            self.run(frame, None)
        self.solvers.fit.prepare()
        self.solvers.fit.reset()
        self.last_state = None

    def turbulence(self) -> float:
        """The last wavefront's steps of tilt between lenslets, as a share of their variance at pitch = r0."""
        assert self.last_state is not None
        prior = self.solvers.fit.prior
        return prior.turbulence(prior.model.unflatten(self.last_state).T[1:3].copy())

    def _own_spots(self) -> tuple[Array, Array, Array]:
        """The last frame's windows, their centres, and the optics' images of its wavefront in them."""
        assert self.last_state is not None
        model = self.solvers.picture_model
        data, centres = cut_out(self.conditions.pixels.image, self._finder.boxes.centroids.T, model.window)
        return data, centres, model.spots(self.solvers.readout.model.unflatten(self.last_state), centres)

    def _as_frame(self, windows: Array, centres_px: Array) -> tuple[Array, Array]:
        lit, pixels = self.conditions.layout.shares > 0, self.conditions.pixels
        return pixels.image.copy(), paste(windows[lit], centres_px[lit], pixels.shape, np.nan)

    def optics_image(self) -> tuple[Array, Array]:
        """The last frame, and each lenslet's own light on an even background; NaN outside the windows."""
        data, centres, spots = self._own_spots()
        return self._as_frame(_matched(spots, data), centres)

    def model_image(self) -> tuple[Array, Array]:
        """The last frame, and the whole model's image of it, remainder included; NaN outside the windows."""
        (data, centres, spots), layout, flat = self._own_spots(), self.conditions.layout, self.solvers.flat
        if layout.bench.source.kind == "unknown":
            spots[layout.shares > 0] = through_shared_scene(spots[layout.shares > 0], data[layout.shares > 0])
            return self._as_frame(spots, centres)
        remainder = WindowRemainder(self.solvers.picture_model, flat, flat.centroids_px.T, 2)
        left = remainder.windows(self._finder.boxes, centres, self.turbulence())
        return self._as_frame(left + _matched(spots, data - left), centres)


def _matched(spots: Array, data: Array) -> Array:
    """Windows [lenslet, y, x], each with the flux and the even background that fit its data best."""
    pixels: dict[str, Any] = {"axis": (1, 2), "keepdims": True}
    shape = spots - spots.mean(**pixels)
    return data.mean(**pixels) + shape * (shape * data).sum(**pixels) / ((shape**2).sum(**pixels) + 1e-30)
