"""Frames in, wavefronts out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import numpy.typing as npt

from .bench import Bench
from .centroid_fit import CentroidFit
from .detector import Pixels, as_frame
from .errors import InputError
from .estimate import Estimate, Posterior, UnusableFrame
from .grids import Array
from .layout import grid_shape
from .lec_fit import LecFit
from .lenslet_model import EFFORTS, LensletModel, fidelity_for
from .modes import ModeSet
from .prior import WavefrontPrior
from .readout import Readout
from .sensor import Sensor
from .subimages import SpotFinder
from .survey import Conditions, described_roughness, nominal_layout, survey

METHODS = ("lec", "centroid")
_LONGEST_PAUSE = 1024
_NO_SPOTS_MISFIT = 0.6


class Estimator:
    """Estimates wavefronts from the frames of one bench. One thread at a time may use it.

    `method` is "lec" or "centroid". `effort` is "fast" (one step), "realtime" (a fixed budget) or "converged".
    """

    def __init__(self, bench: Bench, method: str = "lec", effort: str = "realtime") -> None:
        for name, value, choices in (("method", method, METHODS), ("effort", effort, EFFORTS)):
            if value not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
        self._sensor = Sensor.of(bench)
        self._bench = self._sensor.bench
        self._method, self._effort = method, effort
        self._modes = ModeSet(self._bench)
        self._shape = self._sensor.shape or grid_shape(self._bench)
        self._pipeline: _Pipeline | None = None
        self._proven = False
        self._frames_to_wait = self._pause = 0
        if self._sensor.response.complete and not self._sensor.reference and bench.source.kind == "point":
            self._pipeline = self._described(self._shape)

    @property
    def mode_count(self) -> int:
        """The length of every estimate's `coefficients_m`."""
        return self._modes.count

    def reset(self) -> None:
        """Start the next frame cold, as is right when it has nothing to do with the last."""
        if self._pipeline:
            self._pipeline.solvers.main.reset()

    def update(self, frame: npt.ArrayLike, camera: npt.ArrayLike | None = None) -> Estimate:
        """Estimate the wavefront of one raw frame, and of the camera's frame taken with it.

        An array of the wrong shape or type raises `InputError`; one without a usable wavefront gives an invalid
        estimate. Neither harms the next frame.
        """
        image = as_frame(frame, "frame")
        camera_image = None if camera is None else as_frame(camera, "camera's frame")
        if camera_image is not None and self._sensor.camera is None:
            raise InputError("a camera frame was given, but the bench has no [camera] table")
        pipeline = self._pipeline
        if pipeline is None or image.shape != pipeline.conditions.pixels.shape:
            self._check_shape(image.shape)
            return self._first_look(image, camera_image)
        estimate, doubtful = pipeline.run(image, camera_image)
        if doubtful:
            return self._second_look(image, camera_image, estimate)
        self._proven, self._pause, self._frames_to_wait = self._proven or estimate.valid, 0, 0
        return estimate

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape == self._shape:
            return
        rows, columns = self._shape
        # A described grid is centred on its frame, so any larger frame will do until one has been seen to work.
        if self._sensor.shape or self._proven:
            expected = self._pipeline.conditions.pixels.shape if self._pipeline else self._shape
            raise InputError(f"the frame has shape {shape}, but this bench's frames have shape {expected}")
        if shape[0] < rows or shape[1] < columns:
            raise InputError(f"the frame has shape {shape}, but the bench's lenslets need at least {self._shape}")

    def _described(self, shape: tuple[int, int]) -> "_Pipeline":
        layout = nominal_layout(self._bench, None, shape)
        pixels = Pixels(self._sensor.response, shape, layout.sampling_px)
        return self._pipeline_for(Conditions(layout, pixels, layout.axes_px, described_roughness(layout)))

    def _surveyed(self, image: Array) -> "_Pipeline":
        nominal = nominal_layout(self._bench, self._sensor.reference, (image.shape[0], image.shape[1]))
        return self._pipeline_for(survey(nominal, self._sensor.reference, self._sensor.response, image))

    def _pipeline_for(self, conditions: Conditions) -> "_Pipeline":
        if not conditions.layout.shares.any():
            raise InputError("no lenslet of the pupil lies on the frame; check pupil.center_px")
        if self._pipeline and _alike(conditions, self._pipeline.conditions):
            return _Pipeline(conditions, self._pipeline.solvers)
        return _Pipeline(conditions, _Solvers(conditions, self._sensor, self._modes, self._method, self._effort))

    def _first_look(self, image: Array, camera: Array | None) -> Estimate:
        try:
            pipeline = self._surveyed(image)
        except UnusableFrame as problem:
            return _invalid(self._modes, str(problem))
        estimate = pipeline.run(image, camera)[0]
        if estimate.valid:
            self._pipeline, self._proven = pipeline, True
        return estimate

    def _second_look(self, image: Array, camera: Array | None, estimate: Estimate) -> Estimate:
        """Survey a doubtful frame, and keep the new conditions if they explain it better."""
        if self._frames_to_wait > 0:
            self._frames_to_wait -= 1
            return estimate
        assert self._pipeline
        try:
            pipeline = self._surveyed(image)
            second, doubtful = pipeline.run(image, camera)
        except UnusableFrame as problem:
            # The quick look cannot be trusted when the thorough one finds too few spots.
            second, doubtful = _invalid(self._modes, str(problem)), True
            estimate = second if problem.decisive else estimate
        if second.valid and (not estimate.valid or not doubtful or second.misfit < 0.7 * estimate.misfit):
            self._pipeline, self._proven, self._pause = pipeline, True, 0
            return second
        # A survey takes milliseconds, so a running loop tries it ever more rarely while it does not help.
        if self._effort != "converged":
            self._frames_to_wait = self._pause = min(2 * self._pause + 1, _LONGEST_PAUSE)
        return estimate


def _invalid(modes: ModeSet, reason: str) -> Estimate:
    return Estimate(False, np.zeros(modes.count), reason)


def _alike(new: Conditions, old: Conditions) -> bool:
    same_place = np.array_equal(new.layout.axes_px, old.layout.axes_px) and new.layout.key == old.layout.key
    same_noise = 0.7 < new.pixels.noise_e / old.pixels.noise_e < 1.4
    return same_place and same_noise and (new.roughness, new.extended) == (old.roughness, old.extended)


@dataclass(eq=False)
class _Solvers:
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
        return CentroidFit(prior, self.conditions, known and self.method == "centroid"), Readout(prior, self.modes)


class _Pipeline:
    """The per-frame path under one set of conditions."""

    def __init__(self, conditions: Conditions, solvers: _Solvers) -> None:
        self.conditions, self.solvers = conditions, solvers
        self._finder = SpotFinder(conditions)
        self._trusted_misfit = 0.1 + 0.04 * conditions.roughness ** (5 / 3)

    def run(self, image: Array, camera: Array | None) -> tuple[Estimate, bool]:
        """The estimate, and whether the conditions may have changed."""
        solvers, finder = self.solvers, self._finder
        try:
            self.conditions.pixels.load(image)
            look = finder.look()
            fitted, readout = solvers.main.run(finder, look.flux, camera), solvers.readout
            misfit, warning = fitted.misfit, fitted.warning or solvers.caveat or self.conditions.warning or look.doubt
            if misfit > _NO_SPOTS_MISFIT:
                raise UnusableFrame("the sub-images look nothing like the model's")
            if misfit > self._trusted_misfit:
                solvers.main.reset()
                centroids, readout = solvers.centroids
                fitted, warning = (
                    centroids.run(finder, look.flux),
                    "the model explains the spots badly, so centroids were used",
                )
            coefficients = readout.coefficients_m(fitted.state)
            if not coefficients @ coefficients < 1:
                raise UnusableFrame("the fit diverged")
        except UnusableFrame as problem:
            solvers.main.reset()
            return _invalid(solvers.modes, str(problem)), not problem.decisive
        posterior = Posterior(fitted.state, fitted.normal, 1.0, readout)
        return Estimate(True, coefficients, "", warning, misfit, posterior), bool(
            look.doubt
        ) or misfit > self._trusted_misfit
