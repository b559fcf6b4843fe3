"""The lattice that spots lie on, and each spot's place in it."""

from collections import deque

import numpy as np
from scipy import spatial

from ..arrays import Floats, Ints
from ..bench.lattice import Lattice
from ..coordinates import smooth_fit
from ..errors import UnusableFrame
from .detection import BRIGHT, TYPICAL, Detections

_LINK_REACH = 0.33
"""In pitches, from where a neighbour should be. Less than half, so that no spot has two places."""
_LEAST_SPACING, _MOST_SPACING = 0.75, 1.33
"""Of the described pitch. No defocus that keeps spots in their cells explains more."""
_NEIGHBOURS_WITHIN = 1.25
"""Of the spacing: short of a square grid's diagonal."""
_LEAST_ORDER, _LEAST_NUMBERED = 0.6, 0.6
"""The bonds' symmetry, and the share of the bright spots that link up; scattered dots reach neither."""


def number_spots(spots: Detections, lattice: Lattice) -> tuple[Detections, Ints]:
    """Walk from spot to spot, so that indices stay right however far a smooth aberration has moved the spots.

    Returns the largest connected group, with indices that are right up to a common offset.
    """
    positions = spots.positions_px
    tree, steps = spatial.KDTree(positions), lattice.steps
    distances, neighbours = tree.query(positions[:, None] + steps @ lattice.vectors_px)
    linked = distances < _LINK_REACH * lattice.pitch_px
    unvisited, largest = set(range(len(positions))), dict[tuple[int, int], int]()
    for seed in np.argsort(-linked.sum(axis=1), kind="stable"):
        if seed not in unvisited:
            continue
        unvisited.remove(seed)
        group, queue = {(0, 0): int(seed)}, deque([(0, 0)])
        while queue:
            index = queue.popleft()
            spot = group[index]
            for step, other in zip(steps[linked[spot]], neighbours[spot, linked[spot]], strict=True):
                place = (index[0] + int(step[0]), index[1] + int(step[1]))
                if other in unvisited and place not in group:
                    unvisited.remove(other)
                    group[place] = int(other)
                    queue.append(place)
        largest = max(largest, group, key=len)
    return spots.take(np.array(list(largest.values()))), np.array(list(largest))


def fit_lattice(indices: Ints, positions_px: Floats, weights: Floats) -> Lattice:
    """The lattice that best puts indices [spot, 2] at their places."""
    origin, *ends = smooth_fit(indices, positions_px, weights, 1, np.array([[0, 0], [1, 0], [0, 1]]))
    return Lattice(origin, np.array(ends) - origin)


def _bright(spots: Detections) -> Floats:
    bright = spots.positions_px[spots.flux > BRIGHT * np.quantile(spots.flux, TYPICAL)]
    if len(bright) < 4:
        raise UnusableFrame(f"only {len(bright)} spots were found, too few to show a grid")
    return bright


def spacing_px(spots: Detections) -> float:
    """The usual distance from a spot to the next."""
    bright = _bright(spots)
    return float(np.median(spatial.KDTree(bright).query(bright, k=2)[0][:, 1]))


def find_lattice(spots: Detections, pitch_px: float) -> tuple[Lattice, Detections, Ints]:
    """The square or hexagonal grid that the spots lie on, those spots, and their indices."""
    bright, spacing = _bright(spots), spacing_px(spots)
    if not _LEAST_SPACING < spacing / pitch_px < _MOST_SPACING:
        raise UnusableFrame(f"the spots are {spacing:.1f} pixels apart, but pitch_m / pixel_m is {pitch_px:.1f}")
    pairs = spatial.KDTree(bright).query_pairs(_NEIGHBOURS_WITHIN * spacing, output_type="ndarray")
    bonds = (bright[pairs[:, 1]] - bright[pairs[:, 0]]) @ [1, 1j]
    if not len(bonds := bonds[bonds != 0]):
        raise UnusableFrame("the spots lie on no grid")
    order = {fold: np.mean((bonds / np.abs(bonds)) ** fold) for fold in (4, 6)}
    fold = max(order, key=lambda fold: abs(order[fold]))
    angle = float(np.degrees(np.angle(order[fold])) / fold)
    guess = Lattice.regular(fold == 6, float(np.median(np.abs(bonds))), angle, np.zeros(2))
    spots, indices = number_spots(spots, guess)
    if (
        abs(order[fold]) < _LEAST_ORDER
        or len(indices) < _LEAST_NUMBERED * len(bright)
        or np.ptp(indices, axis=0).min() == 0
    ):
        raise UnusableFrame("the spots do not lie on a square or hexagonal grid")
    return fit_lattice(indices, spots.positions_px, spots.flux.clip(0) ** 2), spots, indices
