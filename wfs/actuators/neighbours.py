"""Which actuators are neighbours, when only the sensor can tell."""

import numpy as np
from scipy import spatial

from ..arrays import Bools, Floats, Ints
from ..bench.mirror import NEIGHBOURLY, spacing

_DOUBTFUL_REACH = 1.7
"""Pitches, for an actuator whose place comes from the skirt of its influence."""
_RINGED = 0.75
"""Half turns: an actuator with no wider gap between its neighbours has no room for an unseen one."""


def learnt_neighbours(positions: Floats, metric: Floats, located: Bools, sure: Bools) -> tuple[Ints, Bools]:
    """Pairs [pair, 2] of the `located` actuators, and those of them that an unseen one could lie beside.

    The bumps' `metric` undoes the foreshortening of an inclined mirror.
    """
    unfolded, some = positions @ np.linalg.cholesky(metric), np.flatnonzero(located)
    pitch = spacing(unfolded[sure if sure.sum() > 2 else located])
    pairs = some[spatial.KDTree(unfolded[some]).query_pairs(_DOUBTFUL_REACH * pitch, output_type="ndarray")]
    steps = unfolded[pairs[:, 1]] - unfolded[pairs[:, 0]]
    near = np.hypot(*steps.T) <= NEIGHBOURLY * pitch
    owners, angles = pairs[near].T.ravel(), np.arctan2(*np.vstack([steps[near], -steps[near]]).T)
    open_sided = np.zeros(len(positions), bool)
    for actuator in some:
        around = np.sort(angles[owners == actuator])
        open_sided[actuator] = not len(around) or np.diff(around, append=around[0] + 2 * np.pi).max() > _RINGED * np.pi
    return pairs[near | ~sure[pairs].all(axis=1)], open_sided


def with_unseen(pairs: Ints, unseen: Bools, open_sided: Bools) -> Ints:
    """Every pair that could be neighbours: an unseen actuator could be beside any other, or in any gap."""
    possible = np.argwhere(unseen[:, None] & (unseen | open_sided))
    return np.vstack([pairs, possible[possible[:, 0] != possible[:, 1]]])
