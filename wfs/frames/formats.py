"""Which reader a file needs. Each imports its library only when it is used."""

import re
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from .array_files import hdf5, mat, npy, npz, text
from .fits_files import fits_images
from .headerless import raw, ser
from .hints import Hints
from .netpbm import netpbm
from .pictures import picture
from .stack import Reader
from .tiff import tiff
from .video import video


class Format(NamedTuple):
    """One family of files."""

    kind: str
    """A folder may mix the formats of one kind."""
    reader: Reader
    suffixes: str
    signature: bytes = b"(?!)"
    named: bool = False
    """Whether a file may hold several arrays by name."""
    beside_others: bool = False
    """Whether programs save it as a preview or a dump beside the frames proper."""


_TEXT = Format("text", text, ".csv .tsv .txt .dat .asc")
_RAW = Format("raw", raw, ".raw .bin", beside_others=True)
_ALL = (
    Format("FITS", fits_images, ".fits .fit .fts .fz", rb"SIMPLE|\x1f\x8b", named=True),
    Format("TIFF", tiff, ".tif .tiff .btf", rb"II[*+]\0|MM\0[*+]"),
    Format("picture", picture, ".png .apng .bmp", rb"\x89PNG|BM....\0\0\0\0"),
    Format("picture", netpbm, ".pgm .ppm .pbm .pnm .pam", rb"P[1-7]\s+[#\dA-Z][^,;]{6}"),
    Format("JPEG", picture, ".jpg .jpeg .jp2", rb"\xff\xd8\xff", beside_others=True),
    Format("web", picture, ".gif .webp", rb"GIF8[79]a|RIFF....WEBP", beside_others=True),
    Format("SER", ser, ".ser", rb"LUCAM-RECORDER", beside_others=True),
    Format("video", video, ".avi .mkv .mp4 .mov", rb"RIFF....AVI ", beside_others=True),
    Format("HDF5", hdf5, ".h5 .hdf5 .hdf .nxs", rb"\x89HDF", named=True),
    Format("npy", npy, ".npy", rb"\x93NUMPY"),
    Format("npz", npz, ".npz", rb"PK\x03\x04", named=True),
    Format("MATLAB", mat, ".mat", rb"MATLAB", named=True),
    _TEXT,
    _RAW,
)
FORMATS = {suffix: known for known in _ALL for suffix in known.suffixes.split()}


def suffix_of(path: Path) -> str:
    """In lower case, and before any .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def reader_for(path: Path, hints: Hints) -> Reader:
    """The reader for what the file holds; its ending decides where its first bytes do not."""
    with path.open("rb") as file:
        start = file.read(32)
    if not start:
        raise InputError(f"{path} is empty")
    found = FORMATS.get(suffix_of(path))
    if path.suffix.lower() == ".gz" and found and found.reader is not fits_images:
        raise InputError(f"{path} must be unpacked first; only FITS is read from gzip")
    # Raw pixels may begin like anything.
    if hints.raw and (found in (None, _RAW) or suffix_of(path) == ".dat"):
        found = _RAW
    elif not (found and found.reader is mat and start.startswith(b"\x89HDF")):
        found = next((known for known in _ALL if re.match(known.signature, start, re.DOTALL)), found)
    if found is None:
        raise InputError(
            f"{path} is not in a format that lecao reads ({', '.join(sorted(FORMATS))}); "
            f"for raw frames add their size and type, as in {path.name}:640x480,uint16"
        )
    if hints.name and not found.named and found is not _RAW:
        raise InputError(f"{path} has no arrays by name, and :{hints.name} is nothing else that lecao knows")
    return found.reader
