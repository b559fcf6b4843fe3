"""The control law and its guards, with no sockets and no clock."""

import numpy as np

from ...adapters import LoopState
from ...wfs import Bench, InputError, ModeSet
from ...wfs.arrays import Floats
from ...wfs.bench.lenslet_layout import IN_FOCUS
from ...wfs.bench.limits import Limits
from ...wfs.model.mirror_matrices import MirrorModel
from ...wfs.survey.sensor import camera_aberration_m

HOLD_STEPS = 20
RAMP_STEPS = 50
HISTORY = 2048
_DIVERGED = "the loop diverged"
_GROWTH = 2.0
_GROWTH_MARGIN_RAD = 0.7
_DIVERGED_FRAMES = 25
_SATURATED_FRAMES = 200
_IMPOSSIBLE_WAVES = 1e3
_SETTLING, _CREEPING = 0.1, 0.0005
"""Rates at which the usual residual falls and rises. A runaway must outpace its rise."""
_AT_STROKE = 0.98
"""Of the stroke; the leak keeps a saturated actuator just short of it."""
_MANY_AT_STROKE = 0.3
"""Of the actuators: more than the rim of a working loop."""


class Controller:
    """A leaky integrator with modal gains. Its state is the limited command itself, so it cannot wind up.

    Without usable estimates it holds the mirror, then ramps it to flat, and resumes when they return.
    If the residual grows, it opens the loop and stays open until it is told to close.
    It starts with the offsets that cancel a calibrated camera's own aberration.
    """

    def __init__(self, bench: Bench, gain: float = 0.4, leak: float = 0.01, mirror: MirrorModel | None = None) -> None:
        self.limits = Limits(bench)
        self.set_mirror(mirror or MirrorModel.of(bench))
        modes = self.mirror.control.shape[1]
        self.gains, self.offsets_m = np.zeros(modes), np.zeros(modes)
        self.set_gains([gain])
        self.set_leak(leak)
        self.command_m: Floats = np.zeros(self.limits.count)
        self.state, self.reason = LoopState.CLOSED, ""
        self._wanted_closed = True
        self._metres = bench.sh.wavelength_m / (2 * np.pi)
        self._unusable = self._ramp_left = self._growing = self._saturated = self._remembered = 0
        self._usual_rad: float | None = None
        self.residual_rad = 0.0
        if len(aberration := camera_aberration_m(bench)):
            self.set_offsets(-ModeSet(bench).from_zernikes(aberration))
        self._modes, self._commands = (
            np.zeros((HISTORY, modes), np.float32),
            np.zeros((HISTORY, self.limits.count), np.float32),
        )

    def set_mirror(self, mirror: MirrorModel) -> None:
        """Use other matrices from now on."""
        self.mirror, self._control = mirror, mirror.control.astype(np.float32)

    def set_gains(self, gains: list[float] | Floats) -> None:
        """One gain for all modes or one for each, from 0 to 1."""
        if len(gains) not in (1, len(self.gains)) or not all(0 <= gain <= 1 for gain in gains):
            raise InputError(f"give one gain or {len(self.gains)}, each from 0 to 1")
        self.gains[:] = gains

    def set_leak(self, leak: float) -> None:
        """The share of the command that is forgotten at each frame, from 0 to 1."""
        if not 0 <= leak <= 1:
            raise InputError(f"the leak must be from 0 to 1, not {leak}")
        self.leak = leak

    def set_offsets(self, offsets_m: list[float] | Floats) -> None:
        """The values to hold the first modes at, in metres."""
        if len(offsets_m) > len(self.gains) or not self._possible(np.asarray(offsets_m)):
            raise InputError(f"give at most {len(self.gains)} offsets, in metres")
        self.offsets_m = np.pad(np.asarray(offsets_m, float), (0, len(self.gains) - len(offsets_m)))
        self._usual_rad = None

    def close(self) -> None:
        """Start correcting, and judge divergence afresh."""
        self._wanted_closed, self._usual_rad, self._growing, self._saturated = True, None, 0, 0
        self.state, self.reason = LoopState.CLOSED, ""

    def open(self) -> None:
        """Stop correcting, and leave the mirror where it is."""
        self._wanted_closed, self.state, self.reason = False, LoopState.OPEN, "opened on request"

    def flatten(self, reason: str = "flattened on request") -> None:
        """Stop correcting, and bring the mirror to flat over the next updates."""
        self._wanted_closed = False
        self._start_ramp(reason)

    @property
    def diverged(self) -> bool:
        """Whether the loop was opened because it ran away."""
        return self.reason.startswith(_DIVERGED)

    def update(self, modes_m: Floats | None, problem: str = "no estimate") -> Floats:
        """The next command, from an estimate, or from None and what is wrong."""
        if modes_m is not None and (modes_m.shape != self.gains.shape or not self._possible(modes_m)):
            modes_m, problem = None, f"the estimate is not {len(self.gains)} plausible numbers"
        if modes_m is None:
            self._miss(problem)
        else:
            self._correct(modes_m)
        if self.state == LoopState.FLATTENING:
            self._move(self.command_m * (max(self._ramp_left - 1, 0) / max(self._ramp_left, 1)))
            self._ramp_left -= 1
            self.state = LoopState.FLATTENING if self.command_m.any() else LoopState.FLAT
        return self.command_m

    def history(self) -> tuple[Floats, Floats]:
        """The latest unbroken run of estimates, and the command that answered each."""
        rows = np.arange(max(0, self._remembered - HISTORY), self._remembered) % HISTORY
        return self._modes[rows], self._commands[rows]

    def _possible(self, values_m: Floats) -> bool:
        return bool(np.abs(values_m).max(initial=0) < _IMPOSSIBLE_WAVES * 2 * np.pi * self._metres)

    def _move(self, wanted: Floats) -> None:
        self.command_m = self.limits.apply(wanted, self.command_m)

    def _start_ramp(self, reason: str) -> None:
        self.state, self.reason, self._ramp_left = LoopState.FLATTENING, reason, RAMP_STEPS

    def _miss(self, problem: str) -> None:
        self._unusable += 1
        self._remembered = 0
        if self.state == LoopState.CLOSED:
            self.state, self.reason = LoopState.HOLDING, problem
        elif self.state == LoopState.HOLDING and self._unusable > HOLD_STEPS:
            if self._growing > 2:
                self.flatten(f"{_DIVERGED} until the sensor was lost: {problem}")
            else:
                self._start_ramp(problem)

    def _correct(self, modes_m: Floats) -> None:
        error = modes_m - self.offsets_m
        scaled = error * self.mirror.to_rms
        self.residual_rad = float(scaled @ scaled) ** 0.5 / self._metres
        if self._wanted_closed:
            if self._usual_rad is None or self.state in (LoopState.FLATTENING, LoopState.FLAT):
                self._usual_rad = self.residual_rad
            self.state, self.reason = LoopState.CLOSED, ""
            self._move((1 - self.leak) * self.command_m - self._control @ (self.gains * error).astype(np.float32))
            self._watch(self._usual_rad)
        self._unusable, row = 0, self._remembered % HISTORY
        self._modes[row], self._commands[row] = modes_m, self.command_m
        self._remembered += 1

    def _watch(self, usual_rad: float) -> None:
        """Compare the residual with its usual level, since a sensor that is losing its spots reports too little."""
        growing = self.residual_rad > _GROWTH * usual_rad + _GROWTH_MARGIN_RAD
        self._usual_rad = usual_rad + (_SETTLING if self.residual_rad < usual_rad else _CREEPING) * (
            self.residual_rad - usual_rad
        )
        self._growing = self._growing + 1 if growing else max(0, self._growing - 1)
        at_stroke = np.count_nonzero(np.abs(self.command_m) > _AT_STROKE * self.limits.table.stroke_m)
        self._saturated = self._saturated + 1 if at_stroke > _MANY_AT_STROKE * self.limits.count else 0
        if self._growing > _DIVERGED_FRAMES:
            self.flatten(f"{_DIVERGED}: the residual grew from {usual_rad:.2f} to {self.residual_rad:.2f} rad")
        elif self._saturated > _SATURATED_FRAMES:
            self.flatten(f"{_DIVERGED}: {at_stroke} actuators stayed at the end of their stroke")


def instability_warning(bench: Bench) -> str:
    """In focus the fit must guess the sign of each lenslet's even modes, and a mirror that can make them feeds
    a wrong guess.
    """
    sh = bench.sh
    in_focus = abs(np.pi * sh.pitch_m**2 / sh.wavelength_m * (1 / sh.distance_m - 1 / sh.focal_length_m)) < IN_FOCUS
    if in_focus and bench.dm and bench.dm.actuators > bench.lenslets_across + 3:
        return (
            "the detector is in focus and the mirror is finer than the lenslets, "
            "so a loop on the full fit may be unstable; defocus the detector, or use lecao serve --method centroid"
        )
    return ""
