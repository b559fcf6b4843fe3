"""Images and tables from a CSV or text file, as spreadsheets and camera programs write it."""

import csv
import re
from bisect import bisect
from itertools import accumulate, pairwise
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
_LEAST_FRAME_ROWS = 4
_LABEL = re.compile(r"[^\W\d].*")
_SUMMARY = re.compile("sum|total|mean|mittel|av(era)?ge?|median|min|max|std", re.IGNORECASE)
Row = tuple[int, list[str]]


def read_grid(path: Path, numbered: bool = True) -> Floats:
    """The numbers in the file, without the text above and below them or the labels of their rows and columns.

    Unless it may be `numbered`, a first row or column that counts up is taken for data.
    """
    return np.concatenate(list(read_grids(path, numbered)))


def read_grids(path: Path, numbered: bool = True) -> Floats:
    """The same as [grid, row, column], where text or blank lines part it into grids of one size."""
    text = read_text(path, _LIMIT_BYTES).replace("\u2212", "-")
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"') and not COMMENT.match(line)
    ]
    if not lines:
        raise InputError(f"{path} holds no numbers")
    # Long headers and footers may hold most of the lines, but not most of the digits.
    digits = list(accumulate(sum(map(line.count, "0123456789")) for _, line in lines))
    middle = min(bisect(digits, digits[-1] / 2), len(lines) - 1)
    delimiter = delimiter_of(lines[middle][1])
    blocks = _numeric_blocks(path, [(number, cells_of(line, delimiter)) for number, line in lines], middle)
    cells = [cell for rows in blocks for _, row in rows for cell in row]
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if marked and len(marked) < len(cells) and all(_MAYBE_THOUSANDS.fullmatch(cell) for cell in marked):
        raise InputError(f"{path}: {marked[0]} may be a decimal or have a thousands separator; save plain numbers")
    grids = np.array([[[cell_value(path, number, cell) for cell in row] for number, row in rows] for rows in blocks])
    return _without_indices(grids) if numbered else grids


def delimiter_of(line: str) -> str | None:
    """What separates the cells of a line; None for spaces."""
    for mark in ";\t|":
        if mark in line.strip():
            return mark
    # In "1,5 2,5" the commas are decimal.
    return "," if "," in line and not re.search(r"\d +[-+]?\d", line) else None


def cells_of(line: str, delimiter: str | None) -> list[str]:
    """Without quotes, and without empty ones at the end."""
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if delimiter else line.split()
    except csv.Error:  # a quote that never ends
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_remarks(rows: list[Row], middle: int) -> list[Row]:
    """Without the last columns if no row of numbers has a number there, as with the names of actuators."""
    ends = [max((k for k, cell in enumerate(row, 1) if NUMBER.fullmatch(cell)), default=0) for _, row in rows]
    width = ends[middle]
    longer = (row[width - 1] for (_, row), end in zip(rows, ends, strict=True) if end > width)
    if width < 2 or any(map(NUMBER.fullmatch, longer)):
        return rows
    return [(number, row[:width] if end == width else row) for (number, row), end in zip(rows, ends, strict=True)]


def _numeric_blocks(path: Path, rows: list[Row], middle: int) -> list[list[Row]]:
    rows = _without_remarks(rows, middle)
    width = len(rows[middle][1])
    if not any(NUMBER.fullmatch(row[0]) for _, row in rows[middle:] if row and len(row) == width):
        rows, width = [(number, row[1:]) for number, row in rows], width - 1
    # A title is mostly words; a row of pixels with one bad cell is an error, not a title.
    data = [k for k, (_, row) in enumerate(rows) if 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in row) > width]
    if not data:
        raise InputError(f"{path} holds no grid of numbers")
    rows = rows[data[0] : _footer_start(rows, middle, data, width)]
    numeric = [rows[k - data[0]] for k in data if k - data[0] < len(rows)]
    starts = [0, *(k for k, (above, below) in enumerate(pairwise(numeric), 1) if below[0] > above[0] + 1)]
    blocks = [numeric[start:end] for start, end in pairwise([*starts, len(numeric)])]
    if len(blocks) == 1 or {len(block) for block in blocks} != {max(len(blocks[0]), _LEAST_FRAME_ROWS)}:
        blocks = [rows]
    for block in blocks:
        number, first = block[0]
        if first[0] == "" and first[1:3] in (["0", "1"], ["1", "2"]):
            block[0] = (number, ["nan", *first[1:]])  # the corner above a column of row numbers
        for number, row in block:
            if len(row) != width:
                raise InputError(f"{path}, line {number}: {len(row)} values where other lines have {width}")
    return blocks


def _footer_start(rows: list[Row], middle: int, data: list[int], width: int) -> int:
    """After the last whole row, if a word or a blank line follows it. Anything else may be a row that was cut short."""
    whole = [k for k in data if len(rows[k][1]) == width and not _SUMMARY.match(rows[k][1][0])]
    end = max(middle, *whole) + 1 if whole else len(rows)
    if end >= len(rows):
        return len(rows)
    number, row = rows[end]
    set_off = number > rows[end - 1][0] + 1 and end not in data
    worded = not row or (not NUMBER.fullmatch(row[0]) and (end not in data or bool(_LABEL.fullmatch(row[0]))))
    return end if set_off or worded else len(rows)


def cell_value(path: Path, line: int, cell: str) -> float:
    """With a decimal point or comma."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        raise InputError(f"{path}, line {line}: {cell[:40]!r} is not a plain number") from None


def _counts_up(values: Floats) -> bool:
    return len(values) > 3 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _without_indices(grids: Floats) -> Floats:
    grid = grids[0]
    if _counts_up(grid[0, 1:]) and _counts_up(grid[1:, 0]):
        return grids[:, 1:, 1:]
    if _counts_up(grid[0]):
        return grids[:, 1:]
    return grids[:, :, 1:] if _counts_up(grid[:, 0]) else grids
