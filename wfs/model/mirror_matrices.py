"""How a mirror's actuators and the published modes relate."""

import json
import warnings
import zlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ..arrays import Floats, Ints
from ..bench.description import Bench
from ..bench.hysteresis import Backlashes, Hysteresis
from ..bench.limits import Limits
from ..bench.mirror import actuator_count, known_layout, mirror_table
from ..bench.mirror_file import KIND, VERSION, read_mirror
from ..bench.pupil import fingerprint
from ..coordinates import midpoints, square_points
from ..errors import FileWarning, InputError
from ..files.cache import cached, digest
from ..files.storage import StrPath, write_archive
from .influences import Influences
from .modes import ModeSet, least_squares

AS_DESCRIBED = 1
"""The identity of a mirror without a calibration."""
DAMPING = 1e-3
"""Of an actuator's response. In a square mirror that is only described, those outside the pupil then stay at rest."""
_STIFFNESS = 2e-4
"""In any other mirror, the price of a step between neighbours: actuators that are not seen then follow."""
_MEASURED_STIFFNESS = 2e-3
"""Measured influence functions have noise, which a lower price would spend the stroke on."""
_SAME_BENCH = 0.05
"""A loop does not notice a gain or a scale that is off by less."""


@dataclass(frozen=True, eq=False)
class MirrorModel:
    """Between the published modes and the values of a command."""

    control: Floats
    """[value, mode]: the surface that makes a metre of each mode."""
    interaction: Floats
    """[mode, value]: the modes that a metre of surface makes."""
    to_rms: Floats
    """[mode]: the RMS of each mode over the pupil."""
    delay_frames: float
    measured: bool = True
    hysteresis: Hysteresis | None = None
    """If it was measured. The matrices are then of the surface that it leaves of a command."""

    @classmethod
    def of(cls, bench: Bench) -> "MirrorModel":
        """From the bench's mirror calibration, or else from its `[dm]`."""
        if bench.calibration.mirror:
            return cls.load(bench, bench.calibration.mirror)
        dm, influences, modes = mirror_table(bench), Influences.described(bench), ModeSet(bench)
        pairs = None if dm.actuators else known_layout(bench).neighbours()
        key = fingerprint(bench.pupil), bench.sh.pitch_m, dm, bench.modes, modes.images, influences.key
        arrays = cached(digest("mirror", *key), lambda: ModeFitter(modes).matrices(influences, pairs))
        return cls(**arrays, delay_frames=dm.delay_frames, measured=False, hysteresis=None)

    @classmethod
    def load(cls, bench: Bench, path: StrPath) -> "MirrorModel":
        """Read a mirror's calibration, which must be for this bench's actuators and modes."""
        arrays = read_mirror(path)
        shape = Limits.values_in(bench), ModeSet(bench).count
        try:
            model = cls(arrays["control"], arrays["interaction"], arrays["to_rms"], float(arrays["delay_frames"]))
            model, basis = replace(model, hysteresis=Hysteresis.from_arrays(arrays)), str(arrays["basis"])
        except KeyError as error:
            raise InputError(f"{path} is damaged: it lacks {error}") from error
        if model.control.shape != shape or basis != _basis_name(bench):
            raise InputError(
                f"{path} is for {model.control.shape} actuators and {basis} modes, "
                f"but the bench has {shape} and {_basis_name(bench)}"
            )
        if model.interaction.shape != shape[::-1] or not all(
            np.isfinite(part).all() for part in (model.control, model.interaction, model.to_rms)
        ):
            raise InputError(f"{path} is damaged: its matrices are not finite, or do not match")
        if model.hysteresis and not model.hysteresis.is_sound:
            raise InputError(f"{path} is damaged: no mirror has its hysteresis")
        then, now = json.loads(str(arrays.get("origin", "{}"))), _origin(bench)
        for key in [key for key in now if key in then and not _alike(now[key], then[key])]:
            warnings.warn(
                f"{path} was measured with {key} = {then[key]}, but the bench has {now[key]}, "
                "so the loop's gain will be wrong; run lecao calibrate-dm again",
                FileWarning,
                stacklevel=1,
            )
        return model

    def save(self, bench: Bench, path: StrPath, measured: dict[str, Floats]) -> None:
        """Write it, with the `measured` arrays beside it."""
        own = {name: getattr(self, name) for name in ("control", "interaction", "to_rms", "delay_frames")}
        own |= self.hysteresis.arrays() if self.hysteresis else {}
        write_archive(
            path, KIND, {**own, "basis": _basis_name(bench), "origin": json.dumps(_origin(bench)), **measured}, VERSION
        )

    def backlashes(self, bench: Bench) -> Backlashes | None:
        """To follow its hysteresis with, from rest; None if it has none."""
        return Backlashes(self.hysteresis, actuator_count(bench)) if self.hysteresis else None

    @cached_property
    def identity(self) -> int:
        """16 bits, never zero, by which a sensor can tell whether a controller has the same mirror in mind."""
        return 2 + zlib.crc32(self.interaction.tobytes()) % 0xFFFE if self.measured else AS_DESCRIBED


def _origin(bench: Bench) -> dict[str, float | str]:
    """The keys that decide what a command does, and what a mode is. Without a full scale, the stroke is that."""
    keys: dict[str, float | str] = {"pupil.diameter_m": bench.pupil.diameter_m, "sh.pitch_m": bench.sh.pitch_m}
    for name, table in (("dm", bench.dm), ("tip_tilt", bench.tip_tilt)):
        if table:
            keys |= {f"{name}.full_scale_m": table.full_scale_m or table.stroke_m, f"{name}.law": table.law}
    return keys


def _alike(now: float | str, then: float | str) -> bool:
    return now == then if isinstance(now, str) or isinstance(then, str) else abs(now / then - 1) < _SAME_BENCH


def _basis_name(bench: Bench) -> str:
    return bench.modes.basis if isinstance(bench.modes.basis, str) else "own"


def influences_of(bench: Bench) -> Influences:
    """As calibrated, or else as described."""
    if not (path := bench.calibration.mirror):
        return Influences.described(bench)
    model = MirrorModel.load(bench, path)
    try:
        influences = Influences.from_arrays(read_mirror(path))
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks {error}") from error
    if influences is None:
        # Version 1 kept only what the published modes hold of them.
        described, images = Influences.described(bench), ModeFitter(ModeSet(bench)).images(model.interaction)
        return replace(described, gains=0 * described.gains, images=images)
    if len(influences) != len(model.control) or not all(np.isfinite(one).all() for one in influences.arrays().values()):
        raise InputError(f"{path} is damaged: its influence functions do not match its matrices")
    return influences


class ModeFitter:
    """The published modes on a grid over the pupil."""

    def __init__(self, modes: ModeSet) -> None:
        self.lit, self.points, self.weights = modes.lit_grid()
        self.shapes = modes.at(self.points)
        self.to_rms = np.sqrt(self.shapes**2 @ self.weights)
        self._modes, self._petals = modes, modes.count - modes.smooth_count

    @cached_property
    def to_modes(self) -> Floats:
        """[mode, point], from a surface. A continuous mirror makes no petal steps."""
        smooth = least_squares(self.shapes[: self._modes.smooth_count], self.weights, self._modes.damping)
        return np.pad(2 * smooth, ((0, self._petals), (0, 0)))

    def images(self, interaction: Floats) -> Floats:
        """[value, y, x]: the surfaces of the columns of [mode, value], continued beyond the pupil."""
        size = len(self.lit)
        surfaces = interaction.T @ self._modes.at(square_points(midpoints(size))) / 2
        return surfaces.reshape(-1, size, size).astype(np.float32)

    def matrices(self, influences: Influences, following: Ints | None) -> dict[str, Floats]:
        """A mirror model's arrays. The actuators in each of the pairs `following` are drawn toward each other.

        The control matrix leaves a tip-tilt mirror alone; tilt is moved to it afterwards.
        """
        surfaces, count = influences.at(self.points), len(influences.positions)
        if following is None:
            fitting = least_squares(2 * surfaces[:count], self.weights, DAMPING)
        else:
            stiffness = _MEASURED_STIFFNESS if len(influences.images) else _STIFFNESS
            fitting = _stiffened(2 * surfaces[:count], self.weights, following, stiffness)
        control = np.pad(fitting @ self.shapes.T, ((0, len(influences.planes)), (0, 0)))
        return {"control": control, "interaction": self.to_modes @ surfaces.T, "to_rms": self.to_rms}


def _stiffened(shapes: Floats, weights: Floats, pairs: Ints, stiffness: float) -> Floats:
    """[shape, point]: least squares without piston, with a small price on the steps within `pairs`."""
    shapes = shapes - (shapes @ weights)[:, None]
    gram = (shapes * weights) @ shapes.T
    links = np.zeros_like(gram)
    links[pairs[:, 0], pairs[:, 1]] = links[pairs[:, 1], pairs[:, 0]] = 1
    steps = stiffness * (np.diag(links.sum(axis=1)) - links) + 1e-9 * np.eye(len(gram))
    price = gram.diagonal().max() * steps + DAMPING * np.diag(gram.diagonal())
    return linalg.cho_solve(linalg.cho_factor(gram + price), shapes * weights)
