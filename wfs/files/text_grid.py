"""One image from a CSV or text file, as spreadsheets and camera programs write it."""

import csv
import re
from pathlib import Path

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .storage import read_text

_LIMIT_BYTES = 128 << 20
NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]|#*[,;\t]\s*[-+]?\d))")
"""A spreadsheet's error cell, such as #DIV/0!, starts no comment."""
Row = tuple[int, list[str]]


def read_grid(path: Path, numbered: bool = True) -> Floats:
    """The numbers in the file, without the titles above them or the labels of their rows and columns.

    Unless it may be `numbered`, a first row or column that counts up is taken for data.
    """
    text = read_text(path, _LIMIT_BYTES).replace("\u2212", "-")
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"') and not COMMENT.match(line)
    ]
    if not lines:
        raise InputError(f"{path} holds no numbers")
    delimiter = delimiter_of(lines[len(lines) // 2][1])
    rows = _numeric_block(path, [(number, cells_of(line, delimiter)) for number, line in lines])
    cells = [cell for _, row in rows for cell in row]
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if marked and len(marked) < len(cells) and all(_MAYBE_THOUSANDS.fullmatch(cell) for cell in marked):
        raise InputError(f"{path}: {marked[0]} may be a decimal or have a thousands separator; save plain numbers")
    grid = np.array([[cell_value(path, number, cell) for cell in row] for number, row in rows])
    return _without_indices(grid) if numbered else grid


def delimiter_of(line: str) -> str | None:
    """What separates the cells of a line; None for spaces."""
    for mark in ";\t|":
        if mark in line.strip():
            return mark
    # In "1,5 2,5" the commas are decimal.
    return "," if "," in line and not re.search(r"\d +[-+]?\d", line) else None


def cells_of(line: str, delimiter: str | None) -> list[str]:
    """Without quotes, and without empty ones at the end."""
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if delimiter else line.split()
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numeric_block(path: Path, rows: list[Row]) -> list[Row]:
    if not any(NUMBER.fullmatch(row[0]) for _, row in rows[len(rows) // 2 :]):
        rows = [(number, row[1:]) for number, row in rows]
    width = len(rows[len(rows) // 2][1])
    # A title is mostly words; a row of pixels with one bad cell is an error, not a title.
    while rows and 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in rows[0][1]) <= width:
        rows = rows[1:]
    if not rows:
        raise InputError(f"{path} holds no grid of numbers")
    number, first = rows[0]
    if first[0] == "" and first[1:3] in (["0", "1"], ["1", "2"]):
        rows[0] = (number, ["nan", *first[1:]])  # the corner above a column of row numbers
    for number, row in rows:
        if len(row) != width:
            raise InputError(f"{path}, line {number}: {len(row)} values where other lines have {width}")
    return rows


def cell_value(path: Path, line: int, cell: str) -> float:
    """With a decimal point or comma."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        raise InputError(f"{path}, line {line}: {cell!r} is not a plain number") from None


def _counts_up(values: Floats) -> bool:
    return len(values) > 3 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _without_indices(grid: Floats) -> Floats:
    if _counts_up(grid[0, 1:]) and _counts_up(grid[1:, 0]):
        return grid[1:, 1:]
    if _counts_up(grid[0]):
        return grid[1:]
    return grid[:, 1:] if _counts_up(grid[:, 0]) else grid
