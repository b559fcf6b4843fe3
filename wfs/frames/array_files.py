"""Bare arrays: NumPy's, HDF5, MATLAB's and text."""

import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..arrays import Numbers
from ..files.text_grid import read_grids
from .axes import array_stack
from .hints import Hints
from .stack import Stack, choose

_BY_MATLAB = re.compile(rb"Platform: *(PCWIN|GLNX|MAC)|written by Octave")


@contextmanager
def _without_advice() -> Iterator[None]:
    """NumPy asks for a file from Python 2 to be saved again, although it reads it well."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Reading .* required additional header parsing", UserWarning)
        yield


class _Streamed:
    """An array in NumPy's format, of which only the part that is asked for is read, if that lies together."""

    def __init__(self, file: IO[bytes]) -> None:
        major, _ = np.lib.format.read_magic(file)
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        with _without_advice():
            self.shape, self._fortran, self.dtype = read_header(file)
        self._file, self._start = file, file.tell()

    @cached_property
    def _whole(self) -> Numbers:
        self._file.seek(0)
        with _without_advice():
            return np.lib.format.read_array(self._file)

    def _block(self, where: tuple[Any, ...]) -> Numbers:
        own = self.shape[len(where) :]
        size = math.prod(own) * self.dtype.itemsize
        self._file.seek(self._start + size * int(np.ravel_multi_index(where, self.shape[: len(where)]) if where else 0))
        return np.frombuffer(self._file.read(size), self.dtype).reshape(own)

    def __getitem__(self, key: tuple[Any, ...]) -> Numbers:
        lead = next(axis for axis, part in enumerate(key) if isinstance(part, slice))
        rest = key[lead:]
        if self._fortran or any(
            isinstance(part, int) and side > 1 for part, side in zip(rest, self.shape[lead:], strict=True)
        ):
            return self._whole[key]
        if rest[0] == slice(None):
            return self._block(key[:lead])[rest]
        return np.array([self._block((*key[:lead], k))[rest[1:]].copy() for k in range(self.shape[lead])[rest[0]]])


class _Reversed:
    """An array with its axes in the opposite order."""

    def __init__(self, data: Any) -> None:
        self._data, self.shape, self.dtype = data, data.shape[::-1], data.dtype

    def __getitem__(self, key: tuple[Any, ...]) -> Numbers:
        return self._data[key[::-1]].T


@contextmanager
def npy(path: Path, hints: Hints) -> Iterator[Stack]:
    """One array, never unpickled."""
    with path.open("rb") as file:
        yield array_stack(path, _Streamed(file), hints.axes, "unknown")


@contextmanager
def npz(path: Path, hints: Hints) -> Iterator[Stack]:
    """One of an archive's arrays."""
    with zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file:
                shapes[member.removesuffix(".npy")] = _Streamed(file).shape
        with archive.open(choose(path, shapes, hints.text, hints.name) + ".npy") as file:
            yield array_stack(path, _Streamed(file), hints.axes, "unknown")


@contextmanager
def _dataset(path: Path, hints: Hints) -> Iterator[Any]:
    import h5py

    with h5py.File(path, "r") as file:
        keys: list[str] = []
        file.visit(keys.append)
        shapes = {key: file[key].shape or () for key in keys if isinstance(file[key], h5py.Dataset)}
        yield file[choose(path, shapes, hints.text, hints.name)]


@contextmanager
def hdf5(path: Path, hints: Hints) -> Iterator[Stack]:
    """One of a file's datasets."""
    with _dataset(path, hints) as data:
        colour = "TRUECOLOR" in str(data.attrs.get("IMAGE_SUBCLASS"))
        yield array_stack(path, data, hints.axes, "unknown", colour)


@contextmanager
def mat(path: Path, hints: Hints) -> Iterator[Stack]:
    """One of a file's variables. MATLAB counts frames last, but SciPy's users write them first."""
    import h5py
    from scipy import io

    if h5py.is_hdf5(path):
        with _dataset(path, hints) as data:
            yield array_stack(path, _Reversed(data), hints.axes, "last")
        return
    with path.open("rb") as file:
        order = "last" if _BY_MATLAB.search(file.read(116)) else "either"
        numeric = {key: shape for key, shape, kind in io.whosmat(file) if kind not in ("char", "cell", "struct")}
        key = choose(path, numeric, hints.text, hints.name)
        array = io.loadmat(file, variable_names=[key])[key]
    yield array_stack(path, array, hints.axes, order)


@contextmanager
def text(path: Path, hints: Hints) -> Iterator[Stack]:
    """Grids of numbers."""
    grids = read_grids(path)
    yield array_stack(path, grids, hints.axes or ("tyx" if len(grids) > 1 else ""))
