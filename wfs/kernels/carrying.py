"""What a loop's fit starts from: the last wavefront carried on by the wind, and the mirror's shape."""

from typing import NamedTuple

from ..arrays import Floats, Ints, Singles
from ..compiled.compiling import kernel
from ..compiled.products import TALL, combine
from ..compiled.simd import LANES, add_scaled, broadcast, load, load_tile, peek, store, store_tile, zeros
from ..compiled.team import Team, job, share


class Neighbours(NamedTuple):
    """Where each group finds its neighbours at each step. Lenslets in a row have theirs in a row, so runs are few."""

    firsts: Ints
    """[group × step]: its first run, and the end."""
    shifts: Ints
    """[run]: from its lenslets to their neighbours."""
    masks: Singles
    """[run, lane]."""
    missing: Singles
    """[group × step, lane]: one where there is no neighbour."""
    rises: Singles
    """[step, tip or tilt]: the piston of a lenslet's own plane at that neighbour."""
    room: Singles
    """[member, 3, mode × lane]."""


class Wind(NamedTuple):
    """What each neighbour's modes add to a lenslet's in one frame."""

    matrices: Singles
    """[step], as `combine` reads them."""
    upwind: Ints
    """[step]: whether it adds anything."""


@kernel
def blend_wind(table: Singles, wind: Wind, x: int, y: int, right: float, down: float) -> None:
    """Interpolate in `table` [y, x, step, entry]. Each step has whole vectors of entries."""
    for step in range(len(wind.upwind)):
        matrix = wind.matrices[step]
        for at in range(0, matrix.size, LANES):
            upper = (1 - right) * load(table[y, x, step], at) + right * load(table[y, x + 1, step], at)
            lower = (1 - right) * load(table[y + 1, x, step], at) + right * load(table[y + 1, x + 1, step], at)
            store(matrix, at, (1 - down) * upper + down * lower)
        wind.upwind[step] = matrix[0, 0, 0] != 0


@job
def _carry_group(group: int, member: int, near: Neighbours, wind: Wind, source: Singles, target: Singles) -> None:
    theirs, part, total = near.room[member, 0], near.room[member, 1], near.room[member, 2]
    steps, modes = len(wind.upwind), wind.matrices.shape[2]
    stride, first = len(near.missing) // steps * LANES, group * LANES
    total[:] = 0
    for step in range(steps):
        if not wind.upwind[step]:
            continue
        theirs[:] = 0
        # Beyond the edge, a lenslet's own plane stands in for its neighbour; its curves would grow without bound.
        missing = load(near.missing, (group * steps + step) * LANES)
        tip, tilt = missing * load(source, stride + first), missing * load(source, 2 * stride + first)
        store(theirs, 0, missing * load(source, first) + near.rises[step, 0] * tip + near.rises[step, 1] * tilt)
        store(theirs, LANES, tip)
        store(theirs, 2 * LANES, tilt)
        for run in range(near.firsts[group * steps + step], near.firsts[group * steps + step + 1]):
            mask, start = load(near.masks, run * LANES), first + near.shifts[run]
            for mode in range(modes):
                store(theirs, mode * LANES, load(theirs, mode * LANES) + mask * load(source, start + mode * stride))
        combine(wind.matrices[step], theirs, part)
        add_scaled(total, 0, 1.0, part, 0, modes * LANES)
    for mode in range(modes):
        store(target, mode * stride + first, load(total, mode * LANES))


@kernel
def carry(team: Team, near: Neighbours, wind: Wind, margined: Singles, source: Singles, target: Singles) -> None:
    """Move a state's coefficients one frame on. `margined` is room for a state with a vector of zeros at each end."""
    for at in range(0, len(source), LANES):
        store(margined, LANES + at, load(source, at))
        store(target, at, load(source, at))
    share(team, len(near.missing) // len(wind.upwind), _carry_group((near, wind, margined[LANES:], target)))


@kernel
def blend(state: Singles, other: Singles, own_share: float) -> None:
    """Keep only that share of how `state` differs from `other`."""
    for at in range(0, len(state), LANES):
        store(state, at, load(other, at) + own_share * (load(state, at) - load(other, at)))


class Actuation(NamedTuple):
    """From the actuators that reach each lenslet to its modes."""

    near: Ints
    """[group, place × lane]: the actuator."""
    blocks: Ints
    """[group, block of modes, place, mode of the block, lane], in 16 bits."""
    scales: Singles
    """[mode]."""
    room: Singles
    """[member, place or mode × lane]."""


@job
def _actuate_group(group: int, member: int, mirror: Actuation, surface: Floats, target: Singles) -> None:
    near, blocks, heights = mirror.near[group], mirror.blocks[group], mirror.room[member]
    places, stride = blocks.shape[1], len(mirror.near) * LANES
    for entry in range(len(near)):
        heights[entry] = peek(surface, near[entry])
    for block in range(len(blocks)):
        sums = zeros(TALL)
        for place in range(places):
            at = (block * places + place) * TALL * LANES
            sums += load_tile(sums, blocks, at, LANES) * load(heights, place * LANES)
        store_tile(heights, len(near), LANES, sums)
        for mode in range(block * TALL, min((block + 1) * TALL, len(mirror.scales))):
            amount = load(heights, len(near) + mode % TALL * LANES) * broadcast(mirror.scales, mode)
            store(target, mode * stride + group * LANES, amount)


@kernel
def actuate(team: Team, mirror: Actuation, target: Singles, surface: Floats) -> None:
    """The coefficients that a surface [actuator] makes."""
    share(team, len(mirror.near), _actuate_group((mirror, surface, target)))
