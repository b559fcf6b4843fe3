"""The FITS files of a restoration."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from astropy.io import fits

from ...wfs.arrays import Floats, Numbers
from ...wfs.files.storage import FORMAT_VERSION, atomic_path
from ...wfs.schemes.alignment import Alignment
from ...wfs.schemes.exposures import Exposures

_OF_THE_OLD_ARRAY = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM|DATAM(IN|AX)|EXT(NAME|VER)"
    r"|INHERIT|(DATA|BIAS|TRIM)SEC|WCSAXES|LECAOFMT|NWARN|WARN\d+|(C(TYPE|UNIT|RPIX|RVAL|DELT)|(PC|CD)\d_)[3-9]|(PC|CD)[3-9]_\d"
)
_OF_THE_OLD_PIXELS = re.compile(r"(C(TYPE|UNIT|RPIX|RVAL|DELT|ROTA)\d|(PC|CD)\d_\d)[A-Z]?")


def carried_header(table: Exposures, number: int) -> fits.Header:
    """The header of a raw frame, less what does not hold for an object that was restored on its pixels."""
    header = fits.Header()
    moved = table.alignment != Alignment() or table.table.lenslets or table.table.bench
    for card in table.cards(number):
        # A card that cannot be mended is left out.
        with suppress(fits.VerifyError, ValueError), warnings.catch_warnings(action="ignore"):
            card.verify("fix")
            if not _OF_THE_OLD_ARRAY.fullmatch(card.keyword) and not (
                moved and _OF_THE_OLD_PIXELS.fullmatch(card.keyword)
            ):
                header.extend([fits.Card(card.keyword, card.value, card.comment)], strip=False, update=True)
    for axis, corner in enumerate(table.corner_px, 1):
        for key in header[f"CRPIX{axis}*"]:
            if isinstance(header[key], int | float):
                header[key] -= corner
    return header


def _labelled(header: fits.Header | None, unit: str, doubts: Sequence[str]) -> fits.Header:
    header = fits.Header() if header is None else header.copy()
    header.update(LECAOFMT=FORMAT_VERSION, BUNIT=unit or header.get("BUNIT", ""), NWARN=len(doubts))
    for number, doubt in enumerate(doubts, 1):
        header[f"WARN{number}"] = " ".join(doubt.encode("ascii", "replace").decode().split())
    return header


def write_fits(
    path: Path,
    data: Floats,
    unit: str = "",
    extensions: Mapping[str, Numbers] | None = None,
    header: fits.Header | None = None,
    doubts: Sequence[str] = (),
) -> Path:
    """Write an image or a cube, with named arrays after it, and the warnings `doubts` in its header."""
    primary = fits.PrimaryHDU(data.astype(np.float32), _labelled(header, unit, doubts))
    others = (fits.ImageHDU(values, name=name) for name, values in (extensions or {}).items())
    with atomic_path(path) as temporary:
        fits.HDUList([primary, *others]).writeto(temporary, output_verify="silentfix+ignore")
    return path


def write_cube(
    path: Path, images: Iterable[Floats], shape: Sequence[int], header: fits.Header, doubts: Sequence[str]
) -> Path:
    """The same for a cube of `shape`, with one image in memory at a time."""
    whole = fits.PrimaryHDU(np.zeros((1, 1, 1), np.float32), _labelled(header, "", doubts)).header
    whole.update({f"NAXIS{axis}": side for axis, side in enumerate(shape[::-1], 1)})
    with atomic_path(path) as temporary, fits.StreamingHDU(temporary, whole) as stream:
        for image in images:
            stream.write(image.astype(np.float32))
    return path
