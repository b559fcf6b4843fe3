"""The modes that a loop works in, whatever basis the estimates are published in."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..arrays import Floats, Numbers
from ..bench.description import Bench
from ..bench.pupil import fingerprint
from ..compiled.squeezed import in_bands, squeeze
from ..coordinates import square_points
from ..files.cache import cached, digest
from ..paper.turbulence import phase_covariance
from .bases import OUTER_SCALE_DIAMETERS
from .mirror_matrices import DAMPING, MirrorModel, ModeFitter
from .modes import ModeSet

_LEAST_MADE = 0.05
"""A shape of which the mirror makes less is left out."""
_UNDAMPED = 0.95
"""Of what the control matrix's damping takes from a shape, the part that is given back, as an integrator would.
What a shape lacks because making it would add finer ripples is not."""
_LEAST_NORM = 1e-8
"""Of the largest: published modes can nearly cancel each other."""
_ROUNDING = 0.015
"""What squeezing may cost: as a share of a residual, and in radians RMS of a command at pitch = r0."""
_FALL = -11 / 12
"""The power of its number with which turbulence's RMS in a mode falls."""
_AT_ONCE = 32
"""Modes in one Fourier transform."""


@dataclass(frozen=True, eq=False)
class LoopModes:
    """The shapes that the mirror can make of the published modes: orthonormal over the pupil, in radians, and in the
    order of how much turbulence has of them.
    """

    from_published: Floats
    """[loop mode, published mode]."""
    from_command: Floats
    """[loop mode, actuator]."""
    to_command: Floats
    """[actuator, loop mode]."""
    to_gentle_command: Floats
    """The same with the control matrix's whole damping, for a mirror that is not as its model says."""
    fitting_rad2: float
    """What they leave of turbulence whose r0 is the pupil's diameter."""
    small: tuple[dict[str, Numbers], ...]
    """The first three matrices, squeezed."""

    @classmethod
    def of(cls, bench: Bench, mirror: MirrorModel) -> "LoopModes":
        """For a mirror on a bench."""
        modes = ModeSet(bench)
        key = fingerprint(bench.pupil), bench.sh.pitch_m, bench.dm, bench.modes, modes.images
        stored = cached(
            digest("loop modes", *key, mirror.control, mirror.interaction), lambda: _find(ModeFitter(modes), mirror)
        )
        radians = 2 * np.pi / bench.sh.wavelength_m
        analysis, commands = radians * stored["analysis"], mirror.control @ stored["syntheses"] / radians
        matrices = analysis, analysis @ mirror.interaction, *commands
        from_published, from_command, bold, gentle = (np.ascontiguousarray(one, np.float32) for one in matrices)
        spreads = bench.lenslets_across ** (5 / 6) * np.arange(1, len(analysis) + 1) ** _FALL
        # Modes that nearly cancel each other need more precision, since their errors do not.
        amplification = np.linalg.norm(stored["analysis"] / (mirror.to_rms + 1e-30), axis=1).max()
        small = (
            squeeze(in_bands(from_published), np.ones(modes.count), _ROUNDING / amplification),
            squeeze(in_bands(from_command), np.ones(len(bold)), tolerance=0),
            squeeze(in_bands(bold), spreads, _ROUNDING / len(spreads) ** 0.5),
        )
        return cls(from_published, from_command, bold, gentle, float(stored["fitting"]), small)

    def __len__(self) -> int:
        return len(self.from_published)


def _orthonormal(grid: ModeFitter) -> tuple[Floats, Floats, Floats]:
    """The published modes without piston, and the matrices to and from amounts of an orthonormal set of them."""
    shapes = grid.shapes - (grid.shapes @ grid.weights)[:, None]
    norms, vectors = np.linalg.eigh((shapes * grid.weights) @ shapes.T)
    distinct = norms > _LEAST_NORM * norms.max()
    roots, vectors = np.sqrt(norms[distinct]), vectors[:, distinct]
    return shapes, (vectors * roots).T, vectors / roots


def ordered_modes(grid: ModeFitter) -> tuple[Floats, Floats]:
    """The same order for all that the published modes hold: from them [ordered, published], and back."""
    shapes, to_unit, from_unit = _orthonormal(grid)
    turn = np.linalg.eigh(_turbulence(grid, from_unit.T @ shapes)[1])[1][:, ::-1]
    return turn.T @ to_unit, from_unit @ turn


def _find(grid: ModeFitter, mirror: MirrorModel) -> dict[str, Numbers]:
    shapes, to_unit, from_unit = _orthonormal(grid)
    made, shares, asked = np.linalg.svd(to_unit @ mirror.interaction @ mirror.control @ from_unit)
    count = max(1, np.count_nonzero(shares > _LEAST_MADE))
    made, shares, asked = made[:, :count], shares[:count], asked[:count].T
    strongest = ((to_unit @ mirror.interaction[:, mirror.control.any(axis=1)]) ** 2).sum(axis=0).max()
    damped = DAMPING * strongest * ((mirror.control @ from_unit @ asked) ** 2).sum(axis=0) / shares
    boldly = asked / (1 - _UNDAMPED * np.minimum(damped, 1 - shares))
    total, covariance = _turbulence(grid, (from_unit @ made).T @ shapes)
    variances, turn = np.linalg.eigh(covariance)
    ordered = made @ turn[:, ::-1]
    # LAPACKs differ in the signs that they choose.
    ordered *= np.sign(np.cos(np.arange(len(shapes)) ** 2.0) @ from_unit @ ordered)
    return {
        "analysis": ordered.T @ to_unit,
        "syntheses": from_unit @ np.array([boldly, asked]) @ made.T @ ordered,
        "fitting": np.array(total - variances.sum()),
    }


def _turbulence(grid: ModeFitter, shapes: Floats) -> tuple[float, Floats]:
    """Its variance over the pupil without piston, and its covariance in `shapes` [mode, point]."""
    size = len(grid.lit)
    lags = square_points(fft.fftfreq(2 * size) * 2)
    kernel = phase_covariance(np.zeros((1, 2)), lags, OUTER_SCALE_DIAMETERS).reshape(2 * size, -1)
    spectrum, weighted = fft.rfft2(kernel), np.vstack([grid.weights, shapes * grid.weights])
    spread = np.empty_like(weighted)
    for first in range(0, len(weighted), _AT_ONCE):
        some = weighted[first : first + _AT_ONCE]
        images = np.zeros((len(some), size, size))
        images[:, grid.lit] = some
        convolved = fft.irfft2(fft.rfft2(images, kernel.shape) * spectrum)
        spread[first : first + _AT_ONCE] = convolved[:, :size, :size][:, grid.lit]
    covariance = weighted @ spread.T
    return float(kernel[0, 0] - covariance[0, 0]), covariance[1:, 1:]
