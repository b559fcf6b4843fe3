"""One reader for each file format. Each imports its library only when it is used."""

import gzip
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..arrays import Numbers
from ..errors import InputError
from .text_grid import read_grid

MAX_FRAME_PIXELS = 8192 * 8192
Shape = tuple[int, ...]


class Stack(NamedTuple):
    """The frames of one open file, read by number."""

    count: int  # type: ignore[assignment]
    frame: Callable[[int], Any]
    section: str = ""
    """Where the image lies within each frame, as a FITS file's DATASEC says it."""
    cards: Sequence[Any] = ()
    """Of a FITS file's headers."""


Reader = Callable[[Path, str | None], AbstractContextManager[Stack]]


def _is_image(shape: Shape) -> bool:
    return sum(side > 1 for side in shape) >= 2


def _is_colour(shape: Shape) -> bool:
    return len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4


def _grey(path: Path, image: Numbers) -> Numbers:
    if not (np.array_equal(image[..., 0], image[..., 1]) and np.array_equal(image[..., 0], image[..., 2])):
        raise InputError(f"{path} is in colour, so its values are not pixel counts; save it as grey")
    return image[..., 0]


def _frame_axes(path: Path, shape: Shape, dtype: Any) -> tuple[Shape, Shape]:
    """Split a shape into the axes that count frames and those of one frame."""
    if np.dtype(dtype).kind not in "uifb":
        raise InputError(f"{path} holds {np.dtype(dtype).name} values; frames must be real numbers")
    if not _is_image(shape) or 0 in shape:
        raise InputError(f"{path} holds an array of shape {shape}, which is not an image")
    own = 3 if _is_colour(shape) or shape[-1] == 1 else 2
    if np.prod(shape[-own:][:2], dtype=float) > MAX_FRAME_PIXELS:
        raise InputError(f"{path} has frames of shape {shape[-own:]}; the limit is 8192 × 8192 pixels")
    return shape[:-own], shape[-own:]


def _plane(path: Path, frame: Numbers) -> Numbers:
    if frame.ndim == 2:
        return frame
    return frame[..., 0] if frame.shape[-1] == 1 else _grey(path, frame)


def _stack(path: Path, shape: Shape, dtype: Any, data: Any) -> Stack:
    """The frames of anything that can be indexed like an array."""
    lead, _ = _frame_axes(path, shape, dtype)

    def frame(index: int) -> Numbers:
        where = tuple(int(part) for part in np.unravel_index(index, lead)) if lead else ()
        return _plane(path, np.asarray(data[(*where, slice(None))]))

    return Stack(int(np.prod(lead)), frame)


def _choose(path: Path, shapes: Mapping[str, Shape], name: str | None) -> str:
    images = [key for key, shape in shapes.items() if _is_image(shape)]
    if name is None and "frames" in images:
        return "frames"
    if name is None and len(images) == 1:
        return images[0]
    if name is not None and name.lstrip("/") in images:
        return name.lstrip("/")
    if not images:
        raise InputError(f"{path} holds no image")
    problem = "holds several images" if name is None else f"has no image named {name}"
    raise InputError(f"{path} {problem}; choose one of {', '.join(images[:8])}, as in {path.name}:{images[0]}")


@contextmanager
def _fits(path: Path, name: str | None) -> Iterator[Stack]:
    from astropy.io import fits

    with ExitStack() as held:
        file: IO[bytes] = held.enter_context(path.open("rb"))
        if file.read(2) == b"\x1f\x8b":
            # Each seek in a gzip stream starts again from its beginning.
            unpacked = held.enter_context(tempfile.NamedTemporaryFile())
            with gzip.open(path) as packed:
                shutil.copyfileobj(packed, unpacked)
            unpacked.flush()
            file = held.enter_context(Path(unpacked.name).open("rb"))
        file.seek(0)
        with warnings.catch_warnings(action="ignore"):
            options = {"memmap": False, "ignore_missing_end": True, "ignore_missing_simple": True}
            units = held.enter_context(fits.open(file, **options))
            images = {str(number): unit for number, unit in enumerate(units) if unit.is_image and _is_image(unit.shape)}
        named = {unit.name: unit for unit in images.values() if unit.name}
        if name is None and images and len({unit.shape for unit in images.values()}) == 1 and _numbered(named):
            chosen = list(images.values())
        elif name in images:
            chosen = [images[name]]
        else:
            choices = named if len(named) == len(images) else images
            wanted = name.upper() if name else "SCI" if "SCI" in choices else None
            chosen = [choices[_choose(path, {key: unit.shape for key, unit in choices.items()}, wanted)]]
        stacks = [_stack(path, unit.shape, float, unit.section) for unit in chosen]
        each = stacks[0].count
        section = ""
        with suppress(fits.VerifyError):
            section = str(chosen[0].header.get("DATASEC", ""))
        cards = [*(() if chosen[0] is units[0] else units[0].header.cards), *chosen[0].header.cards]
        yield Stack(each * len(stacks), lambda index: stacks[index // each].frame(index % each), section, cards)


def _numbered(names: Mapping[str, Any]) -> bool:
    """Whether extensions are one series (FRAME1, FRAME2) and not different things (SCI, ERR)."""
    return len({name.rstrip("0123456789") for name in names} - {"PRIMARY"}) <= 1


def _array_stream(path: Path, file: IO[bytes]) -> Stack:
    shape, fortran, dtype = _array_header(file)
    lead, own = _frame_axes(path, shape, dtype)
    start, size = file.tell(), int(np.prod(own)) * dtype.itemsize
    if fortran:
        file.seek(0)
        return _stack(path, shape, dtype, np.lib.format.read_array(file))

    def frame(index: int) -> Numbers:
        file.seek(start + index * size)
        return _plane(path, np.frombuffer(file.read(size), dtype).reshape(own))

    return Stack(int(np.prod(lead)), frame)


def _array_header(file: IO[bytes]) -> tuple[Shape, bool, np.dtype[Any]]:
    major, _ = np.lib.format.read_magic(file)
    return (np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0)(file)


@contextmanager
def _npy(path: Path, name: str | None) -> Iterator[Stack]:
    with path.open("rb") as file:
        yield _array_stream(path, file)


@contextmanager
def _npz(path: Path, name: str | None) -> Iterator[Stack]:
    with zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in archive.namelist():
            with archive.open(member) as file:
                shapes[member.removesuffix(".npy")] = _array_header(file)[0]
        with archive.open(_choose(path, shapes, name) + ".npy") as file:
            yield _array_stream(path, file)


@contextmanager
def _hdf5(path: Path, name: str | None) -> Iterator[Stack]:
    import h5py

    with h5py.File(path, "r") as file:
        keys: list[str] = []
        file.visit(keys.append)
        shapes = {key: file[key].shape or () for key in keys if isinstance(file[key], h5py.Dataset)}
        data = file[_choose(path, shapes, name)]
        yield _stack(path, data.shape, data.dtype, data)


@contextmanager
def _mat(path: Path, name: str | None) -> Iterator[Stack]:
    import h5py
    from scipy import io

    if h5py.is_hdf5(path):
        # Version 7.3 stores MATLAB's (row, column, frame) with the axes reversed.
        with _hdf5(path, name) as stack:
            yield Stack(stack.count, lambda index: stack.frame(index).T)
        return
    key = _choose(path, {key: shape for key, shape, _ in io.whosmat(path)}, name)
    data = io.loadmat(path, variable_names=[key])[key]
    # MATLAB counts frames last and SciPy's users first; the two sides of a frame are the more alike.
    if data.ndim == 3 and abs(np.log(data.shape[0] / data.shape[1])) <= abs(np.log(data.shape[2] / data.shape[1])):
        data = np.moveaxis(data, -1, 0)
    yield _stack(path, data.shape, data.dtype, data)


@contextmanager
def _tiff(path: Path, name: str | None) -> Iterator[Stack]:
    import tifffile

    with tifffile.TiffFile(path) as file:
        first = file.pages.first
        lead, _ = _frame_axes(path, first.shape, first.dtype)
        if len(file.pages) == 1 and file.series[0].shape != first.shape and file.series[0].dataoffset:
            cube = tifffile.memmap(path, mode="r")  # ImageJ writes one page's header for a whole large stack
            yield _stack(path, cube.shape, cube.dtype, cube)
            return
        each = int(np.prod(lead))

        def frame(index: int) -> Numbers:
            page = file.pages[index // each].asarray()
            return _stack(path, page.shape, page.dtype, page).frame(index % each)

        yield Stack(len(file.pages) * each, frame)


@contextmanager
def _picture(path: Path, name: str | None) -> Iterator[Stack]:
    from PIL import Image

    with Image.open(path) as picture:
        _frame_axes(path, picture.size, float)
        if picture.mode.startswith("RGB") and ";16" in str(picture.tile[0].args):
            raise InputError(f"{path} is 16-bit colour, of which only 8 bits can be read; save it as 16-bit grey")
        data = np.asarray(picture.convert("RGB") if picture.mode in ("P", "PA", "LA") else picture)
    yield _stack(path, data.shape, data.dtype, data)


@contextmanager
def _text(path: Path, name: str | None) -> Iterator[Stack]:
    data = read_grid(path)
    yield _stack(path, data.shape, data.dtype, data)


READERS: dict[str, Reader] = {
    **dict.fromkeys((".fits", ".fit", ".fts", ".fz"), _fits),
    **dict.fromkeys((".tif", ".tiff"), _tiff),
    **dict.fromkeys((".png", ".bmp", ".pgm"), _picture),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), _hdf5),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".asc"), _text),
    ".npy": _npy,
    ".npz": _npz,
    ".mat": _mat,
}
_SIGNATURES: dict[bytes, Reader] = {
    b"SIMPLE": _fits,
    b"\x1f\x8b": _fits,
    b"\x93NUMPY": _npy,
    b"PK\x03\x04": _npz,
    b"MATLAB": _mat,
    b"II*\0": _tiff,
    b"MM\0*": _tiff,
    b"\x89PNG": _picture,
}


def reader_for(path: Path) -> Reader:
    """The reader for what the file holds; its ending decides where its first bytes do not."""
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise InputError(f"{path} is empty")
    reader = next((reader for mark, reader in _SIGNATURES.items() if start.startswith(mark)), None)
    reader = reader or READERS.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"{path} is not in a format that lecao reads ({', '.join(sorted(READERS))})")
    return reader
