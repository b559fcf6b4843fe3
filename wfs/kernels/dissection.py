"""Factoring a sparse system on a lattice by nested dissection.

The nodes are cut in two by a thin separator, again and again. Each piece is eliminated before the separators around
it, so the factor's entries for each node grow only as the logarithm of the lattice's size.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..compiled.simd import LANES, WIDEST
from ..compiled.team import ALONE
from ..coordinates import round_up
from .fronts import END, Panels, Tree, solve_fronts

_LEAF = 2 * WIDEST
"""Nodes. Cutting fewer would cost more in padding than it saves."""
_LEAST_TASK, _MOST_TASKS = 500, 12
"""Nodes of a subtree that is worth handing to another thread, and about how many such there may be."""
_LARGEST_WHOLE = 32000
"""For 16 bits, with room for rounding."""


class _Front(NamedTuple):
    own: Ints
    """Its nodes."""
    children: list["_Front"]
    size: int
    """The nodes of its whole subtree."""


class Dissection:
    """For systems whose entries lie within the symmetric `pattern`, of nodes at whole `places` [node, axis]."""

    def __init__(self, pattern: sparse.csr_array, places: Ints) -> None:
        self._places = places
        self._reaches = np.maximum.reduceat(places[pattern.indices], pattern.indptr[:-1])
        fronts, tasks, stages = _schedule(self._cut(np.arange(len(places))))
        self._order = np.concatenate([front.own for front in fronts])
        ordered, ends = self._ordered(pattern), np.cumsum([len(front.own) for front in fronts])
        numbers = {id(front): number for number, front in enumerate(fronts)}
        self._owns = [range(end - len(front.own), end) for front, end in zip(fronts, ends.tolist(), strict=True)]
        self._children = [[numbers[id(child)] for child in front.children] for front in fronts]
        self._borders: list[Ints] = []
        """[front]: the later nodes that it touches, by their rank."""
        for own, children in zip(self._owns, self._children, strict=True):
            touched = ordered.indices[ordered.indptr[own.start] : ordered.indptr[own.stop]]
            touched = np.unique(np.concatenate([touched, *(self._borders[child] for child in children)]))
            self._borders.append(touched[touched >= own.stop])
        self.places = np.empty(len(places), np.uint32)
        """[node]: among the fronts' values."""
        self.tree = Tree(*self._lay_out(), np.array(tasks), np.array(stages))

    def _ordered(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(matrix[self._order][:, self._order])

    def _cut(self, nodes: Ints) -> _Front:
        if len(nodes) <= _LEAF:
            return _Front(nodes, [], len(nodes))
        best = np.inf, 0, 0
        for axis, (places, reaches) in enumerate(zip(self._places[nodes].T, self._reaches[nodes].T, strict=True)):
            cuts = np.arange(places.min(), places.max() + 1)
            near, clear = (np.searchsorted(np.sort(one), cuts, side="right") for one in (places, reaches))
            costs = (near - clear + 1) / (clear * (len(nodes) - near) + 1e-9)
            best = min(best, (costs.min(), axis, cuts[costs.argmin()]))
        cost, axis, cut = best
        if cost > 1:
            return _Front(nodes, [], len(nodes))
        is_near = self._places[nodes, axis] <= cut
        near = nodes[is_near][np.argsort(-self._reaches[nodes[is_near], axis], kind="stable")]
        # A panel costs as much when it is not full.
        count = round_up(int(np.count_nonzero(self._reaches[near, axis] > cut)), WIDEST)
        children = [self._cut(np.sort(part)) for part in (near[count:], nodes[~is_near]) if len(part)]
        return _Front(np.sort(near[:count]), children, len(nodes))

    def _within(self, front: int, ranks: Ints) -> Ints:
        """The places of some nodes in a front."""
        own = self._owns[front]
        later = round_up(len(own), LANES) + np.searchsorted(self._borders[front], ranks)
        return np.where(ranks < own.stop, ranks - own.start, later)

    def _lay_out(self) -> tuple[Ints, Ints]:
        rows: list[list[int]] = []
        links = [np.zeros((0, 3), int)]
        start = panel = block = link = 0
        for front, (own, border) in enumerate(zip(self._owns, self._borders, strict=True)):
            count, later, first_link = round_up(len(own), LANES), round_up(len(border), LANES), link
            self.places[self._order[own.start : own.stop]] = start + np.arange(len(own))
            for child in self._children[front]:
                links.append(_runs(rows[child][1], start + self._within(front, self._borders[child])))
                link += len(links[-1])
            rows.append([start, start + count, start + count + later, panel, block, first_link, link])
            start, panel = start + count + later + LANES, panel + count // LANES
            block += count * (2 * later + count - LANES) // (2 * LANES**2)
        return np.array(rows), np.concatenate(links).astype(np.uint32)

    def factor(self, system: sparse.csr_array) -> Panels:
        """Of a positive definite system."""
        ordered = self._ordered(system)
        updates: dict[int, Floats] = {}
        parts: list[Panels] = []
        for front, (own, (start, own_end, end)) in enumerate(zip(self._owns, self.tree.fronts[:, :3], strict=True)):
            count, matrix = own_end - start, np.zeros((end - start, end - start))
            entries = slice(ordered.indptr[own.start], ordered.indptr[own.stop])
            columns = np.repeat(np.arange(len(own)), np.diff(ordered.indptr[own.start : own.stop + 1]))
            later = ordered.indices[entries] >= own.start
            matrix[self._within(front, ordered.indices[entries][later]), columns[later]] = ordered.data[entries][later]
            matrix[range(len(own), count), range(len(own), count)] = 1
            for child in self._children[front]:
                places = self._within(front, self._borders[child])
                matrix[places[:, None], places] += updates.pop(child)
            panels, lower = _eliminated(matrix[:, :count])
            border = slice(count, count + len(self._borders[front]))
            updates[front] = matrix[border, border] - lower[border] @ lower[border].T
            parts += panels
        return Panels(*(np.ascontiguousarray(np.concatenate(part)) for part in zip(*parts, strict=True)))

    def solve(self, panels: Panels, rights: Floats) -> Floats:
        """For each row of [row, node], in single precision."""
        values = np.zeros((len(rights), self.tree.fronts[-1, END] + LANES), np.float32)
        values[:, self.places] = rights
        for row in values:
            solve_fronts(ALONE, self.tree, panels, row)
        return values[:, self.places].astype(float)


def _runs(first: int, targets: Ints) -> Ints:
    """[run]: source, target and length, for sources that count up from `first`."""
    places = np.arange(len(targets))
    into_run = places - np.maximum.accumulate(places * (np.diff(targets, prepend=-2) != 1))
    starts = np.flatnonzero(into_run % LANES == 0)
    return np.column_stack([first + starts, targets[starts], np.diff(starts, append=len(targets))])


def _eliminated(columns: Floats) -> tuple[list[Panels], Floats]:
    """A front's panels, and its own columns of the Cholesky factor."""
    lower, panels = np.zeros(columns.shape), []
    for left in range(0, columns.shape[1], LANES):
        own = slice(left, left + LANES)
        reduced = columns[left:, own] - lower[left:, :left] @ lower[own, :left].T
        inverse = np.linalg.inv(np.linalg.cholesky(reduced[:LANES]))
        lower[left:, own] = reduced @ inverse.T
        pushes = -lower[own.stop :, own] @ inverse
        scales = np.abs(pushes).max(axis=0, initial=1e-20) / _LARGEST_WHOLE
        # Rounding the running sums keeps each column's sum, so a large piston does not become noise.
        wholes = np.diff(np.round(np.cumsum(pushes / scales, axis=0)), axis=0, prepend=0)
        blocks = wholes.reshape(-1, LANES, LANES).swapaxes(1, 2).astype(np.int16)
        panels.append(Panels(blocks, scales[None].astype(np.float32), (inverse.T @ inverse)[None].astype(np.float32)))
    return panels, lower


def _schedule(root: _Front) -> tuple[list[_Front], list[tuple[int, int]], list[int]]:
    """The fronts in their order, the range of them in each task, and the first task of each stage."""
    stages: dict[int, list[list[_Front]]] = {}

    def subtree(front: _Front) -> list[_Front]:
        return [*(below for child in front.children for below in subtree(child)), front]

    def place(front: _Front) -> int:
        whole = not front.children or front.size <= max(min(_LEAST_TASK, 0.6 * root.size), root.size / _MOST_TASKS)
        stage = 0 if whole else 1 + max(place(child) for child in front.children)
        stages.setdefault(stage, []).append(subtree(front) if whole else [front])
        return stage

    place(root)
    tasks = [task for stage in sorted(stages) for task in stages[stage]]
    ends = np.cumsum([len(task) for task in tasks]).tolist()
    firsts = np.cumsum([0, *(len(stages[stage]) for stage in sorted(stages))]).tolist()
    return [front for task in tasks for front in task], list(zip([0, *ends], ends, strict=False)), firsts
