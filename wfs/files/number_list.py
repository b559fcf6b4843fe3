"""A list of numbers in a text file, where each one's place says what it is for. So no cell is ever skipped."""

import re
from itertools import takewhile
from pathlib import Path

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from .storage import read_text
from .text_grid import COMMENT, NUMBER, Row, cell_value, cells_of, delimiter_of

_LIMIT_BYTES = 4 << 20
_MISSING = re.compile(r"#.*|n/?a|nan|null|none|err:.*|[-–?]*", re.IGNORECASE)
"""What spreadsheets and data frames write for no value."""
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_ZERO_AND_ANOTHER = re.compile(r"0,\d+[eE].*")


def read_numbers(path: Path, counted: bool = False) -> Floats:
    """One row or one column, with or without a title and labels.

    A blank line in a column is an empty cell, unless the caller knows how many numbers there must be: `counted`.
    """
    text = read_text(path, _LIMIT_BYTES).replace("\u2212", "-").rstrip()
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if not COMMENT.match(line)]
    filled = [(number, line.strip(" ")) for number, line in lines if line.strip()]
    if not any(character.isdigit() for _, line in filled for character in line):
        raise InputError(f"{path} holds no numbers")
    delimiter = _delimiter([line.strip() for _, line in filled])
    rows = [(number, [cell.strip('"') for cell in cells_of(line, delimiter)] or [""]) for number, line in filled]
    while rows and rows[-1][1] == [""]:
        rows.pop()
    above = takewhile(lambda numbered: numbered[1] == [""] or _is_title(numbered[1]), rows)
    titles = max((at + 1 for at, (_, row) in enumerate(above) if row != [""]), default=0)
    if 0 < titles < len(rows) and _lacks_its_value(rows[:titles], rows[titles][1]):
        titles -= 1
    heading, rows = rows[:titles], rows[titles:]
    if not rows:
        raise InputError(f"{path} holds no numbers")
    if heading and len(heading[-1][1]) == 2 and len(rows) > 1 and all(len(row) == 1 for _, row in rows):
        raise InputError(f"{path}, line {rows[0][0]}: a value is missing under {heading[-1][1][1]!r}")
    if not counted and len(rows) > 1 and all(len(row) == 1 for _, row in rows):
        _refuse_gaps(path, [number for number, line in lines if not line.strip()], rows, titled=bool(titles))
    return np.array([_value(path, number, cell) for number, cell in _values_of(path, rows)])


def _delimiter(lines: list[str]) -> str | None:
    """Commas are decimal if each line is one number with them, unless what stands before them counts the lines."""
    body = [line for line in lines if NUMBER.fullmatch(line.strip('"')) or not re.match(r'"?[^\W\d]', line)] or lines
    firsts = [line.partition(",")[0] for line in body]
    if all(_DECIMAL_COMMA.fullmatch(line) or re.fullmatch(r'[-+]?\d+|"[^"]*"', line) for line in body):
        two_columns = _counts(firsts) and all("," in line for line in body)
        if not (two_columns or (len(body) == 1 and _ZERO_AND_ANOTHER.fullmatch(body[0]))):
            return ";"
    return next(filter(None, map(delimiter_of, reversed(body))), None)


def _counts(cells: list[str]) -> bool:
    """Whether they are 0, 1, 2 … or 1, 2, 3 …, however written."""
    try:
        values = np.array([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return False
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _is_label(cell: str) -> bool:
    return not (NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell))


def _are_labels(cells: list[str]) -> bool:
    return _counts(cells) or all(map(_is_label, cells))


def _is_title(row: list[str]) -> bool:
    """Words alone, or the heading that a data frame gives its one column."""
    return row == ["", "0"] or (_is_label(row[-1]) and not any(NUMBER.fullmatch(cell) for cell in row))


def _lacks_its_value(titles: list[Row], first: list[str]) -> bool:
    """Whether the last title is really a label like the first row's, with an empty cell beside it."""
    *above, (_, last) = titles
    if len(last) != 1 or len(first) != 2 or not _is_label(first[0]):
        return False
    return any(len(row) == 2 for _, row in above) or last[0].rstrip("0123456789") == first[0].rstrip("0123456789")


def _refuse_gaps(path: Path, blank: list[int], rows: list[Row], titled: bool) -> None:
    numbers = [number for number, _ in rows]
    double_spaced = len(numbers) > 2 and (np.diff(numbers) == 2).all()
    if not double_spaced and (gaps := [line for line in blank if line >= numbers[0] - 1 or not titled]):
        raise InputError(f"{path}, line {gaps[0]}: an empty cell would move the values after it; write 0, or delete it")


def _values_of(path: Path, rows: list[Row]) -> list[tuple[int, str]]:
    """The cells that are values, each with its line."""
    heading = rows[0][1][1:] if len(rows) == 2 and not NUMBER.fullmatch(rows[0][1][0]) else rows[0][1]
    if len(rows) == 2 and len(heading) > 2 and _counts(heading):
        rows = [(rows[1][0], rows[1][1][len(rows[0][1]) - len(heading) :])]
    if len(rows) == 1:
        number, row = rows[0]
        return [(number, cell) for cell in row[_is_label(row[0]) :]]
    width = max(len(row) for _, row in rows)
    if width == 2 and not _are_labels([row[0] for _, row in rows]):
        rows = [(number, [*row, ""][1::-1]) for number, row in rows]
    if width > 2 or (width == 2 and not _are_labels([row[0] for _, row in rows])):
        raise InputError(
            f"{path} must hold one row or one column of numbers, not {len(rows)} by {width}; "
            "a second column may only name the rows, or count them without a gap"
        )
    return [(number, row[-1] if len(row) == width else "") for number, row in rows]


def _value(path: Path, line: int, cell: str) -> float:
    if _MISSING.fullmatch(cell):
        raise InputError(f"{path}, line {line}: a value is missing{f' ({cell})' * bool(cell)}; write 0 for none")
    return cell_value(path, line, cell)
