"""From what a user typed to files, in the order of the numbers in their names."""

import glob
import os
import re
from collections import defaultdict
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

from ..errors import InputError
from ..files.marks import kind_of
from ..files.settings import named_paths
from .formats import FORMATS, suffix_of
from .hints import Hints

_NUMBER = re.compile(r"([-−]*|\+)(\d+)(?:[.,p](\d+))?(e[-+]\d{1,3})?")
_RESULTS = ("estimates", "telemetry", "picture")
_RESULT_SUFFIXES = (".npz", ".fits", ".csv", ".png")


def expand(source: str) -> tuple[list[Path], str, list[str]]:
    """The files of a source, the words after its colon, and notes on what was left out."""
    notes: list[str] = []
    before, _, words = source.rpartition(":")
    for text, hints in ((source, ""), (before, words)):
        if text and (files := _files(text, notes)):
            return files, hints, notes
    raise InputError(f"no such file: {source}")


def files_of(*sources: object) -> list[Path]:
    """Every file that exists of some paths, folders and globs, and of those that some settings name."""
    files: list[Path] = []
    for source in sources:
        for path in [source] if isinstance(source, str | os.PathLike) else named_paths(source):
            with suppress(InputError):  # whoever reads it will say so
                files += [file.absolute() for file in expand(str(path))[0]]
    return files


def _without_results(paths: list[Path]) -> list[Path]:
    """Results that were saved among the frames are no frames."""
    return [path for path in paths if path.suffix.lower() not in _RESULT_SUFFIXES or kind_of(path) not in _RESULTS]


def raw_layout_of(source: str) -> str | None:
    """The size and type that follow the colon of a source of raw frames."""
    layout = Hints().with_words(expand(source)[1]).raw
    return layout.words if layout else None


def _files(text: str, notes: list[str]) -> list[Path]:
    path = Path(text)
    try:
        path = path if path.exists() else path.expanduser()
        if path.is_dir():
            return in_order(_images_in(path, notes))
        if path.is_file():
            return [path]
    except PermissionError as error:
        raise InputError(f"cannot read {text}: {error.strerror}") from error
    except (OSError, RuntimeError):  # a name that the system refuses, or nobody's home
        pass
    # Brackets are first taken for part of a name, as in "run [2]/*.tif".
    for pattern in (str(path).replace("[", "[[]"), str(path)):
        if matches := [Path(match) for match in glob.glob(pattern) if Path(match).is_file()]:  # noqa: PTH207
            return in_order(_without_results(matches) or matches)
    return []


def _images_in(folder: Path, notes: list[str]) -> list[Path]:
    by_suffix: dict[str, list[Path]] = defaultdict(list)
    for path in _without_results([path for path in folder.iterdir() if path.is_file()]):
        if suffix_of(path) in FORMATS and not path.name.startswith("."):
            by_suffix[suffix_of(path)].append(path)
    others = [len(paths) for suffix, paths in by_suffix.items() if suffix != ".txt"]
    previews = {suffix for suffix in by_suffix if FORMATS[suffix].beside_others}
    if len(others) > len(previews) or sum(others) >= len(by_suffix.get(".txt", ())):
        by_suffix.pop(".txt", None)  # notes beside the frames
    if previews and previews != set(by_suffix):
        notes.append(f"its {' and '.join(sorted(previews))} files are left out; a glob can choose them")
        by_suffix = {suffix: paths for suffix, paths in by_suffix.items() if suffix not in previews}
    if not by_suffix:
        raise InputError(f"{folder} holds no image files")
    if len({FORMATS[suffix].kind for suffix in by_suffix}) > 1:
        kinds = sorted(by_suffix)
        raise InputError(f"{folder} mixes {' and '.join(kinds)} files; choose with a glob such as '*{kinds[0]}'")
    return [path for paths in by_suffix.values() for path in paths]


def in_order(paths: list[Path]) -> list[Path]:
    """Natural order. Names that differ only in their numbers show whether a dash is a sign, and a dot a decimal."""
    alike: dict[tuple[str, ...], list[tuple[Path, list[re.Match[str]]]]] = defaultdict(list)
    for path in paths:
        text = str(path).lower()
        alike[tuple(_NUMBER.split(text)[::5])].append((path, list(_NUMBER.finditer(text))))
    keys: dict[Path, list[tuple[str, tuple[Decimal, ...]]]] = {}
    for words, members in alike.items():
        columns = [_values([numbers[k] for _, numbers in members], words[k]) for k in range(len(words) - 1)]
        for row, (path, _) in enumerate(members):
            keys[path] = list(zip(words, [*(column[row] for column in columns), ()], strict=True))
    return sorted(paths, key=lambda path: (keys[path], str(path)))


def _values(numbers: list[re.Match[str]], before: str) -> list[tuple[Decimal, ...]]:
    """Of the numbers at one place in many names, which follow the text `before`."""
    dashes = [len(number[1].strip("+")) for number in numbers]
    hyphens = 0 if before.endswith(("_", "=", "(")) else min(dashes)
    fractions = {number[3] for number in numbers if number[3]}
    longer = [fraction for fraction in fractions if len(fraction) > 1]
    # In run3.9, run3.10 the dot sets off a counter: no program would print both as decimals.
    counter = len(longer) < len(fractions) and any(f.endswith("0") for f in longer) and min(longer) >= "1"
    signs = ["-" if count > hyphens else "" for count in dashes]
    return [
        (Decimal(sign + number[2]), Decimal(number[3] or 0))
        if counter
        else (Decimal(f"{sign}{number[2]}.{number[3] or 0}{number[4] or ''}"),)
        for sign, number in zip(signs, numbers, strict=True)
    ]
