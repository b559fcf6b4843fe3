"""The light of an endless array of like lenslets, which is what an inner lenslet sees of a flat wavefront.

It repeats from cell to cell, so one cell holds it all, the light of every neighbour included.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..arrays import Complexes, Floats
from ..bench.lattice import Lattice
from ..coordinates import midpoints, round_up, square_points

_RIPPLE_PITCHES = 0.33
"""The distance over which an array's figure errors are alike."""
_PUPIL_SAMPLES = 48
_COLOURS = np.array([-1, 0, 1]) / np.sqrt(8)
"""Three wavelengths with the variance of an even band of unit width."""
_OPAQUE = 0.1
"""The transmission below which gaps leave no fringes."""


class SpotOptics(NamedTuple):
    """All that shapes the mean spot. Blur, bandwidth and ripple are squared, as the spot is nearly linear in that."""

    sampling_px: float
    defocus: float
    """As `Layout.defocus`."""
    fill: float
    blur2_px: float = 0.0
    elongation2_x_px: float = 0.0
    """The squared elongation times the cosine of twice its angle."""
    elongation2_y_px: float = 0.0
    bandwidth2: float = 0.0
    gap_real: float = 0.0
    """The field that passes the gaps."""
    gap_imaginary: float = 0.0
    ripple2_rad: float = 0.0
    """Each lenslet's own figure errors spread the mean spot, and must not be taken for a blur."""
    sharpening2_px: float = 0.0
    """Nor must pixels that are blind at their rims be taken for a smaller spot."""
    ghost: float = 0.0
    """Nor must a displaced copy of the spot be taken for its own shape."""
    ghost_x_px: float = 0.0
    ghost_y_px: float = 0.0
    ghost_blur2_px: float = 0.0

    @property
    def dark_gaps(self) -> bool:
        """Whether too little passes the gaps to show them. The fill is then known only from the spots' size."""
        return self.gap_real**2 + self.gap_imaginary**2 < _OPAQUE


class PeriodicSpots:
    """Draws one cell on a grid along the lattice's own vectors, with the lenslet's axis at the first sample."""

    def __init__(self, lattice: Lattice, round_lenses: bool, coherent: bool, sampling_px: float) -> None:
        self._lattice, self.round_lenses, self.coherent = lattice, round_lenses, coherent
        self.size = size = int(np.clip(round_up(6 * lattice.pitch_px / sampling_px, 16), 64, 128))
        orders = square_points(fft.fftfreq(size, 1 / size))
        self._cycles_px = (orders @ np.linalg.inv(lattice.vectors_px).T).reshape(size, size, 2)
        self._pixel = np.sinc(self._cycles_px).prod(axis=-1)
        if coherent:
            points_px = lattice.origin_px + (square_points(np.arange(size) / size) + 1e-6) @ lattice.vectors_px
            self._offsets = (points_px - lattice.positions_px(lattice.nearest(points_px))) / lattice.pitch_px
            self._step = 1 / size
        else:
            self._offsets = square_points(midpoints(_PUPIL_SAMPLES, lattice.cell_width))
            self._step = lattice.cell_width / _PUPIL_SAMPLES
        sides = lattice.steps @ lattice.vectors
        self._reach = (self._offsets @ sides.T / (sides**2).sum(axis=1)).max(axis=-1)
        self._squares = (self._offsets**2).sum(axis=1)

    def _lens(self, fill: float, phase: float) -> tuple[Complexes, Floats]:
        """The field of a lens whose phase is `phase`·r², and the share of each sample that lies in a gap."""
        depth = fill / 2 - (np.sqrt(self._squares) if self.round_lenses else self._reach)
        clear = np.clip(depth / self._step + 0.5, 0, 1)
        if self.coherent and not self.round_lenses:
            # A sample on the cell's edge is partly the next lens's.
            clear += np.clip((self._reach - 1 + fill / 2) / self._step + 0.5, 0, 1)
        return clear * np.exp(1j * phase * self._squares), 1 - clear

    def _interfering(self, optics: SpotOptics) -> Complexes:
        widths = self._lattice.pitch_px / optics.sampling_px
        lens, gaps = self._lens(optics.fill, optics.defocus - np.pi * widths)
        field = (lens + gaps * (optics.gap_real + 1j * optics.gap_imaginary)).reshape(self.size, -1)
        spread_px2 = optics.sampling_px * self._lattice.pitch_px
        field = fft.ifft2(fft.fft2(field) * np.exp(-1j * np.pi * spread_px2 * (self._cycles_px**2).sum(axis=-1)))
        return fft.fft2(np.abs(field) ** 2)

    def _adding(self, optics: SpotOptics) -> Floats:
        """Light that does not interfere has the transfer function of one lenslet: its pupil's autocorrelation."""
        lens = self._lens(optics.fill, optics.defocus)[0].reshape(_PUPIL_SAMPLES, -1)
        overlap = fft.fftshift(fft.ifft2(np.abs(fft.fft2(lens, (2 * _PUPIL_SAMPLES,) * 2)) ** 2)).real
        lags = np.moveaxis(self._cycles_px[..., ::-1], -1, 0) * optics.sampling_px / self._step
        colours = 1 + np.sqrt(optics.bandwidth2) * _COLOURS if optics.bandwidth2 else [1]
        return np.sum([ndimage.map_coordinates(overlap, lags * one + _PUPIL_SAMPLES, order=1) for one in colours], 0)

    def draw(self, optics: SpotOptics) -> Floats:
        """[3, second index, first index]: the light in a pixel there, with a mean of one, and its x and y slopes."""
        spectrum = self._interfering(optics) if self.coherent else self._adding(optics)
        x, y = np.moveaxis(2 * np.pi * self._cycles_px, -1, 0)
        squares, along_x, along_y = x * x + y * y, optics.elongation2_x_px, optics.elongation2_y_px
        blur = (
            (optics.blur2_px - optics.sharpening2_px + np.hypot(along_x, along_y) / 2) * squares
            + along_x * (x * x - y * y) / 2
            + along_y * x * y
        )
        ripple = optics.ripple2_rad * (1 - np.exp(-squares * (optics.sampling_px / (2 * np.pi * _RIPPLE_PITCHES)) ** 2))
        if optics.ghost:
            moved = optics.ghost_x_px * x + optics.ghost_y_px * y
            spectrum = spectrum * (1 + optics.ghost * np.exp(-1j * moved - optics.ghost_blur2_px * squares / 2))
        spectrum = spectrum * (self._pixel * np.exp(-blur / 2 - ripple) * self.size**2 / spectrum[0, 0])
        return fft.ifft2(spectrum * np.array([x**0, 1j * x, 1j * y])).real

    def places(self, offsets_px: Floats) -> Floats:
        """[2, ...]: where pixels at `offsets_px` [..., 2] from a lenslet's axis lie in what `draw` returns."""
        return np.moveaxis((offsets_px @ np.linalg.inv(self._lattice.vectors_px))[..., ::-1], -1, 0) % 1 * self.size
