"""Turning functions into kernels, caching them on disk, and calling them cheaply."""

import hashlib
import logging
import pickle
import re
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import intrinsic

from .kernel_cache import KernelCache

ANY_VECTOR = numba.types.Array(numba.types.float64, 1, "A", readonly=True)
"""For `bind`: float64 with any stride."""
_Function = TypeVar("_Function", bound=Callable[..., Any])
_RELATIVE_IMPORT = re.compile(rb"^from (\.+)([\w.]+) import", re.MULTILINE)
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_NOTICE = "lecao is compiling its kernels for this processor, which takes up to a minute"
_ONCE = "; later runs start at once"
_EVERY_TIME = ". No folder is writable for them, so every run will do so; set NUMBA_CACHE_DIR to one that is"


class _Notice(event.Listener):  # type: ignore[misc]
    """Tells the user, once, why nothing seems to happen. Loading from the cache is no such event."""

    def __init__(self) -> None:
        self.kernels: set[object] = set()
        self.cached = True

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] in self.kernels:
            self.kernels.clear()
            logging.getLogger("lecao").warning(
                _NOTICE + (_ONCE if self.cached else _EVERY_TIME), extra={"notice": True}
            )

    def on_end(self, ended: Any) -> None:
        pass


_notice = _Notice()
event.register("numba:compile", _notice)


@cache
def _source(path: Path) -> tuple[bytes, list[Path]]:
    """A module's text, and the files of the package that it imports."""
    text = path.read_bytes()
    named = (
        path.parents[len(dots) - 1].joinpath(*name.decode().split(".")).with_suffix(".py")
        for dots, name in _RELATIVE_IMPORT.findall(text)
    )
    return text, [other for other in named if other.exists()]


@cache
def _digest(path: Path) -> str:
    """Of a module and all that it imports, however indirectly."""
    reached = [path]
    for one in reached:
        reached += [other for other in dict.fromkeys(_source(one)[1]) if other not in reached]
    return hashlib.sha256(b"".join(_source(one)[0] for one in reached)).hexdigest()[:8]


def kernel(function: _Function) -> _Function:
    """Compile with the GIL released, the result cached on disk, and no allocator."""
    # numba notices edits only to a kernel's own file, and unpickles an old index before it checks even that.
    # Its cache files are named after the function, so those of other sources are never opened.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename))}"
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    try:
        compiled._cache = KernelCache(function)
    except RuntimeError:
        _notice.cached = False
    _notice.kernels.add(compiled)
    return cast(_Function, compiled)


def helper(function: _Function) -> _Function:
    """A function that only kernels call."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """A small helper that kernels absorb."""
    return cast(_Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def primitive(typer: Callable[..., Any]) -> Any:
    """A function for kernels that is written in LLVM's own terms: numba's `intrinsic`, which sees constants as such."""
    return intrinsic(prefer_literal=True)(typer)


def bind(compiled: Callable[..., Any], *arguments: Any, later: tuple[Any, ...] = ()) -> Callable[..., Any]:
    """A kernel with its first arguments fixed, and the rest of the types of those in `later`.

    It skips numba's look-up of types, which for these tuples takes longer than some kernels do. Nothing checks them.
    """
    signature = tuple(
        argument if isinstance(argument, numba.types.Type) else numba.typeof(argument)
        for argument in (*arguments, *later)
    )
    return partial(entry_point(compiled, signature), *arguments)


_names: dict[object, tuple[str, bytes]] = {}
_entries: dict[str, Callable[..., Any]] = {}


def entry_point(compiled: Any, signature: tuple[Any, ...]) -> Callable[..., Any]:
    """A kernel's machine code for some types, as a function."""
    entry = compiled.compile(signature)
    if entry not in _names:
        place = compiled.__module__, compiled.__name__
        _names[entry] = f"{place}{signature}", pickle.dumps((place, signature))
        _entries[_names[entry][0]] = entry
    return cast(Callable[..., Any], entry)


def name_of_entry(function: object) -> tuple[str, bytes] | None:
    """What `entry_named` needs to find an entry point in another process; None for any other function."""
    return _names.get(function)


def entry_named(name: str, recipe: bytes) -> Callable[..., Any]:
    """At once if this process has bound it before."""
    if name not in _entries:
        (module, function), signature = pickle.loads(recipe)
        _entries[name] = entry_point(getattr(import_module(module), function), signature)
    return _entries[name]
