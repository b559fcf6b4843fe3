"""Solving the reduced normal equations with a factorisation made once (see `factor.py`)."""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Singles
from .simd import LANES, add_scaled, broadcast, dot, kernel, lane_sum, load, splat, store

# Python's own True and False would each make numba compile another copy.
AS_IS, TRANSPOSED = np.False_, np.True_


class Normal(NamedTuple):
    """(H + Λ)⁻¹ = K + T·S⁻¹·Tᵀ + V·C·Vᵀ. Blocks are [group, row, column, lane]."""

    curvature: Singles
    """H."""
    local: Singles
    """K."""
    spread: Singles
    """T."""
    nodes: Ints
    """[node of a lenslet × lenslet]: its place among all nodes."""
    panels: Singles
    """The banded Cholesky factor of S, eight rows at a time, with the diagonal block inverted."""
    panel_spans: Ints
    """[panel]: its start in `panels`, and its first column."""
    free_shapes: Singles
    """V: [free mode, coefficient]."""
    free_covariance: Singles
    """C."""
    by_lenslet: Singles
    by_node: Singles


def example_normal() -> Normal:
    """Empty, with the types that every one has."""
    blocks, matrix, vector = (np.zeros((0,) * axes, np.float32) for axes in (4, 2, 1))
    return Normal(
        blocks,
        blocks,
        blocks,
        np.zeros(0, np.uint32),
        vector,
        np.zeros((0, 2), np.int64),
        matrix,
        matrix,
        vector,
        vector,
    )


@kernel
def apply_blocks(
    blocks: Singles, transposed: np.bool_, scale: float, source: Singles, base: Singles, keep: float, target: Singles
) -> None:
    """target = keep·base + scale·block·source for each lenslet."""
    groups, rows, columns, _ = blocks.shape
    stride, size = groups * LANES, rows * columns * LANES
    row_step, column_step = columns * LANES, LANES
    if transposed:
        rows, columns, row_step, column_step = columns, rows, column_step, row_step
    for group in range(groups):
        for top in range(0, rows, 4):
            # Four sums hide the latency of the additions; rows past the end repeat the last one.
            start = group * size + top * row_step
            left = rows - 1 - top
            second, third, fourth = min(1, left) * row_step, min(2, left) * row_step, min(3, left) * row_step
            s0 = s1 = s2 = s3 = splat(0)
            for column in range(columns):
                value, at = load(source, column * stride + group * LANES), start + column * column_step
                s0 += load(blocks, at) * value
                s1 += load(blocks, at + second) * value
                s2 += load(blocks, at + third) * value
                s3 += load(blocks, at + fourth) * value
            sums = (s0, s1, s2, s3)
            for row in range(min(4, rows - top)):
                at = (top + row) * stride + group * LANES
                store(target, at, scale * sums[row] + (keep * load(base, at) if keep else splat(0)))


@kernel
def solve_banded(panels: Singles, spans: Ints, values: Singles) -> None:
    """Forward substitution, then its adjoint, in place."""
    for panel in range(len(spans)):
        at, top = spans[panel, 0], panel * LANES
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0)
        for column in range(spans[panel, 1], top + LANES, LANES):
            known = load(values, column)
            s0, s1 = s0 + load(panels, at) * known, s1 + load(panels, at + 8) * known
            s2, s3 = s2 + load(panels, at + 16) * known, s3 + load(panels, at + 24) * known
            s4, s5 = s4 + load(panels, at + 32) * known, s5 + load(panels, at + 40) * known
            s6, s7 = s6 + load(panels, at + 48) * known, s7 + load(panels, at + 56) * known
            at += LANES * LANES
        values[top], values[top + 1], values[top + 2] = lane_sum(s0), lane_sum(s1), lane_sum(s2)
        values[top + 3], values[top + 4], values[top + 5] = lane_sum(s3), lane_sum(s4), lane_sum(s5)
        values[top + 6], values[top + 7] = lane_sum(s6), lane_sum(s7)
    for panel in range(len(spans) - 1, -1, -1):
        at, top = spans[panel, 0], panel * LANES
        s0, s1, s2 = broadcast(values, top), broadcast(values, top + 1), broadcast(values, top + 2)
        s3, s4, s5 = broadcast(values, top + 3), broadcast(values, top + 4), broadcast(values, top + 5)
        s6, s7 = broadcast(values, top + 6), broadcast(values, top + 7)
        store(values, top, splat(0))
        for column in range(spans[panel, 1], top + LANES, LANES):
            low = load(values, column) + s0 * load(panels, at) + s1 * load(panels, at + 8)
            middle = s2 * load(panels, at + 16) + s3 * load(panels, at + 24) + s4 * load(panels, at + 32)
            high = s5 * load(panels, at + 40) + s6 * load(panels, at + 48) + s7 * load(panels, at + 56)
            store(values, column, low + middle + high)
            at += LANES * LANES


@kernel
def solve(normal: Normal, right: Singles, solution: Singles, prior_gradient: Singles) -> None:
    """solution = (H + Λ)⁻¹·right, followed by the free modes' amounts.

    Λ·solution comes from the same equation, so the prior itself is never multiplied.
    """
    by_lenslet, by_node, nodes = normal.by_lenslet, normal.by_node, normal.nodes
    free, size = normal.free_shapes.shape
    apply_blocks(normal.spread, TRANSPOSED, 1.0, right, right, 0.0, by_lenslet)
    by_node[:] = 0
    for entry in range(len(nodes)):
        by_node[nodes[entry]] += by_lenslet[entry]
    solve_banded(normal.panels, normal.panel_spans, by_node)
    for entry in range(len(nodes)):
        by_lenslet[entry] = by_node[nodes[entry]]
    apply_blocks(normal.local, AS_IS, 1.0, right, right, 0.0, solution)
    apply_blocks(normal.spread, AS_IS, 1.0, by_lenslet, solution, 1.0, solution)
    for mode in range(free):
        by_node[mode] = dot(normal.free_shapes, mode * size, right, 0, size)
    for mode in range(free):
        amount = 0.0
        for other in range(free):
            amount += normal.free_covariance[mode, other] * by_node[other]
        solution[size + mode] = amount
        add_scaled(solution, 0, amount, normal.free_shapes, mode * size, size)
    apply_blocks(normal.curvature, AS_IS, -1.0, solution, right, 1.0, prior_gradient)
