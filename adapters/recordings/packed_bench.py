"""A bench together with the files that it names, as a recording carries them."""

import json
import re
import shutil
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...wfs import Bench, FileWarning, Frames, InputError
from ...wfs.bench.description import Detector
from ...wfs.bench.raw_frames import reading_like
from ...wfs.files.held import held_folder
from ...wfs.files.settings import Table
from ...wfs.files.storage import FORMAT_VERSION
from ...wfs.frames.fits_files import EXPOSURES

_PLAIN_NAME = re.compile(r"[a-z]\w*\.\w+(\.\w+)*", re.ASCII)
_CHUNK_BYTES = 1 << 20


def _named_files(bench: Bench) -> Iterator[tuple[str, Any, str, Path]]:
    for table_name, table in bench:
        for key, value in table if isinstance(table, Table) else ():
            if isinstance(value, Path):
                yield table_name, table, key, value


def _packed(table: Any, source: Path, stem: Path) -> Path:
    """One file that stands for a source. Of darks, flats and references only the mean and the count are ever used."""
    averaged = isinstance(table, Detector) and stem.suffix in (".dark", ".flat", ".reference")
    if source.is_file() and not averaged:
        suffixes = "".join(re.findall(r"\.\w+", "".join(source.suffixes[-2:]), re.ASCII))
        return Path(shutil.copyfile(source, f"{stem}{suffixes}"))
    from astropy.io import fits

    header = fits.Header({"LECAOFMT": FORMAT_VERSION})
    if averaged:
        frames = table.frames_in(source)
        images, header[EXPOSURES] = frames.mean(), frames.exposures()
    else:
        images = np.array(list(Frames(source, bayer="none").matching()), float)
    fits.writeto(file := Path(f"{stem}.fits"), images, header)
    return file


def pack(bench: Bench, folder: Path) -> tuple[bytes, list[Path]]:
    """The description as JSON, and the files in `folder` that must follow it."""
    with suppress(InputError):  # it is told below, with the file's key
        bench = reading_like(bench, bench.sh.reference) if bench.sh.reference else bench
    settings, files = bench.model_dump(mode="json", exclude_unset=True, exclude_none=True), []
    for table_name, table, key, source in _named_files(bench):
        try:
            files.append(_packed(table, source, folder / f"{table_name}.{key}"))
            settings[table_name][key] = files[-1].name
        except (InputError, OSError) as problem:
            # The loop runs without it, and a night's telemetry is worth more than a whole header.
            warnings.warn(f"the recording lacks {table_name}.{key}: {problem}", FileWarning, stacklevel=1)
            settings[table_name][key] = source.name
    sizes = {file.name: file.stat().st_size for file in files}
    checksums = {}
    for file in files:
        with file.open("rb") as stream:
            checksums[file.name] = checksum_of(stream, sizes[file.name])
    return json.dumps({"bench": settings, "files": sizes, "checksums": checksums}).encode(), files


def _chunks(stream: IO[bytes], size: int) -> Iterator[bytes]:
    return (stream.read(min(_CHUNK_BYTES, size - done)) for done in range(0, size, _CHUNK_BYTES))


def checksum_of(stream: IO[bytes], size: int) -> int:
    """The CRC-32 of a stream's next bytes."""
    return reduce(lambda value, chunk: zlib.crc32(chunk, value), _chunks(stream, size), 0)


def are_files(sizes: object) -> bool:
    """Whether a header's list of files is one that `pack` could have made, so that none can land outside a folder."""
    return isinstance(sizes, dict) and all(
        _PLAIN_NAME.fullmatch(name) and type(size) is int and size >= 0 for name, size in sizes.items()
    )


def unpack(settings: Mapping[str, Any], sizes: Mapping[str, int], stream: IO[bytes]) -> Bench:
    """The bench, with its files copied from the stream to where they last as long as the process."""
    folder = held_folder()
    for name, size in sizes.items():
        with (folder / name).open("wb") as file:
            file.writelines(_chunks(stream, size))
    return Bench.from_dict(settings, folder)
