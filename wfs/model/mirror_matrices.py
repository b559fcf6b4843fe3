"""How a mirror's actuators and the published modes relate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Numbers
from ..bench.description import Bench
from ..bench.mirror import GaussianInfluences, Influences, actuator_pitch, actuator_positions, gaussian_influences
from ..bench.pupil import fingerprint
from ..coordinates import midpoints, square_points
from ..errors import InputError
from ..files.cache import cached, digest
from ..files.storage import StrPath, read_archive, write_archive
from .bases import sample_images
from .modes import ModeSet, least_squares

_KIND = "mirror-calibration"
_DAMPING = 1e-3


@dataclass(frozen=True, eq=False)
class MirrorModel:
    """Between the published modes and the actuators."""

    control: Floats
    """[actuator, mode]: the surface that makes a metre of each mode."""
    interaction: Floats
    """[mode, actuator]: the modes that a metre of surface makes."""
    to_rms: Floats
    """[mode]: the RMS of each mode over the pupil."""
    delay_frames: float

    @classmethod
    def of(cls, bench: Bench) -> "MirrorModel":
        """From the bench's mirror calibration, or else from its `[dm]`."""
        if bench.calibration.mirror:
            return cls.load(bench, bench.calibration.mirror)
        positions, modes = actuator_positions(bench), ModeSet(bench)
        assert bench.dm

        def nominal() -> dict[str, Floats]:
            assert bench.dm
            fitter = ModeFitter(modes)
            return fitter.matrices(
                gaussian_influences(positions, actuator_pitch(bench), bench.dm.coupling, fitter.points)
            )

        key = digest("mirror", fingerprint(bench.pupil), bench.sh.pitch_m, bench.dm, bench.modes, modes.images)
        return cls.from_matrices(cached(key, nominal), bench.dm.delay_frames)

    @classmethod
    def delay_of(cls, bench: Bench) -> float:
        """In frames, as calibrated or else as described."""
        assert bench.dm
        return max(1.0, cls.of(bench).delay_frames) if bench.calibration.mirror else bench.dm.delay_frames

    @classmethod
    def from_matrices(cls, arrays: dict[str, Numbers], delay_frames: float) -> "MirrorModel":
        """From named arrays, as `ModeFitter.matrices` gives them."""
        return cls(arrays["control"], arrays["interaction"], arrays["to_rms"], delay_frames)

    @classmethod
    def load(cls, bench: Bench, path: StrPath) -> "MirrorModel":
        """Read a mirror's calibration, which must be for this bench's actuators and modes."""
        arrays, shape = read_archive(path, _KIND), (len(actuator_positions(bench)), ModeSet(bench).count)
        try:
            model = cls.from_matrices(arrays, float(arrays["delay_frames"]))
            basis = str(arrays["basis"])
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
        return model

    def save(self, bench: Bench, path: StrPath, measured: dict[str, Floats]) -> None:
        """Write it, with the `measured` arrays beside it."""
        write_archive(path, _KIND, {**vars(self), "basis": _basis_name(bench), **measured})


def _basis_name(bench: Bench) -> str:
    return bench.modes.basis if isinstance(bench.modes.basis, str) else "own"


class ModeFitter:
    """The published modes on a grid over the pupil."""

    def __init__(self, modes: ModeSet) -> None:
        self.lit, self.points, self.weights = modes.lit_grid()
        self.shapes = modes.at(self.points)
        self.to_rms = np.sqrt(self.shapes**2 @ self.weights)
        self._modes, self._petals = modes, modes.count - modes.smooth_count

    @cached_property
    def _to_modes(self) -> Floats:
        return least_squares(self.shapes[: self._modes.smooth_count], self.weights, self._modes.damping)

    def interaction(self, influences: Floats) -> Floats:
        """From surfaces [actuator, point]. A continuous mirror makes no petal steps."""
        return np.pad(2 * self._to_modes @ influences.T, ((0, self._petals), (0, 0)))

    def matrices(self, influences: Floats) -> dict[str, Floats]:
        """A mirror model's arrays, from influence functions [actuator, point]."""
        control = least_squares(2 * influences, self.weights, _DAMPING) @ self.shapes.T
        return {
            "control": control,
            "interaction": self.interaction(influences),
            "to_rms": self.to_rms,
        }


@dataclass(frozen=True, eq=False)
class SampledInfluences:
    """Images [actuator, y, x] that span the square around the pupil."""

    images: Floats
    positions: Floats

    @property
    def reaches(self) -> Floats:
        """[actuator]: all of the pupil."""
        return 1 + np.hypot(*self.positions.T)

    @property
    def key(self) -> str:
        """Identifies them."""
        return digest(self.images, self.positions)

    def of_one(self, actuator: int, points: Floats) -> Floats:
        """At points [..., 2]."""
        return sample_images(self.images[actuator, None], points)[0]


def influences_of(bench: Bench) -> Influences:
    """As calibrated, or else as described."""
    positions = actuator_positions(bench)
    assert bench.dm
    if not bench.calibration.mirror:
        return GaussianInfluences(positions, actuator_pitch(bench), bench.dm.coupling)
    modes = ModeSet(bench)
    shapes = modes.at(square_points(midpoints(modes.grid_size)))
    images = MirrorModel.of(bench).interaction.T @ shapes / 2
    return SampledInfluences(images.reshape(-1, modes.grid_size, modes.grid_size), positions)
