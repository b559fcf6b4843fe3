"""Frames in, wavefronts out."""

import threading
from dataclasses import replace
from functools import cached_property

import numpy as np
import numpy.typing as npt

from ..arrays import Floats, Numbers
from ..bench.description import Bench
from ..bench.detector import Pixels, Response
from ..bench.lenslet_layout import grid_shape
from ..bench.raw_frames import used_part
from ..chores import frame_under_way
from ..errors import InputError, UnusableFrame, WrongGrid
from ..model.influences import Influences
from ..model.lenslet_channels import EFFORTS
from ..model.mirror_matrices import influences_of
from ..model.modes import ModeSet
from ..spots.roughness import described_roughness
from ..survey.conditions import Conditions, nominal_layout, survey
from ..survey.sensor import Sensor
from ..terms.spot_finder import DARK, UNEVENLY_LIT
from .estimate import Estimate, invalid
from .explanation import Explanation
from .pipeline import Pipeline, Shot
from .solvers import Solvers, Task
from .tracker import Turbulence

METHODS = ("lec", "centroid")
_MOST_SURFACE_M = 0.01
"""Ten times any stroke: a larger number is in some other unit."""
_LONGEST_PAUSE = 1024
"""Frames between surveys that do not help."""
_LESS_MISFIT, _MORE_TRUST = 0.7, 1.5
"""New conditions must do this much better, or noise would have them swap back and forth."""
_MOVED_PITCHES, _MOVING = 0.2, "the pupil has moved, and the sensor is being set up for its new place"
"""Modes about the old place would drive a mirror wrongly meanwhile. Uneven light is the first sign of that."""
_UNEVEN = "the pupil is suddenly lit unevenly, and is being sought"
_SAME_NOISE = 0.7, 1.4
"""Ratios within which the factorisations still serve."""


class Estimator:
    """Estimates wavefronts from the frames of one bench. One thread at a time may use it.

    `method` is "lec" or "centroid". `effort` is "fast" (one step), "realtime" (a fixed budget) or "converged".
    `threads` share each frame's work: by default as many as pay, and never more than the cores that may be used.
    The results do not depend on them.
    """

    def __init__(self, bench: Bench, method: str = "lec", effort: str = "realtime", threads: int | None = None) -> None:
        for name, value, choices in (("method", method, METHODS), ("effort", effort, EFFORTS)):
            if value not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
        if threads is not None and not (isinstance(threads, int | np.integer) and threads >= 1):
            raise InputError(f"threads must be a whole number from 1 on, not {threads!r}")
        self._set_up(Sensor.of(bench), method, effort, threads)

    def _set_up(self, sensor: Sensor, method: str, effort: str, threads: int | None = None) -> None:
        self._sensor, self.bench, self.method = sensor, sensor.bench, method
        self._modes = ModeSet(self.bench)
        self._task = Task(sensor, self._modes, method, effort, threads)
        self._chores = self._task.chores
        self._shape = self._sensor.shape or grid_shape(self.bench)
        self._pipeline: Pipeline | None = None
        self._spare: Pipeline | None = None
        """For frames of the other kind: with the mirror's shape, or without."""
        self._following = self._proven = self._prepared = False
        self._holding = ""
        """Why frames get no estimate until a survey is done."""
        self._was_dark = False
        self._surveyed: Shot | None = None
        """The frame whose survey is under way."""
        self._frames_to_wait = self._pause = 0
        if self._sensor.response.complete and not self._sensor.reference and sensor.bench.source.kind == "point":
            self._pipeline = self._described(self._shape)

    @property
    def mode_count(self) -> int:
        """The length of every estimate's `coefficients_m`."""
        return self._modes.count

    @property
    def standing_warning(self) -> str:
        """The warning of every estimate that has no other: a contradiction among the bench's files, or nothing."""
        return self._sensor.warning

    @property
    def turbulence(self) -> Turbulence | None:
        """What has been learnt of it while the mirror's shape was given; otherwise None."""
        tracker = self._pipeline.solvers.tracker if self._pipeline else None
        return tracker.turbulence() if tracker else None

    def prepare(self, mirror: bool = False) -> None:
        """Compile and factor now, on a frame drawn from the model, so that the first real frames are not late.

        With `mirror`, also for frames that come with the mirror's shape.
        """
        self._chores.staff()
        self._prepared = True
        for following in (True, False)[not mirror :]:
            self._follow(following)
            self._rehearse()

    def _rehearse(self) -> None:
        pipeline, sensor = self._pipeline, self._sensor
        if pipeline is None:
            guessed = Response(0.0, 1.0, sensor.response.read_noise_e or 1.0)
            layout = nominal_layout(self.bench, sensor.reference, self._shape)
            pixels = Pixels(guessed, self._shape, layout.sampling_px)
            pipeline = self._pipeline_for(Conditions(layout, pixels, layout.axes_px, described_roughness(layout)))
        pipeline.rehearse()

    def explain(self) -> tuple[Floats, Floats]:
        """The last valid frame in electrons, and the model's image of its wavefront, NaN outside the fitted windows."""
        if self._pipeline is None or self._pipeline.last is None:
            raise InputError("there is no valid estimate to explain")
        explanation = Explanation(self._pipeline)
        return explanation.data, explanation.by_model()

    def look_ahead(self) -> None:
        """In a loop, once the command has left: do now what the next `update` would begin with. No result changes."""
        if self._pipeline and (tracker := self._pipeline.solvers.tracker):
            with frame_under_way:
                tracker.look_ahead()

    def reset(self) -> None:
        """Start the next frame cold, as is right when it has nothing to do with the last."""
        if self._pipeline:
            self._pipeline.solvers.reset()
            if tracker := self._pipeline.solvers.tracker:
                tracker.memory.forget()

    def update(
        self,
        frame: npt.ArrayLike,
        camera: npt.ArrayLike | None = None,
        mirror_m: npt.ArrayLike | None = None,
        *,
        hurry: bool = False,
    ) -> Estimate:
        """Estimate the wavefront of one raw frame, and of the camera's frame taken with it.

        In a loop, give `mirror_m`: the surface at each actuator while this frame was exposed. The estimate is still
        of what the sensor sees, but it then draws on that shape and on the frames before.

        With `hurry`, a survey or a factorisation that this frame calls for is done on another thread, and the frames
        meanwhile make do with what is ready. Results then depend on timing. Call `prepare` first.

        An array of the wrong shape or type raises `InputError`; one without a usable wavefront gives an invalid
        estimate. Neither harms the next frame.
        """
        image = used_part(frame, self.bench.sh, "the frame")
        camera_image = None if camera is None else self._camera_image(camera)
        shot = Shot(image, camera_image, None if mirror_m is None else self._surface(mirror_m))
        if not (hurry and self._proven):
            before, estimate = self._pipeline, self._estimate(shot)
            if self._pipeline is not before and self._pipeline and (hurry or self._prepared):
                self._pipeline.prepare(every_flux=False)
            return estimate
        self._chores.hurrying_thread = threading.get_ident()
        try:
            with frame_under_way:
                return self._estimate(shot)
        finally:
            self._chores.hurrying_thread = 0

    def _estimate(self, shot: Shot) -> Estimate:
        if self._following == (shot.mirror_m is None):
            self._follow(not self._following, shot)
        pipeline = self._pipeline
        if pipeline is None or shot.frame.shape != pipeline.pixels.shape:
            self._check_shape(shot.frame.shape)
            return self._first_look(shot)
        if self._holding and self._chores.under_way("survey"):
            return invalid(self._modes.count, self._holding)
        estimate, doubtful = pipeline.run(shot)
        if doubtful or self._surveyed:
            return self._second_look(shot, estimate, doubtful)
        if estimate.valid and not self._proven:
            return self._check_grid(shot, estimate)
        self._pause = self._frames_to_wait = 0
        return estimate

    def _follow(self, following: bool, shot: Shot | None = None) -> None:
        """Change between the solvers that know the mirror and those that do not. Until then, either serves."""
        pipeline, other = self._pipeline, self._spare
        if pipeline and following != self._following:
            if other is None or other.conditions is not pipeline.conditions:
                kept = shot.copy() if shot and self._chores.hurried else None
                other = self._chores.result(
                    (following, pipeline), lambda: self._pipeline_for(pipeline.conditions, following, kept)
                )
            if other is None:
                return
            self._pipeline, self._spare = other, pipeline
            pipeline.solvers.reset()
        self._following = following

    @cached_property
    def _influences(self) -> Influences:
        return influences_of(self.bench)

    def _surface(self, mirror_m: npt.ArrayLike) -> Floats:
        count, surface = len(self._influences), np.asarray(mirror_m)
        if surface.shape == (count,) and surface.dtype.kind in "fiu":
            surface = surface.astype(float, order="C", copy=False)
            if surface.dot(surface) < _MOST_SURFACE_M**2 or abs(surface).max() < _MOST_SURFACE_M:
                return surface
        raise InputError(f"mirror_m must be {count} finite numbers: the surface at each actuator, in metres")

    def _check_grid(self, shot: Shot, estimate: Estimate) -> Estimate:
        """A described grid has not met the spots until its first valid frame."""
        assert self._pipeline
        self._proven = True
        try:
            conditions = self._survey(shot.frame)
        except WrongGrid as problem:
            self._proven = False
            return invalid(self._modes.count, str(problem))
        except UnusableFrame:
            return estimate
        layout, described = conditions.layout, self._pipeline.conditions.layout
        if not (conditions.warning or layout.overfilled) and np.array_equal(layout.centre_px, described.centre_px):
            if conditions.spill:
                return estimate
            conditions = replace(self._pipeline.conditions, spill=False)
        self._pipeline = self._pipeline_for(conditions)
        return self._pipeline.run(shot)[0]

    def _camera_image(self, camera: npt.ArrayLike) -> Numbers:
        if self._sensor.camera is None:
            raise InputError("a camera frame was given, but the bench has no [camera] table")
        return used_part(camera, self._sensor.camera.table, "the camera's frame")

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape == self._shape:
            return
        rows, columns = self._shape
        # A described grid is centred on its frame, so any larger frame will do until one has been seen to work.
        if self._sensor.shape or self._proven:
            expected = self._pipeline.conditions.pixels.shape if self._pipeline else self._shape
            hint = "; sh.crop_px can cut it to that" * (shape[0] >= expected[0] and shape[1] >= expected[1])
            raise InputError(f"the frame has shape {shape}, but this bench's frames have shape {expected}{hint}")
        if shape[0] < rows or shape[1] < columns:
            raise InputError(f"the frame has shape {shape}, but the bench's lenslets need at least {self._shape}")

    def _described(self, shape: tuple[int, int]) -> Pipeline:
        layout = nominal_layout(self.bench, None, shape)
        pixels = Pixels(self._sensor.response, shape, layout.sampling_px)
        return self._pipeline_for(Conditions(layout, pixels, layout.axes_px, described_roughness(layout)))

    def _survey(self, image: Numbers) -> Conditions:
        nominal = nominal_layout(self.bench, self._sensor.reference, (image.shape[0], image.shape[1]))
        return survey(nominal, self._sensor.reference, self._sensor.response, image)

    def _pipeline_for(
        self, conditions: Conditions, following: bool | None = None, trial: Shot | None = None
    ) -> Pipeline:
        """Ready for a hurry if given a `trial` frame, which it tries only on solvers that are not in use."""
        if not conditions.layout.shares.any():
            raise InputError("no lenslet of the pupil lies on the frame; check pupil.center_px")
        influences = self._influences if (self._following if following is None else following) else None
        for old in (self._pipeline, self._spare):
            if old and old.solvers.influences is influences and _alike(conditions, old.solvers.conditions):
                pipeline = Pipeline(conditions, old.solvers)
                if trial:
                    pipeline.pixels.prepare()
                return pipeline
        pipeline = Pipeline(conditions, Solvers(conditions, self._task, influences))
        if trial:
            pipeline.rehearse(trial)
        return pipeline

    def _first_look(self, shot: Shot) -> Estimate:
        try:
            pipeline = self._pipeline_for(self._survey(shot.frame))
        except UnusableFrame as problem:
            return invalid(self._modes.count, str(problem))
        estimate = pipeline.run(shot)[0]
        if estimate.valid:
            self._pipeline, self._proven = pipeline, True
        return estimate

    def _second_look(self, shot: Shot, estimate: Estimate, doubted: bool) -> Estimate:
        """Survey a doubtful frame, and keep the new conditions if they explain it, or a later one, better."""
        assert self._pipeline
        # Surveys that failed in the dark must not delay the one of a pupil that comes back elsewhere.
        self._was_dark |= estimate.reason == DARK
        if self._was_dark and estimate.valid:
            if self._chores.under_way("survey"):
                return invalid(self._modes.count, _UNEVEN) if self._pipeline.doubt == UNEVENLY_LIT else estimate
            if self._surveyed is None:
                self._was_dark, self._pause, self._frames_to_wait = False, 0, 0
        if self._surveyed is None and self._frames_to_wait > 0 and (self._proven or not estimate.valid):
            self._frames_to_wait -= 1
            return estimate
        try:
            if (candidate := self._candidate(shot)) is None:
                return invalid(self._modes.count, self._holding) if self._holding else estimate
            pipeline = candidate
            pipeline.solvers.forget()
            second, doubtful = pipeline.run(shot)
        except WrongGrid as problem:
            return invalid(self._modes.count, str(problem)) if doubted else estimate
        except UnusableFrame as problem:
            # The quick look cannot be trusted when the thorough one finds too few spots.
            second, doubtful = invalid(self._modes.count, str(problem)), True
            estimate = second if problem.decisive and doubted else estimate
        relieved = doubted and not doubtful
        if second.valid and (not estimate.valid or relieved or _better(second, estimate) or not self._proven):
            self._pipeline, self._proven, self._pause = pipeline, True, 0
            self._following = pipeline.solvers.influences is not None
            return second
        # A survey takes milliseconds, so a running loop tries it ever more rarely while it does not help.
        if self._task.effort != "converged":
            self._frames_to_wait = self._pause = min(2 * self._pause + 1, _LONGEST_PAUSE)
        return estimate

    def _candidate(self, shot: Shot) -> Pipeline | None:
        """For the conditions that a frame shows. In a hurry None, until those of the first frame to ask are ready."""
        hurried, following = self._chores.hurried, self._following
        assert self._pipeline
        if self._surveyed is None:
            self._holding = _UNEVEN * (self._pipeline.doubt == UNEVENLY_LIT and not self._pause)
        seen, self._surveyed = self._surveyed or (shot.copy() if hurried else shot), None
        before = self._pipeline.conditions.layout

        def prepare() -> Pipeline:
            conditions = self._survey(seen.frame)
            moved_px = np.linalg.norm(conditions.layout.centre_px - before.centre_px)
            self._holding = _MOVING * bool(moved_px > _MOVED_PITCHES * before.lattice.pitch_px)
            return self._pipeline_for(conditions, following, seen if hurried else None)

        pipeline = self._chores.result("survey", prepare)
        self._surveyed = None if pipeline else seen
        return pipeline


def _better(new: Estimate, old: Estimate) -> bool:
    return new.misfit < _LESS_MISFIT * old.misfit or new.trust > _MORE_TRUST * old.trust


def _alike(new: Conditions, old: Conditions) -> bool:
    same_place = np.array_equal(new.layout.axes_px, old.layout.axes_px) and new.layout.key == old.layout.key
    least, most = _SAME_NOISE
    same_noise = least < new.pixels.noise_e / old.pixels.noise_e < most
    return (
        same_place
        and new.pixels.shape == old.pixels.shape
        and same_noise
        and (new.roughness, new.extended, new.spill, new.like_reference)
        == (old.roughness, old.extended, old.spill, old.like_reference)
    )
