"""A large matrix in as few bytes as its use allows, since memory limits its product with a vector."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Numbers, Singles
from .compiling import inlined, kernel
from .simd import LANES, Tile, aligned, load_tile, peek, store_tile, zeros
from .team import Team, job, share

BAND = 64
"""Rows that share a list of columns."""
_VECTORS = BAND // LANES
_KINDS: dict[str, Any] = {"coarse": np.int8, "fine": np.int16}


class Columns(NamedTuple):
    """The columns of one precision, band after band."""

    entries: Ints
    """[column, row of its band]."""
    scales: Singles
    numbers: Ints
    starts: Ints
    """[band], and the end."""


class Squeezed(NamedTuple):
    """Each band has 16 bits for some columns and 8 for others, and lacks the rest."""

    coarse: Columns
    fine: Columns
    row_scales: Floats
    sums: Singles


def squeeze(bands: Iterable[Floats], spreads: Floats, tolerance: float) -> dict[str, Numbers]:
    """Arrays for `squeezed`, from a matrix's rows, `BAND` at a time.

    For inputs of the RMS `spreads` [column], each output is good to `tolerance` times the norm of its row.
    """
    parts: dict[str, list[Numbers]] = {f"{kind}.{name}": [] for kind in _KINDS for name in Columns._fields[:3]}
    norms = []
    for band in bands:
        norms.append(np.linalg.norm(band.astype(float), axis=1) + 1e-100)
        unit = band / norms[-1][:, None]
        peaks = np.abs(unit).max(axis=0)
        kept = ~_affordable((unit**2).mean(axis=0) * spreads**2, tolerance**2 / 2)
        coarse = kept & _affordable(kept * (peaks * spreads / 127) ** 2 / 12, tolerance**2 / 2)
        for (kind, dtype), chosen in zip(_KINDS.items(), (coarse, kept & ~coarse), strict=True):
            scales = peaks[chosen] / np.iinfo(dtype).max
            entries = np.pad(np.round(unit[:, chosen] / scales).T, ((0, 0), (0, BAND - len(band))))
            parts[f"{kind}.entries"].append(entries.astype(dtype))
            parts[f"{kind}.scales"].append(scales.astype(np.float32))
            parts[f"{kind}.numbers"].append(np.flatnonzero(chosen).astype(np.uint32))
    starts = {f"{kind}.starts": np.cumsum([0, *map(len, parts[f"{kind}.scales"])]) for kind in _KINDS}
    return {name: np.concatenate(part) for name, part in (parts | {"row_scales": norms}).items()} | starts


def _affordable(variances: Floats, budget: float) -> Numbers:
    """The smallest, as far as their sum stays within the budget."""
    order, chosen = np.argsort(variances, kind="stable"), np.zeros(len(variances), bool)
    chosen[order] = np.cumsum(variances[order]) <= budget
    return chosen


def in_bands(matrix: Floats) -> list[Floats]:
    """As `squeeze` takes it."""
    return [matrix[top : top + BAND] for top in range(0, len(matrix), BAND)]


def squeezed(arrays: dict[str, Numbers]) -> Squeezed:
    """With room of its own to work in."""
    own = {name: aligned(array, array.dtype) for name, array in arrays.items()}
    coarse, fine = (Columns(*(own[f"{kind}.{name}"] for name in Columns._fields)) for kind in _KINDS)
    return Squeezed(coarse, fine, own["row_scales"], aligned((len(coarse.starts) - 1) * BAND))


def unsqueeze(matrix: Squeezed, columns: int) -> Floats:
    """[row, column], as `multiply` applies it."""
    dense = np.zeros((len(matrix.sums), columns), np.float32)
    for part in (matrix.coarse, matrix.fine):
        for band, own in enumerate(map(slice, part.starts[:-1], part.starts[1:])):
            dense[band * BAND : (band + 1) * BAND, part.numbers[own]] = part.entries[own].T * part.scales[own]
    return dense[: len(matrix.row_scales)] * matrix.row_scales[:, None]


@inlined
def _added(sums: Tile, columns: Columns, band: int, source: Singles) -> Tile:
    for column in range(peek(columns.starts, band), peek(columns.starts, band + 1)):
        amount = peek(source, peek(columns.numbers, column)) * peek(columns.scales, column)
        sums += load_tile(sums, columns.entries, column * BAND, LANES) * amount
    return sums


@job
def _multiply_band(band: int, member: int, matrix: Squeezed, source: Singles) -> None:
    sums = _added(_added(zeros(_VECTORS), matrix.coarse, band, source), matrix.fine, band, source)
    store_tile(matrix.sums, band * BAND, LANES, sums)


@kernel
def multiply(team: Team, matrix: Squeezed, source: Singles, target: Floats) -> bool:
    """target = matrix · source. Returns whether that is finite."""
    share(team, len(matrix.sums) // BAND, _multiply_band((matrix, source)))
    finite = True
    for row in range(len(matrix.row_scales)):
        target[row] = matrix.sums[row] * matrix.row_scales[row]
        finite &= abs(target[row]) < np.inf
    return finite
