"""Immutable, validated TOML tables whose errors give the key's path."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Self, get_args

import tomli_w
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, ValidationInfo

from ..errors import InputError
from .held import lasting
from .storage import FORMAT_VERSION, UNREADABLE, StrPath, check_version, read_text, write_text

_LIMIT_BYTES = 1 << 20
_AS_MEANT = str.maketrans({"\\": "/", "\b": "/b", "\f": "/f", "\n": "/n", "\r": "/r", "\t": "/t"})
"""TOML reads the backslash before `flat.fits` as an escape."""


def beside_file(path: Path, info: ValidationInfo) -> Path:
    """Resolve a path against the folder of the file that names it."""
    folder = (info.context or {}).get("folder", Path())
    return (folder / Path(str(path).translate(_AS_MEANT)).expanduser()).absolute()


def parse_toml(text: str) -> dict[str, Any]:
    """TOML in which a Windows path may stand between double quotes as it was copied."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(re.sub(r'"[^"\n]*"', lambda quoted: quoted[0].replace("\\", "/"), text))
        raise


File = Annotated[Path, AfterValidator(beside_file)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Pair = tuple[float, float]
Wavelength = Annotated[float, Field(gt=1e-8, lt=1e-3)]


class Table(BaseModel):
    """One table of a settings file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Document(Table):
    """A whole settings file."""

    format_version: int = FORMAT_VERSION

    @classmethod
    def load(cls, path: StrPath) -> Self:
        """Read a TOML file. Paths in it are relative to the file."""
        path = Path(path)
        try:
            settings = parse_toml(read_text(path, _LIMIT_BYTES))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path} is not valid TOML: {error}") from error
        if UNREADABLE in str(settings):
            raise InputError(f"{path} has text in an unknown code page; save it as UTF-8")
        if isinstance(settings.get("format_version"), int):
            check_version(settings["format_version"], path)
        try:
            return cls.from_dict(settings, path.parent)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any], folder: StrPath = ".") -> Self:
        """Validate nested tables. Paths in them are relative to `folder`."""
        try:
            return cls.model_validate(settings, context={"folder": Path(folder)})
        except ValidationError as error:
            # A mistyped key also shows as a missing one; the typo is the cause.
            first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
            raise InputError(_explain(cls, first)) from None

    def changed(self, changes: Mapping[str, Any], folder: StrPath = ".") -> Self:
        """A validated copy with dotted keys replaced, such as `{"sh.lenslets": 20}`. None removes a key."""
        settings = self.model_dump(exclude_unset=True, exclude_none=True)
        for key, value in changes.items():
            *tables, name = key.split(".")
            table = settings
            for part in tables:
                table = table.setdefault(part, {})
                if not isinstance(table, dict):
                    raise InputError(f"{key}: {part} is not a table")
            table.pop(name, None)
            if value is not None:
                table[name] = value
        return self.from_dict(settings, folder)

    def save(self, path: StrPath) -> None:
        """Write a TOML file that `load` reads back."""
        write_text(path, text_at(Path(path), self))


def settings_at(path: Path, document: Document, copied: bool = False) -> dict[str, Any]:
    """Its tables as plain values, with paths as a file at `path` would name them. Held files may be `copied` there."""
    settings = {**document.model_dump(exclude_unset=True, exclude_none=True), "format_version": FORMAT_VERSION}
    return _with_relative_paths(settings, path.absolute(), copied)


def text_at(path: Path, document: Document) -> str:
    """The text of its file, if that is at `path`. Held files that it names are copied beside that."""
    return tomli_w.dumps(settings_at(path, document, copied=True))


def named_paths(value: object) -> Iterator[Path]:
    """Those in a table, and in the tables and lists within it."""
    if isinstance(value, Path):
        yield value
    elif isinstance(value, Table):
        yield from named_paths([item for _, item in value])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from named_paths(item)


def flattened(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads sh.lenslets = 4 as a nested table, and "sh.lenslets" = 4 as one key. Both mean the same here."""
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _with_relative_paths(value: Any, document: Path, copied: bool) -> Any:
    if isinstance(value, dict):
        return {str(key): _with_relative_paths(item, document, copied) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_relative_paths(item, document, copied) for item in value]
    return path_in(document, value, copied) if isinstance(value, Path) else value


def path_in(document: Path, file: Path, copied: bool = True) -> str:
    """How a settings file names another file."""
    file = lasting(file, document, copied)
    try:
        return Path(os.path.relpath(file, document.absolute().parent)).as_posix()
    except ValueError:  # on another drive
        return file.absolute().as_posix()


def known_keys(annotation: Any, prefix: str = "") -> Iterator[str]:
    """Every dotted key of a table and of the tables within it."""
    if isinstance(annotation, type) and issubclass(annotation, Table):
        for name, field in annotation.model_fields.items():
            yield prefix + name
            yield from known_keys(field.annotation, f"{prefix}{name}.")
    else:
        for inner in get_args(annotation):
            yield from known_keys(inner, prefix)


def _explain(document: type[Document], problem: Mapping[str, Any]) -> str:
    key = ".".join(part for part in problem["loc"] if isinstance(part, str) and "[" not in part)
    if problem["type"] == "extra_forbidden":
        known = list(known_keys(document))
        table, _, name = key.rpartition(".")
        misplaced = [other for other in known if other.rpartition(".")[2] == name]
        siblings = [other for other in known if other.rpartition(".")[0] == table]
        nearest = misplaced or difflib.get_close_matches(key.lower(), siblings or known, n=1, cutoff=0)
        return f"unknown key {key}; the nearest valid key is {nearest[0]}"
    if problem["type"] == "missing":
        return f"{key} is missing"
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}".removeprefix(": ")
    return f"{key} = {problem['input']!r}: {problem['msg'].replace('Input', 'it', 1)}"
