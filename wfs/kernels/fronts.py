"""Solving a sparse system with a multifrontal factorisation (see `dissection.py`).

A front holds the unknowns that it eliminates, then the later ones that those touch, each part padded to whole vectors,
and then one spare vector that whole runs may spill into.
Its own are eliminated a vector at a time, which makes a panel: G = −A₂₁·A₁₁⁻¹ and the pivot A₁₁⁻¹.
"""

from typing import NamedTuple

from ..arrays import Ints, Singles
from ..compiled.compiling import kernel
from ..compiled.simd import (
    LANES,
    broadcast_tile,
    if_above,
    lane_numbers,
    lane_sums,
    load,
    load_tile,
    peek,
    store,
    tile_sum,
    zeros,
)
from ..compiled.team import Team, job, share

START, OWN, END, FIRST_PANEL, FIRST_BLOCK, FIRST_LINK, END_LINK = range(7)
"""The columns of `Tree.fronts`. The first three are places among the values."""
_BLOCK = LANES * LANES


class Tree(NamedTuple):
    """What depends on the system's pattern alone."""

    fronts: Ints
    """Children come before their parent."""
    links: Ints
    """[link]: where a run starts in a child and in its parent, and its length, which is a vector at most."""
    tasks: Ints
    """[task]: its first front, and the end. Tasks of one stage do not depend on each other."""
    stages: Ints
    """Their first tasks, and the end."""


class Panels(NamedTuple):
    """The numbers. G has 16 bits, since memory limits a solve."""

    blocks: Ints
    """[block, column, row] of each G."""
    scales: Singles
    """[panel, column]."""
    pivots: Singles


@job
def _eliminate(task: int, member: int, tree: Tree, panels: Panels, first_task: int, values: Singles) -> None:
    square, links, lanes = zeros(LANES), tree.links, lane_numbers()
    for number in range(tree.tasks[first_task + task, 0], tree.tasks[first_task + task, 1]):
        front = tree.fronts[number]
        for link in range(front[FIRST_LINK], front[END_LINK]):
            source, target = peek(links, 3 * link), peek(links, 3 * link + 1)
            store(
                values,
                target,
                load(values, target) + if_above(peek(links, 3 * link + 2), lanes, load(values, source), 0),
            )
        panel, block, end = front[FIRST_PANEL], front[FIRST_BLOCK], front[END]
        for own in range(front[START], front[OWN], LANES):
            known, scales = load(values, own), load(panels.scales, panel * LANES)
            solved = load_tile(square, panels.pivots, panel * _BLOCK, LANES) * broadcast_tile(square, values, own, 1)
            store(values, own, known * scales)
            scaled = broadcast_tile(square, values, own, 1)
            store(values, own, tile_sum(solved))
            for at in range(own + LANES, end, LANES):
                pushed = tile_sum(load_tile(square, panels.blocks, block * _BLOCK, LANES) * scaled)
                store(values, at, load(values, at) + pushed)
                block += 1
            panel += 1


@job
def _substitute(task: int, member: int, tree: Tree, panels: Panels, first_task: int, values: Singles) -> None:
    links = tree.links
    for number in range(tree.tasks[first_task + task, 1] - 1, tree.tasks[first_task + task, 0] - 1, -1):
        front = tree.fronts[number]
        count, height = (front[OWN] - front[START]) // LANES, (front[END] - front[START]) // LANES
        for panel in range(count - 1, -1, -1):
            own, sums = front[START] + panel * LANES, zeros(LANES)
            block = front[FIRST_BLOCK] + panel * (2 * height - panel - 1) // 2
            for at in range(own + LANES, front[END], LANES):
                sums += load_tile(sums, panels.blocks, block * _BLOCK, LANES) * load(values, at)
                block += 1
            scales = load(panels.scales, (front[FIRST_PANEL] + panel) * LANES)
            store(values, own, load(values, own) + scales * lane_sums(sums))
        for link in range(front[FIRST_LINK], front[END_LINK]):
            store(values, peek(links, 3 * link), load(values, peek(links, 3 * link + 1)))


@kernel
def solve_fronts(team: Team, tree: Tree, panels: Panels, values: Singles) -> None:
    """In place. The right-hand side stands where each unknown is eliminated, and all else must be zero."""
    stages = tree.stages
    for stage in range(len(stages) - 1):
        share(team, stages[stage + 1] - stages[stage], _eliminate((tree, panels, stages[stage], values)))
    for stage in range(len(stages) - 2, -1, -1):
        share(team, stages[stage + 1] - stages[stage], _substitute((tree, panels, stages[stage], values)))
