"""The metric and its gradient for one channel that sees the whole pupil, tied to the lenslets' coefficients."""

from typing import NamedTuple

from ..arrays import Ints, Singles
from .imaging import Imager, pull_back, render
from .point import PointData, compare
from .simd import add_scaled, dot, kernel


class Ties(NamedTuple):
    """Each entry adds one lenslet's modes, weighted by its row, to one pupil sample."""

    samples: Ints
    lenslets: Ints
    rows: Singles
    modes: int
    by_lenslet: Singles
    phase: Singles


@kernel
def render_whole_pupil(ties: Ties, imager: Imager, coefficients: Singles, image: Singles) -> None:
    """The channel's image for the lenslets' coefficients."""
    by_lenslet, phase, rows = ties.by_lenslet, ties.phase, ties.rows
    stride, width = by_lenslet.shape
    for mode in range(ties.modes):
        for lenslet in range(stride):
            by_lenslet[lenslet, mode] = coefficients[mode * stride + lenslet]
    phase[:] = 0
    for entry in range(len(rows)):
        phase[ties.samples[entry]] += dot(rows, entry * width, by_lenslet, ties.lenslets[entry] * width, width)
    render(imager, 0, phase, image)


@kernel
def add_whole_pupil_metric(
    ties: Ties, imager: Imager, exposure: PointData, coefficients: Singles, gradient: Singles
) -> float:
    """Adds its gradient to `gradient`."""
    render_whole_pupil(ties, imager, coefficients, exposure.image)
    by_lenslet, phase, rows = ties.by_lenslet, ties.phase, ties.rows
    stride, width = by_lenslet.shape
    value = compare(exposure, 0, imager.lanes)
    pull_back(imager, 0, exposure.image, phase)
    by_lenslet[:] = 0
    for entry in range(len(rows)):
        add_scaled(by_lenslet, ties.lenslets[entry] * width, phase[ties.samples[entry]], rows, entry * width, width)
    for mode in range(ties.modes):
        for lenslet in range(stride):
            gradient[mode * stride + lenslet] += by_lenslet[lenslet, mode]
    return value
