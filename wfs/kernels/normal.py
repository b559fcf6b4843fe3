"""A Gauss–Newton step, from reduced normal equations that were factored once (see `model/factor.py`).

With the prior α = B·z + e + P·c, where e has the covariance R, and with Ĥ = (H⁻¹ + R)⁻¹ for each lenslet,
the step from d with the gradient g is

    u = Ĥ·(d + R·g) − g,   m = B·S⁻¹·Bᵀ·u + V·C·Vᵀ·u,   Λ·α = u − Ĥ·m,   α = m + R·Λ·α.

So Ĥ is all that differs between lenslets, and the prior's gradient comes with the solution.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Singles
from ..compiled.compiling import helper, kernel
from ..compiled.products import TALL, combine, to_lanes
from ..compiled.simd import (
    LANES,
    aligned,
    broadcast,
    lane_sum,
    load,
    load_tile,
    peek,
    splat,
    store,
    store_tile,
    tile_sum,
    zeros,
)
from ..compiled.team import Team, job, share
from ..coordinates import round_up
from .fronts import END, Panels, Tree, solve_fronts

_ROWS = 4
"""Of Ĥ, at once."""


class Network(NamedTuple):
    """What all factorisations under one prior share."""

    remainder: Singles
    """R."""
    from_nodes: Singles
    """B."""
    to_nodes: Singles
    nodes: Ints
    """[group, node of a lenslet × lane]: its place among the fronts' values."""
    tree: Tree


class Normal(NamedTuple):
    """One factorisation."""

    network: Network
    softened: Singles
    """Ĥ, from `symmetric`."""
    panels: Panels
    """Of S."""
    free_shapes: Singles
    """V [group, free mode, mode × lane]. It is tiny at lit lenslets and large at dark ones, so 16 bits do not do."""
    free_covariance: Floats
    """C."""
    freedom: float
    """How many modes the data determine."""
    tilt_stiffness: float
    """The curvature of the best lenslet's tilts."""


class Room(NamedTuple):
    """What a step writes on its way. One thread at a time may use it."""

    pulls: Singles
    """u [group, mode × lane]."""
    by_lenslet: Singles
    """[group, node × lane]."""
    sums: Singles
    """[group, (free mode or change) × lane]."""
    values: Singles
    amounts: Singles
    """[2, free mode]."""
    work: Singles
    """[member, 2, mode × lane]."""


class Aim(NamedTuple):
    """From where a step starts, and where it ends. These are states: [mode][lenslet], then the free modes' amounts."""

    start: Singles
    gradient: Singles
    weight: float
    """A factor on the gradient."""
    past: Singles
    kept: float
    """The prior is centred on this share of the past."""
    end: Singles
    prior_gradient: Singles

    @classmethod
    def plain(cls, start: Singles, gradient: Singles, end: Singles, prior_gradient: Singles) -> "Aim":
        """For a prior that is centred on zero."""
        return cls(start, gradient, 1.0, start, 0.0, end, prior_gradient)


def make_room(network: Network, free: int, members: int) -> Room:
    """For a team of `members`."""
    groups, modes, nodes = len(network.nodes), len(network.remainder) * TALL, len(network.to_nodes) * TALL
    return Room(
        aligned((groups, modes * LANES)),
        aligned((groups, nodes * LANES)),
        aligned((groups, (free + 1) * LANES)),
        aligned(int(network.tree.fronts[-1, END]) + LANES),
        aligned((2, free)),
        aligned((members, 2, modes * LANES)),
    )


def symmetric(blocks: Floats) -> Singles:
    """Symmetric matrices [lenslet, row, column] as their lower halves, [group, entry × lane]."""
    size = round_up(blocks.shape[1], _ROWS)
    places = [
        (top + row, column) for top in range(0, size, _ROWS) for column in range(top + _ROWS) for row in range(_ROWS)
    ]
    rows, columns = np.array(places).T
    padded = np.pad(blocks.astype(np.float32), ((0, 0), *2 * [(0, size - blocks.shape[1])]))
    # A block on the diagonal is met from both sides.
    halves = to_lanes(padded[:, rows, columns] * np.where(rows // _ROWS == columns // _ROWS, 0.5, 1))
    return halves.reshape(len(halves), -1)


@helper
def _times_symmetric(halves: Singles, modes: int, source: Singles, target: Singles) -> None:
    at, zero = 0, zeros(_ROWS)
    for top in range(0, modes * LANES, _ROWS * LANES):
        sums, own = zero, load_tile(zero, source, top, LANES)
        store_tile(target, top, LANES, zero)
        for column in range(0, top + _ROWS * LANES, LANES):
            entries = load_tile(zero, halves, at, LANES)
            sums += entries * load(source, column)
            store(target, column, load(target, column) + tile_sum(entries * own))
            at += _ROWS * LANES
        store_tile(target, top, LANES, load_tile(zero, target, top, LANES) + sums)


@job
def _pull(group: int, member: int, normal: Normal, room: Room, aim: Aim) -> None:
    network, pulls = normal.network, room.pulls[group]
    gradient, moved = room.work[member, 0], room.work[member, 1]
    modes, stride, first = network.remainder.shape[1], len(network.nodes) * LANES, group * LANES
    for mode in range(modes):
        store(gradient, mode * LANES, aim.weight * load(aim.gradient, mode * stride + first))
    combine(network.remainder, gradient, moved)
    for mode in range(modes):
        at = mode * stride + first
        store(moved, mode * LANES, load(moved, mode * LANES) + (load(aim.start, at) - aim.kept * load(aim.past, at)))
    _times_symmetric(normal.softened[group], modes, moved, pulls)
    for at in range(0, modes * LANES, LANES):
        store(pulls, at, load(pulls, at) - load(gradient, at))
    combine(network.to_nodes, pulls, room.by_lenslet[group])
    for free in range(normal.free_shapes.shape[1]):
        shape, total = normal.free_shapes[group, free], splat(0)
        for at in range(0, modes * LANES, LANES):
            total += load(shape, at) * load(pulls, at)
        store(room.sums[group], free * LANES, total)


@job
def _settle(group: int, member: int, normal: Normal, room: Room, aim: Aim) -> None:
    network, pulls, by_lenslet = normal.network, room.pulls[group], room.by_lenslet[group]
    mean, spare, shapes, nodes = (
        room.work[member, 0],
        room.work[member, 1],
        normal.free_shapes[group],
        network.nodes[group],
    )
    modes, stride, first = network.remainder.shape[1], len(network.nodes) * LANES, group * LANES
    for entry in range(len(nodes)):
        by_lenslet[entry] = peek(room.values, nodes[entry])
    combine(network.from_nodes, by_lenslet, mean)
    for at in range(0, modes * LANES, LANES):
        total = splat(0)
        for free in range(len(shapes)):
            total += broadcast(room.amounts, free) * load(shapes, free * modes * LANES + at)
        store(mean, at, load(mean, at) + total)
    _times_symmetric(normal.softened[group], modes, mean, spare)
    for at in range(0, modes * LANES, LANES):
        store(pulls, at, load(pulls, at) - load(spare, at))
    combine(network.remainder, pulls, spare)
    change = splat(0)
    for mode in range(modes):
        at, prior_gradient = mode * stride + first, load(pulls, mode * LANES)
        end = aim.kept * load(aim.past, at) + load(mean, mode * LANES) + load(spare, mode * LANES)
        # At the end, the quadratic model's gradient is −Λ·α.
        change += (aim.weight * load(aim.gradient, at) - prior_gradient) * (end - load(aim.start, at))
        store(aim.end, at, end)
        store(aim.prior_gradient, at, prior_gradient)
    store(room.sums[group], len(shapes) * LANES, change)


@helper
def _summed(sums: Singles, column: int) -> float:
    total = splat(0)
    for group in range(len(sums)):
        total += load(sums, group * sums.shape[1] + column * LANES)
    return lane_sum(total)


@kernel
def gauss_newton(team: Team, room: Room, aim: Aim, normal: Normal) -> float:
    """One step, which may end where it started. Returns the change in the data's metric that the quadratic predicts."""
    network, values, free = normal.network, room.values, len(normal.free_covariance)
    groups = len(network.nodes)
    share(team, groups, _pull((normal, room, aim)))
    values[:] = 0
    for group in range(groups):
        nodes, by_lenslet = network.nodes[group], room.by_lenslet[group]
        for entry in range(len(nodes)):
            values[nodes[entry]] += by_lenslet[entry]
    solve_fronts(team, network.tree, normal.panels, values)
    for mode in range(free):
        room.amounts[1, mode] = _summed(room.sums, mode)
    for mode in range(free):
        amount, at = 0.0, groups * LANES * network.remainder.shape[1] + mode
        for other in range(free):
            amount += normal.free_covariance[mode, other] * room.amounts[1, other]
        room.amounts[0, mode], aim.end[at] = amount, aim.kept * aim.past[at] + amount
    share(team, groups, _settle((normal, room, aim)))
    return _summed(room.sums, free) / 2
