"""Sparse bases for the null space of a constraint matrix: the problem that the paper leaves open."""

import heapq
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from ..arrays import Ints
from ..errors import InputError

_ROUNDING = 1e-11
_PIVOT_SHARE = 0.5
_DENSE_ROW = 60
_DENSE_LIMIT = 4e7
Row = dict[int, float]
_SPARSE_PIVOT_SHARE = 1e-4
"""A smaller pivot is accepted only where it saves much fill-in."""


def null_space(constraints: Any, orthonormal: bool = False) -> sparse.csr_array:
    """A sparse matrix whose columns are a basis of {x: constraints · x = 0}. Rows may be redundant.

    By default each column belongs to one free unknown, and all columns have unit length. With `orthonormal`,
    equal unknowns share a column and sums become Haar contrasts; that suits regular constraints, and is slow
    and dense for large irregular ones.
    """
    matrix = _tidy(constraints)
    if not orthonormal:
        return _by_elimination(matrix)
    count = matrix.shape[1]
    graph = sparse.block_array([[sparse.csr_array((count, count)), matrix.T], [matrix, None]])
    groups = csgraph.connected_components(graph, directed=False)[1]
    column_groups, row_groups = (_members(part, groups.max() + 1) for part in (groups[:count], groups[count:]))
    ordered = matrix[np.concatenate(row_groups)][:, np.concatenate(column_groups)]
    ordered.sort_indices()
    blocks, known, row, column = [], dict[bytes, sparse.coo_array](), 0, 0
    for columns, rows in zip(column_groups, row_groups, strict=True):
        pointers = ordered.indptr[row : row + len(rows) + 1]
        entries = slice(pointers[0], pointers[-1])
        parts = ordered.data[entries], ordered.indices[entries] - column, pointers - pointers[0]
        # Most groups repeat: one for each mode, or for each mode and time.
        key = b"".join(part.tobytes() for part in parts)
        if key not in known:
            known[key] = _by_rotation(sparse.csr_array(parts, (len(rows), len(columns))))
        blocks.append(known[key])
        row, column = row + len(rows), column + len(columns)
    basis = sparse.csc_array(sparse.block_diag(blocks, format="csr")[np.argsort(np.concatenate(column_groups))])
    basis.sort_indices()
    return sparse.csr_array(basis[:, np.argsort(basis.indices[basis.indptr[:-1]], kind="stable")])


def _tidy(constraints: Any) -> sparse.csr_array:
    """A copy without empty rows, each row scaled to a largest entry of one."""
    matrix = sparse.csr_array(constraints, copy=True)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf" or not np.isfinite(matrix.data).all():
        raise InputError("constraints must be a 2-D matrix of finite real numbers")
    matrix = matrix.astype(float)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    matrix = matrix[np.flatnonzero(np.diff(matrix.indptr))]
    if matrix.nnz:
        matrix.data /= np.repeat(np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1]), np.diff(matrix.indptr))
    return matrix


def _members(groups: Ints, count: int) -> list[Ints]:
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups, minlength=count))[:-1])


def _by_elimination(matrix: sparse.csr_array) -> sparse.csr_array:
    count = matrix.shape[1]
    pivots = _eliminate(matrix)
    solved = {column for column, _ in pivots}
    free = [column for column in range(count) if column not in solved]
    expressions: dict[int, Row] = {column: {place: 1.0} for place, column in enumerate(free)}
    for column, row in reversed(pivots):
        expression: Row = {}
        for other, value in row.items():
            _accumulate(expression, expressions[other], value)
        expressions[column] = expression
    rows = [expressions[column] for column in range(count)]
    values = np.array([value for row in rows for value in row.values()])
    places = np.array([place for row in rows for place in row], dtype=np.int64)
    values = values / np.sqrt(np.bincount(places, values**2, len(free)))[places]
    return sparse.csr_array((values, places, np.cumsum([0, *map(len, rows)])), (count, len(free)))


def _accumulate(target: Row, source: Row, scale: float) -> None:
    for column, value in source.items():
        added = scale * value
        total = target.get(column, 0.0) + added
        if abs(total) > _ROUNDING * abs(added):
            target[column] = total
        else:
            target.pop(column, None)


def _eliminate(matrix: sparse.csr_array) -> list[tuple[int, Row]]:
    """Each pivot unknown as a sum of later ones. Short rows and rarely used unknowns go first, to limit fill."""
    columns, values, pointers = matrix.indices.tolist(), matrix.data.tolist(), matrix.indptr.tolist()
    rows = {
        number: dict(zip(columns[start:end], values[start:end], strict=True))
        for number, (start, end) in enumerate(itertools.pairwise(pointers))
    }
    users = defaultdict(set)
    for number, row in rows.items():
        for column in row:
            users[column].add(number)
    queue = [(len(row), number) for number, row in rows.items()]
    heapq.heapify(queue)
    pivots: list[tuple[int, Row]] = []
    needed: Counter[int] = Counter()  # how many earlier pivots are written in terms of each unknown
    while queue:
        length, number = heapq.heappop(queue)
        if number not in rows or len(rows[number]) != length:
            continue
        if length > _DENSE_ROW and len(rows) > 8 and len(rows) * len(users) < _DENSE_LIMIT:
            return pivots + _eliminate_densely(list(rows.values()))
        row = rows.pop(number)
        for column in row:
            users[column].discard(number)
        largest = max(map(abs, row.values()), default=0.0)
        if largest < 10 * _ROUNDING:
            continue
        column = _pivot(row, largest, lambda column: len(users[column]) + needed[column])
        pivot = row.pop(column)
        row = {other: -value / pivot for other, value in row.items()}
        pivots.append((column, row))
        needed.update(row.keys())
        for other in users.pop(column):
            changed = rows[other]
            _accumulate(changed, row, changed.pop(column))
            for touched in row:
                (users[touched].add if touched in changed else users[touched].discard)(other)
            heapq.heappush(queue, (len(changed), other))
    return pivots


def _pivot(row: Row, largest: float, uses: Callable[[int], int]) -> int:
    """A large entry is stable. A smaller one is taken only where the large one would fill in a whole block."""

    def least_used(share: float) -> int:
        return min((column for column in row if abs(row[column]) >= share * largest), key=lambda c: (uses(c), -c))

    stable = least_used(_PIVOT_SHARE)
    if uses(stable) * len(row) > 1000 and 10 * uses(sparser := least_used(_SPARSE_PIVOT_SHARE)) < uses(stable):
        return sparser
    return stable


def _eliminate_densely(rows: list[Row]) -> list[tuple[int, Row]]:
    """What has filled in goes to a rank-revealing QR."""
    columns = np.array(sorted({column for row in rows for column in row}))
    dense = np.zeros((len(rows), len(columns)))
    for line, row in zip(dense, rows, strict=True):
        line[np.searchsorted(columns, list(row))] = list(row.values())
    triangle, order = linalg.qr(dense, mode="r", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > 100 * _ROUNDING).sum())
    solved = -linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    free = columns[order[rank:]].tolist()
    return [
        (column, {other: value for other, value in zip(free, line, strict=True) if abs(value) > 1e-14})
        for column, line in zip(columns[order[:rank]].tolist(), solved.tolist(), strict=True)
    ]


def _by_rotation(matrix: sparse.csr_array) -> sparse.coo_array:
    """Start from the identity. For each row, rotate the columns that break it, two by two, until one does; drop it."""
    count = matrix.shape[1]
    basis = np.eye(count, order="F")
    spans = np.repeat(np.arange(count)[:, None], 2, axis=1)
    for row in np.argsort(np.diff(matrix.indptr), kind="stable"):
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        breach = matrix.data[entries] @ basis[matrix.indices[entries]]
        breaking = np.flatnonzero(np.abs(breach) > 100 * _ROUNDING)
        breaking = breaking[np.argsort(spans[breaking].sum(axis=1), kind="stable")]
        while len(breaking) > 1:
            # Joining the closest pair keeps every column short.
            firsts, seconds = spans[breaking[:-1]], spans[breaking[1:]]
            at = np.argmin(np.maximum(firsts[:, 1], seconds[:, 1]) - np.minimum(firsts[:, 0], seconds[:, 0]))
            pair = breaking[at : at + 2]
            (a, b), length = breach[pair], np.hypot(*breach[pair])
            spans[pair] = start, end = spans[pair].min(), spans[pair].max()
            basis[start : end + 1, pair] = basis[start : end + 1, pair] @ np.array([[b, a], [-a, b]]) / length
            breach[pair] = 0, length
            breaking = np.delete(breaking, at)
        basis[:, breaking] = 0
    basis[np.abs(basis) < 1e-14] = 0
    basis = basis[:, basis.any(axis=0)]
    return sparse.coo_array(basis * np.sign(basis[(basis != 0).argmax(axis=0), np.arange(basis.shape[1])]))
