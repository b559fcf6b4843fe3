"""The compiled part of the predictor. The mode is the last index throughout, so its loops vectorise."""

import math
from typing import NamedTuple

import numpy as np

from ...wfs.arrays import Floats, Singles
from ...wfs.compiled.compiling import helper, kernel
from ...wfs.compiled.simd import aligned

LAGS = 1, 2, 3, 4, 5, 6, 8, 10
"""Past values, which can hold about three lines."""
MEAN_RATES = 0.12, 0.03
"""Running means, for modes that need a long memory against noise."""
TERMS = len(LAGS) + len(MEAN_RATES)
SMOOTHING = (*(0.4 * 0.6**lag for lag in LAGS), *(0.0 for _ in MEAN_RATES))
FORGETTING = 0.998
CAUTION = 0.01
"""Each fit assumes this much more noise, as a share of the change between frames, since the mirror is not its model."""
PRIOR_FRAMES = 4.0
"""As many frames speak for a mild smoothing, until the data outvote them."""
RUN = 32
"""Modes that are refitted together."""
REFITTED_EVERY = 16
"""Frames."""
_SIDE = TERMS + 1


class Filters(NamedTuple):
    """The modes are padded to whole runs."""

    past: Singles
    """[the values or a running mean, row, mode]. The rows are a ring."""
    products: Floats
    """[entry, mode]: the lower half of the sums of products of the terms and the target."""
    weights: Singles
    """[term, mode]."""
    sample: Floats
    """[term or target, mode]; scratch, like `work`."""
    work: Floats


def make_filters(modes: int, rows: int) -> Filters:
    """That smooth mildly, with a memory of so many `rows` of values."""
    runs = -(-modes // RUN)
    return Filters(
        aligned((1 + len(MEAN_RATES), rows, runs * RUN)),
        aligned((_SIDE * (_SIDE + 1) // 2, runs * RUN), float),
        np.repeat(np.array(SMOOTHING, np.float32)[:, None], runs * RUN, axis=1),
        aligned((_SIDE, runs * RUN), float),
        aligned((_SIDE, _SIDE, RUN), float),
    )


@helper
def _source(row: int, term: int) -> tuple[int, int]:
    """Where in the past that is which a term sets against the value in a row."""
    return (0, row - LAGS[term]) if term < len(LAGS) else (1 + term - len(LAGS), row)


@kernel
def advance(filters: Filters, row: int, value: Floats, ahead: Floats) -> None:
    """Put `value` in a row, and predict from it."""
    newest = filters.past[0, row]
    for mode in range(len(value)):
        newest[mode] = ahead[mode] = value[mode]
    for mean in range(len(MEAN_RATES)):
        old, new, rate = filters.past[1 + mean, row - 1], filters.past[1 + mean, row], np.float32(MEAN_RATES[mean])
        for mode in range(len(value)):
            new[mode] = old[mode] + rate * (newest[mode] - old[mode])
    for term in range(TERMS):
        source, weights = filters.past[_source(row, term)], filters.weights[term]
        for mode in range(len(value)):
            ahead[mode] += weights[mode] * (source[mode] - newest[mode])


@helper
def _refit(filters: Filters, run: int, frames: float) -> None:
    """By symmetric elimination, whose last row carries the right-hand side."""
    products, work, scratch, ridge = (
        filters.products[:, run * RUN :],
        filters.work,
        filters.sample[0],
        PRIOR_FRAMES / frames**1.5,
    )
    for row in range(_SIDE):
        for column in range(row + 1):
            # White noise has these products, since all terms share the newest value's.
            added = CAUTION + (CAUTION + ridge) * (row == column) + ridge * SMOOTHING[column % TERMS] * (row == TERMS)
            for mode in range(RUN):
                entry = products[row * (row + 1) // 2 + column, mode]
                work[row, column, mode] = entry + added * (products[0, mode] + 1e-30)
    for pivot in range(TERMS):
        for mode in range(RUN):
            scratch[mode] = 1 / work[pivot, pivot, mode]
        for row in range(pivot + 1, _SIDE):
            for mode in range(RUN):
                work[pivot, row, mode] = work[row, pivot, mode] * scratch[mode]
            for column in range(pivot + 1, row + 1):
                target, factor, source = work[row, column], work[pivot, row], work[column, pivot]
                for mode in range(RUN):
                    target[mode] -= factor[mode] * source[mode]
    for term in range(TERMS - 1, -1, -1):
        solved = work[term, TERMS]
        for later in range(term + 1, TERMS):
            factor, known = work[term, later], work[later, TERMS]
            for mode in range(RUN):
                solved[mode] -= factor[mode] * known[mode]
        for mode in range(RUN):
            filters.weights[term, run * RUN + mode] = solved[mode]


@kernel
def learn(filters: Filters, row: int, delay: float, turn: int, frames: float) -> None:
    """Add the sample that ends in a row, and refit the runs whose turn it is. The sums rest on so many `frames`.

    A sample has the terms of `delay` frames before, and how the value has changed since.
    """
    whole, values, sample = math.ceil(delay), filters.past[0], filters.sample
    early, then = whole - delay, (row - whole) % len(values)
    base, newest, older, target = values[then], values[row], values[row - 1], sample[TERMS]
    for term in range(TERMS):
        source, own = filters.past[_source(then, term)], sample[term]
        for mode in range(len(base)):
            own[mode] = source[mode] - base[mode]
    for mode in range(len(base)):
        target[mode] = newest[mode] + early * (older[mode] - newest[mode]) - base[mode]
    for first in range(_SIDE):
        for second in range(first + 1):
            sums, one, other = filters.products[first * (first + 1) // 2 + second], sample[first], sample[second]
            for mode in range(len(base)):
                sums[mode] = FORGETTING * sums[mode] + one[mode] * other[mode]
    for run in range(turn % REFITTED_EVERY, len(base) // RUN, REFITTED_EVERY):
        _refit(filters, run, frames)
