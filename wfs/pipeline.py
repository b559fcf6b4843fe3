"""The per-frame path under one set of conditions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .centroid_fit import CentroidFit
from .errors import UnusableFrame
from .estimate import Estimate, Posterior, invalid
from .grids import Array
from .lec_fit import LecFit
from .lenslet_model import EFFORTS, LensletModel, fidelity_for
from .modes import ModeSet
from .prior import WavefrontPrior
from .readout import Readout
from .scenes import through_shared_scene
from .sensor import Sensor
from .spot_search import cut_out, paste
from .subimages import SpotFinder
from .survey import Conditions

_REHEARSAL_PEAK_E = 2000


@dataclass(eq=False)
class Solvers:
    """Everything that is slow to set up."""

    conditions: Conditions
    sensor: Sensor
    modes: ModeSet
    method: str
    effort: str

    def __post_init__(self) -> None:
        layout, reference = self.conditions.layout, self.sensor.reference
        self.caveat = ""
        self.main: LecFit | CentroidFit
        if self.method == "lec" and reference and not reference.explained:
            self.caveat = (
                "the model does not explain the reference's spots, so centroids were used; run lecao calibrate"
            )
        if self.method == "centroid" or self.caveat:
            self.main, self.readout = self.centroids
            return
        model = LensletModel(layout, fidelity_for(self.effort, layout), scene=layout.bench.source.kind == "unknown")
        prior = WavefrontPrior(model, self.conditions.roughness)
        self.main, self.readout = LecFit(prior, self.conditions, self.sensor.camera), Readout(prior, self.modes)

    @cached_property
    def centroids(self) -> tuple[CentroidFit, Readout]:
        layout = self.conditions.layout
        prior = WavefrontPrior(LensletModel(layout, EFFORTS["converged"]), self.conditions.roughness)
        reference = self.sensor.reference
        known = layout.bench.source.kind == "point" and (reference is None or reference.explained)
        return CentroidFit(prior, self.conditions, known), Readout(prior, self.modes)


class Pipeline:
    def __init__(self, conditions: Conditions, solvers: Solvers) -> None:
        self.conditions, self.solvers = conditions, solvers
        self._finder = SpotFinder(conditions)
        self.last_state: tuple[LensletModel, Array] | None = None

    def run(self, image: Array, camera: Array | None) -> tuple[Estimate, bool]:
        """The estimate, and whether the conditions may have changed."""
        solvers, finder = self.solvers, self._finder
        self.last_state = None
        try:
            self.conditions.pixels.load(image)
            look = finder.look()
            fitted, readout = solvers.main.run(finder, look.flux, camera), solvers.readout
            misfit, warning = fitted.misfit, fitted.warning or solvers.caveat or self.conditions.warning or look.doubt
            trusted = solvers.main.trusted(fitted)
            if not trusted:
                solvers.main.reset()
                centroids, readout = solvers.centroids
                fitted, warning = (
                    centroids.run(finder, look.flux),
                    "the model explains the spots badly, so centroids were used",
                )
            coefficients = readout.coefficients_m(fitted.state)
        except UnusableFrame as problem:
            solvers.main.reset()
            return invalid(solvers.modes.count, str(problem)), not problem.decisive
        self.last_state = readout.model, fitted.state
        posterior = Posterior(
            fitted.state,
            fitted.normal,
            fitted.inflation * look.inflation * self.conditions.inflation,
            readout,
            fitted.unsettled_m2,
        )
        return Estimate(True, coefficients, "", warning, misfit, posterior), bool(look.doubt) or not trusted

    def rehearse(self) -> None:
        """Run every kernel once, the centroids that stand in for a doubtful fit included."""
        layout, pixels = self.conditions.layout, self.conditions.pixels
        model = self.solvers.centroids[0].prior.model
        centres = cut_out(pixels.image, layout.axes_px, model.window)[1]
        spots = model.spots(np.zeros((len(layout), 1)), centres)
        light = paste(spots * (_REHEARSAL_PEAK_E / spots.max()), centres, pixels.shape, 0.0)
        response = pixels.response
        assert response.gain_e_per_adu and response.offset_adu is not None
        counts = light * response.sensitivity / response.gain_e_per_adu + response.offset_adu
        for frame in (counts.clip(0, 65000).astype(np.uint16), counts.astype(np.float32)):
            self.run(frame, None)
            self.run(frame, None)
        self.solvers.centroids[0].prepare()
        self.solvers.main.reset()
        self.last_state = None

    def model_image(self) -> Array:
        assert self.last_state is not None
        fitted, state = self.last_state
        layout, pixels = self.conditions.layout, self.conditions.pixels
        model = self.solvers.centroids[0].prior.model
        data, centres = cut_out(pixels.image, self._finder.boxes.centroids.T, model.window)
        lit = layout.shares > 0
        spots = model.spots(fitted.unflatten(state), centres)[lit]
        if layout.bench.source.kind == "unknown":
            return paste(through_shared_scene(spots, data[lit]), centres[lit], pixels.shape, np.nan)
        stray = layout.pedestal * self._finder.boxes.flux[: len(lit)][lit, None, None]
        spots *= (data[lit] - stray).sum(axis=(1, 2), keepdims=True) / spots.sum(axis=(1, 2), keepdims=True)
        return paste(spots + stray, centres[lit], pixels.shape, np.nan)
