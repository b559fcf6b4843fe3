"""Frames in, wavefronts out."""

import numpy as np
import numpy.typing as npt

from ..arrays import Floats, Numbers
from ..background.workshop import workshop
from ..bench.description import Bench
from ..bench.detector import Pixels, Response
from ..bench.lenslet_layout import grid_shape
from ..bench.raw_frames import used_part
from ..compiled.team import wake
from ..errors import InputError
from ..memory.wavefront_memory import Turbulence
from ..model.lenslet_channels import EFFORTS
from ..model.modes import ModeSet
from ..reconstructor.reconstructor import Reconstructor
from ..reconstructor.system_model import Task
from ..spots.roughness import described_roughness
from ..survey.conditions import Conditions, nominal_layout
from ..survey.sensor import Sensor
from .estimate import Estimate
from .explanation import Explanation
from .history import Shot
from .slow_work import on_model, warm_up
from .supervisor import State, Supervisor

METHODS = ("lec", "centroid")
_MOST_SURFACE_M = 0.01
"""Ten times any stroke: a larger number is in some other unit."""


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
        self._shape = sensor.shape or grid_shape(self.bench)
        described = sensor.response.complete and not sensor.reference and self.bench.source.kind == "point"
        self._supervisor = Supervisor(self._task, self._nominal(sensor.response) if described else None)

    def _nominal(self, response: Response) -> Conditions:
        layout = nominal_layout(self.bench, self._sensor.reference, self._shape)
        pixels = Pixels(response, self._shape, layout.sampling_px)
        return Conditions(layout, pixels, layout.axes_px, described_roughness(layout))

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
        history = self._supervisor.history
        return history.memory.turbulence() if history and history.memory else None

    def prepare(self, mirror: bool = False) -> None:
        """Compile and factor now, on a frame drawn from the model, so that the first real frames are not late.

        With `mirror`, also for frames that come with the mirror's shape. It starts the process that a hurry needs.
        """
        workshop().open()
        reconstructor = self._rehearse(mirror)
        wake(reconstructor.team.members)
        workshop().order(on_model, warm_up, reconstructor.model)

    def _rehearse(self, mirror: bool) -> Reconstructor:
        guessed = self._nominal(Response(0.0, 1.0, self._sensor.response.read_noise_e or 1.0))
        return self._supervisor.histories.rehearse(guessed, mirror)

    def explain(self) -> tuple[Floats, Floats]:
        """The last valid frame in electrons, and the model's image of its wavefront, NaN outside the fitted windows."""
        history = self._supervisor.history
        if history is None or history.last is None:
            raise InputError("there is no valid estimate to explain")
        explanation = Explanation(history)
        return explanation.data, explanation.by_model()

    def look_ahead(self) -> None:
        """In a loop, once the command has left: do now what the next `update` would begin with. No result changes."""
        if (history := self._supervisor.history) and history.memory:
            history.memory.look_ahead()

    def reset(self) -> None:
        """Start the next frame cold, as is right when it has nothing to do with the last."""
        if history := self._supervisor.history:
            history.interrupt()
            if history.memory:
                history.memory.forget()

    def update(
        self,
        frame: npt.ArrayLike,
        camera: npt.ArrayLike | None = None,
        mirror_m: npt.ArrayLike | None = None,
        *,
        hurry: bool = False,
        frame_number: int | None = None,
    ) -> Estimate:
        """Estimate the wavefront of one raw frame, and of the camera's frame taken with it.

        In a loop, give `mirror_m`: the surface at each actuator while this frame was exposed. The estimate is still
        of what the sensor sees, but it then draws on that shape and on the frames before. If frames can be lost, give
        each one's `frame_number`, so that the wind is followed over those too.

        With `hurry`, a survey or a factorisation that this frame calls for is done in another process, and the frames
        meanwhile make do with what is ready. Results then depend on timing. Call `prepare` first.

        An array of the wrong shape or type raises `InputError`; one without a usable wavefront gives an invalid
        estimate. Neither harms the next frame.
        """
        image = used_part(frame, self.bench.sh, "the frame")
        camera_image = None if camera is None else self._camera_image(camera)
        if not (frame_number is None or isinstance(frame_number, int | np.integer)):
            raise InputError(f"frame_number must be a whole number, not {frame_number!r}")
        history = self._supervisor.history
        if history is None or image.shape != history.pixels.shape:
            self._check_shape(image.shape)
        surface_m = None if mirror_m is None else self._surface(mirror_m)
        number = None if frame_number is None else int(frame_number)
        return self._supervisor.estimate(Shot(image, camera_image, surface_m, number), hurry)

    def _surface(self, mirror_m: npt.ArrayLike) -> Floats:
        count, surface = len(self._supervisor.histories.influences), np.asarray(mirror_m)
        if surface.shape == (count,) and surface.dtype.kind in "fiu":
            surface = surface.astype(float, order="C", copy=False)
            if surface.dot(surface) < _MOST_SURFACE_M**2 or abs(surface).max() < _MOST_SURFACE_M:
                return surface
        raise InputError(f"mirror_m must be {count} finite numbers: the surface at each actuator, in metres")

    def _camera_image(self, camera: npt.ArrayLike) -> Numbers:
        if self._sensor.camera is None:
            raise InputError("a camera frame was given, but the bench has no [camera] table")
        return used_part(camera, self._sensor.camera.table, "the camera's frame")

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        (rows, columns), history = self._shape, self._supervisor.history
        checked = history if self._supervisor.state is not State.STARTING else None
        if shape == self._shape and not checked:
            return
        # A described grid is centred on its frame, so any larger frame will do until one has been seen to work.
        if self._sensor.shape or checked:
            expected = checked.pixels.shape if checked else self._shape
            hint = "; sh.crop_px can cut it to that" * (shape[0] >= expected[0] and shape[1] >= expected[1])
            raise InputError(f"the frame has shape {shape}, but this bench's frames have shape {expected}{hint}")
        if shape[0] < rows or shape[1] < columns:
            raise InputError(f"the frame has shape {shape}, but the bench's lenslets need at least {self._shape}")
