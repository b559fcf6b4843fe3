"""The controller: its states, its two laws and its limits, with no sockets and no clock."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...adapters import LoopState
from ...wfs import Bench, InputError, ModeSet
from ...wfs.arrays import Floats, Singles
from ...wfs.bench.limits import AT_STROKE, Limits
from ...wfs.compiled.compiling import ANY_VECTOR, bind, kernel
from ...wfs.memory.timeline import Timeline
from ...wfs.model.loop_modes import LoopModes
from ...wfs.model.mirror_matrices import MirrorModel
from ...wfs.survey.sensor import camera_aberration_m
from .delay import DelayFinder
from .gains import optimal_gains
from .guard import Guard
from .offload import Offload
from .predictor import Predictor
from .products import LoopProducts

HOLD_STEPS = 20
RAMP_STEPS = 50
HISTORY = 2048
_SATURATED_FRAMES = 200
_IMPOSSIBLE_WAVES = 1e3
_INTEGRATOR_LEAK, _PREDICTOR_LEAK = 0.01, 0.002
_GAIN_BY_DELAY, _MOST_GAIN = 0.8, 0.4
"""The default integrates with the first over the delay, about half of where it would ring, until it can predict."""
_CAUTION = 0.5
"""Of the gain, in a retreat."""
_DROPPING = 0.1
"""The rate at which a dropped mode leaves the mirror."""
_STALE_LEARNING = 0.02
"""The weight left to what was learnt under another delay, or in a loop that did harm."""
_OTHER_DELAY_FRAMES = 0.35
"""A smaller change of the delay is noise, and spoils nothing that was learnt."""
_BUDGET_RATE = 0.02
"""So that a status covers about the last fifty frames."""
_MANY_AT_STROKE = 0.3
"""Of the actuators: more than the rim of a working loop."""


@kernel
def _take_in(modes_m: Floats, most_m: float, offsets_m: Floats, to_rms: Floats, error_m: Singles) -> float:
    """Write an estimate's error. Returns its RMS; or NaN, if the estimate is not plausible."""
    total, plausible = 0.0, True
    for mode in range(len(modes_m)):
        error_m[mode] = modes_m[mode] - offsets_m[mode]
        total += ((modes_m[mode] - offsets_m[mode]) * to_rms[mode]) ** 2
        plausible &= abs(modes_m[mode]) < most_m
    return math.sqrt(total) if plausible else math.nan


class Controller:
    """Turns estimates into commands that keep the mirror's limits, and cannot wind up.

    By default it tunes itself: it measures the loop's delay, and predicts each mode's disturbance over it, vibrations
    included. With a `gain` it is a plain leaky integrator.

    Without usable estimates it holds the mirror, then ramps it to flat, and resumes when they return. If the loop does
    harm, it retreats to a lower gain and fewer modes; if that fails too, it opens until it is told to close.
    It starts with the offsets that cancel a calibrated camera's own aberration.
    A large mirror's products are shared by `threads`, by default as many as pay.
    """

    def __init__(
        self,
        bench: Bench,
        gain: float | None = None,
        leak: float | None = None,
        mirror: MirrorModel | None = None,
        threads: int | None = None,
    ) -> None:
        self.limits, self.bench, self._threads = Limits(bench).prepare(), bench, threads
        self.set_mirror(mirror or MirrorModel.of(bench))
        modes = self.mirror.control.shape[1]
        self.gains, self.offsets_m = np.full(modes, _MOST_GAIN), np.zeros(modes)
        """The integrator's, which a predicting controller uses only at first and in a retreat."""
        self.predicting, self._leak = True, leak
        if gain is not None:
            self.set_gains([gain])
        if leak is not None:
            self.set_leak(leak)
        self.command_m: Floats = np.zeros(self.limits.count)
        self.state, self.reason = LoopState.CLOSED, ""
        self._wanted_closed, self._diverged = True, False
        self._metres = bench.sh.wavelength_m / (2 * np.pi)
        self._estimate, self._most_m = np.zeros(modes), _IMPOSSIBLE_WAVES * bench.sh.wavelength_m
        later = ANY_VECTOR, ANY_VECTOR, self._products.error_m
        self._take_in = bind(_take_in, self._estimate, self._most_m, later=later)
        self._unusable = self._ramp_left = self._saturated = self._remembered = 0
        self._timeline, self._frame, self._corrected = Timeline(), -1, -1
        self._commanding_since = math.inf
        """The first frame of the present run of answers."""
        self.residual_rad = 0.0
        if len(aberration := camera_aberration_m(bench)):
            self.set_offsets(-ModeSet(bench).from_zernikes(aberration))
        self._modes, self._commands = (
            np.zeros((HISTORY, modes), np.float32),
            np.zeros((HISTORY, self.limits.count), np.float32),
        )

    def set_mirror(self, mirror: MirrorModel, loop_modes: LoopModes | None = None) -> None:
        """Use other matrices from now on, and learn afresh. Their `loop_modes` take a while to find."""
        self._loop = loop = loop_modes or LoopModes.of(self.bench, mirror)
        self.mirror, self._control = mirror, mirror.control.astype(np.float32)
        self._backlashes = mirror.backlashes(self.bench)
        self._predictor, self._guard = Predictor(len(loop)), Guard(len(loop), self._learn_afresh)
        self._delay = DelayFinder(len(loop), max(1.0, mirror.delay_frames))
        tilt, table = self.limits.tip_tilt, self.bench.tip_tilt
        self._offload = Offload(loop, tilt, table.offload) if tilt and table else None
        self._products, self._to_rms = LoopProducts(loop, self._threads), mirror.to_rms.astype(float)
        self._probe: Floats = np.zeros(len(loop))
        self.uncorrected_rad2 = 0.0
        """What the sensor has lately seen that the mirror could have removed: the cost of the loop's delay."""

    def set_gains(self, gains: list[float] | Floats) -> None:
        """Be a plain integrator, with one gain for all modes or one for each, from 0 to 1."""
        if len(gains) not in (1, len(self.gains)) or not all(0 <= gain <= 1 for gain in gains):
            raise InputError(f"give one gain or {len(self.gains)}, each from 0 to 1")
        self.gains[:], self.predicting = gains, False

    def predict(self) -> None:
        """Leave the plain integrator for the default law."""
        if not self.predicting:
            self.predicting = True
            self._learn_afresh()

    @property
    def leak(self) -> float:
        """The share of the command that is forgotten at each frame."""
        if self._leak is None:
            return _PREDICTOR_LEAK if self.predicting else _INTEGRATOR_LEAK
        return self._leak

    @leak.setter
    def leak(self, leak: float) -> None:
        self.set_leak(leak)

    def set_leak(self, leak: float) -> None:
        """The share of the command that is forgotten at each frame, from 0 to 1."""
        if not 0 <= leak <= 1:
            raise InputError(f"the leak must be from 0 to 1, not {leak}")
        self._leak = leak

    def set_offsets(self, offsets_m: list[float] | Floats) -> None:
        """The values to hold the first modes at, in metres."""
        if len(offsets_m) > len(self.gains) or not np.abs(offsets_m).max(initial=0) < self._most_m:
            raise InputError(f"give at most {len(self.gains)} offsets, in metres")
        self.offsets_m = np.pad(np.asarray(offsets_m, float), (0, len(self.gains) - len(offsets_m)))
        self._guard.expect_jump()
        self._predictor.interrupt()

    def close(self) -> None:
        """Start correcting, and judge divergence afresh."""
        self._wanted_closed, self._diverged, self._saturated = True, False, 0
        self._guard.restart()
        self.state, self.reason = LoopState.CLOSED, ""

    def open(self) -> None:
        """Stop correcting, and leave the mirror where it is."""
        self._wanted_closed = self._diverged = False
        self.state, self.reason = LoopState.OPEN, "opened on request"

    def flatten(self, reason: str = "flattened on request") -> None:
        """Stop correcting, and bring the mirror to flat over the next updates."""
        self._wanted_closed = self._diverged = False
        self._start_ramp(reason)

    @property
    def diverged(self) -> bool:
        """Whether the loop was opened because it ran away."""
        return self._diverged

    @property
    def delay_frames(self) -> float:
        """From a frame to the one that shows the answer to it: as calibrated, or as a predicting loop has found."""
        return self._delay.frames

    @property
    def tuning(self) -> bool:
        """Whether the default law is still measuring the delay, and integrates meanwhile."""
        return self.predicting and not self._delay.settled

    @property
    def measured_delay_frames(self) -> float:
        """The delay while the probe keeps measuring it, and otherwise NaN."""
        return self.delay_frames if self.predicting else np.nan

    @property
    def shape_m(self) -> Floats:
        """[actuator]: the surface that the next frame will see, to be given to `Estimator.update`."""
        seen = self._timeline.seen_by(self._frame + 1, self._delay.frames)
        return self.command_m if seen is None else seen

    def shape_seen_by(self, frame: int) -> Floats | None:
        """The same in metres for the frame of that number, which need not be the next.

        None while the loop is open, when the mirror may be under test, and until the first command has reached it.
        """
        if frame <= self._frame or frame - self._delay.frames < self._commanding_since:
            return None
        return self._timeline.seen_by(frame, self._delay.frames)

    @property
    def retreat(self) -> str:
        """How far the guard has cut the correction back; empty if it has not."""
        guard, modes = self._guard, len(self._loop)
        if not guard.cautious:
            return ""
        fewer = f" and {guard.modes} of its {modes} modes" * (guard.modes < modes)
        return f"the loop did harm, and has retreated to a lower gain{fewer}"

    def update(
        self, modes_m: Floats | None, problem: str = "no estimate", frame: int | None = None, lateness: float = 0.0
    ) -> Floats:
        """The next command, from an estimate, or from None and what is wrong.

        If frames can be lost, give each one's number. `lateness` is how many frames later than usual this answer is.
        """
        seen_m = self._turn_to(self._frame + 1 if frame is None else frame)
        if modes_m is None:
            self._miss(problem)
        elif not self._plausible(modes_m):
            self._miss(f"the estimate is not {len(self.gains)} plausible numbers")
        else:
            if self._wanted_closed:
                self._steer(seen_m)
            self._remember()
        if self.state == LoopState.FLATTENING:
            self._ramp()
        # The mirror gets it in single precision, and a sensor in another process knows no more than that.
        sent_m = self.command_m.astype(np.float32).astype(float)
        self._timeline.add(self._frame + lateness, self._backlashes.moved(sent_m) if self._backlashes else sent_m)
        first = min(self._commanding_since, self._frame + lateness)
        self._commanding_since = math.inf if self.state == LoopState.OPEN else first
        return self.command_m

    def _turn_to(self, frame: int) -> Floats:
        """Returns the shape that the frame saw."""
        seen_m = None if frame < self._frame else self._timeline.seen_by(frame, self._delay.frames)
        if seen_m is None:
            self._timeline.add(-np.inf, seen_m := self.command_m)
            self._commanding_since = math.inf
        self._frame = frame
        return seen_m

    def _steer(self, seen_m: Floats) -> None:
        """The controller's half of a loop's step: judgement, prediction, limits."""
        guard, (residual, made) = self._guard, self._products.analysed(seen_m)
        self.uncorrected_rad2 += _BUDGET_RATE * (guard.watch(residual, made) - self.uncorrected_rad2)
        wanted = self._predicted(residual - made) if self.predicting else self._integrated()
        shared = self._offload.shared(wanted, self.command_m) if self._offload else wanted
        self.command_m, self._corrected = self.limits.apply(shared, self.command_m), self._frame
        self.state, self.reason = LoopState.CLOSED, self.retreat if guard.cautious else ""
        if verdict := guard.verdict or self._stuck_at_stroke(limited=self.command_m is not wanted):
            self.flatten(f"the loop diverged: {verdict}")
            self._diverged = True

    def look_ahead(self) -> None:
        """Once the command has left: do now what the next `update` would have to. No result changes."""
        self._predictor.learn()
        self._products.foresee(self.shape_m)

    def history(self) -> tuple[Floats, Floats]:
        """The latest unbroken run of estimates, and the command that answered each."""
        rows = np.arange(max(0, self._remembered - HISTORY), self._remembered) % HISTORY
        return self._modes[rows], self._commands[rows]

    def gain_search(self) -> Callable[[], Floats]:
        """Slow work, which needs nothing more of the controller: each mode's best gain on that history."""
        modes_m, commands_m = self.history()
        errors_m = modes_m - self.offsets_m
        return partial(optimal_gains, errors_m, commands_m, self.mirror.interaction, self.delay_frames, self.leak)

    def _plausible(self, modes_m: Floats) -> bool:
        """Take in an estimate."""
        if modes_m.shape != self._estimate.shape:
            return False
        self._estimate[:] = modes_m
        rms_m = self._take_in(np.asarray(self.offsets_m, float), self._to_rms, self._products.error_m)
        if math.isnan(rms_m):
            return False
        self.residual_rad = rms_m / self._metres
        return True

    def _ramp(self) -> None:
        wanted = self.command_m * (max(self._ramp_left - 1, 0) / max(self._ramp_left, 1))
        self.command_m, self._ramp_left = self.limits.apply(wanted, self.command_m), self._ramp_left - 1
        self.state = LoopState.FLATTENING if self.command_m.any() else LoopState.FLAT

    def _start_ramp(self, reason: str) -> None:
        self.state, self.reason, self._ramp_left = LoopState.FLATTENING, reason, RAMP_STEPS

    def _miss(self, problem: str) -> None:
        self._unusable += 1
        self._remembered = 0
        self._delay.interrupt()
        if self.state == LoopState.CLOSED:
            self.state, self.reason = LoopState.HOLDING, problem
        elif self.state == LoopState.HOLDING and self._unusable > HOLD_STEPS:
            self._guard.lost_sight()
            self._start_ramp(problem)

    def _remember(self) -> None:
        self._unusable, row = 0, self._remembered % HISTORY
        self._modes[row], self._commands[row] = self._estimate, self.command_m
        self._remembered += 1

    def _stuck_at_stroke(self, limited: bool) -> str:
        """Why the loop must open, if that is so."""
        at_stroke = np.count_nonzero(self.limits.stroke_used(self.command_m) > AT_STROKE) if limited else 0
        self._saturated = self._saturated + 1 if at_stroke > _MANY_AT_STROKE * self.limits.count else 0
        return f"{at_stroke} actuators stayed at the end of their stroke" if self._saturated > _SATURATED_FRAMES else ""

    def _learn_afresh(self) -> None:
        self._delay.doubt()
        self._predictor.discount(_STALE_LEARNING)

    def _predicted(self, disturbance: Floats) -> Floats:
        """The disturbance is the residual less the shape that the mirror really had, so no limit can wind it up."""
        finder, delay, missed = self._delay, self._delay.frames, self._frame - self._corrected - 1
        if missed:
            finder.interrupt()
        ahead = self._predictor.predict(disturbance, delay, missed)
        last_probe, self._probe = self._probe, finder.probe(disturbance).copy()
        if abs(finder.frames - delay) > _OTHER_DELAY_FRAMES:
            self._predictor.discount(_STALE_LEARNING)
            self._predictor.interrupt()
        if finder.settled and not self._guard.cautious:
            surface_m = self._products.command_m(self._probe - (1 - self.leak) * ahead)
            return self._backlashes.command_for(surface_m) if self._backlashes else surface_m
        self.gains[:] = min(_GAIN_BY_DELAY / delay, _MOST_GAIN)
        return self._integrated(self._products.command_m(self._probe - last_probe))

    def _integrated(self, probe_m: Floats | float = 0.0) -> Floats:
        """Its state is the limited command itself."""
        loop, kept = self._loop, self._guard.modes
        gains = _CAUTION * self.gains if self._guard.cautious else self.gains
        step = probe_m - self._control @ (gains * (self._estimate - self.offsets_m)).astype(np.float32)
        if kept < len(loop):
            step = loop.to_gentle_command[:, :kept] @ (loop.from_command[:kept] @ step)
            kept_m = loop.to_gentle_command[:, :kept] @ (loop.from_command[:kept] @ self.command_m)
            step += _DROPPING * (kept_m - self.command_m)
        return (1 - self.leak) * self.command_m + step
