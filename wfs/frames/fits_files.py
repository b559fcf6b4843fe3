"""FITS: the images of a file, without its errors and with its masks."""

import gzip
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..arrays import Numbers
from ..errors import InputError
from .axes import array_stack
from .colour import shifted
from .hints import PATTERNS, Hints, row_order_name
from .stack import Stack, blanked, choose, is_image

_MASK = re.compile(r"\w*MASK|MSK|BPM|BAD|BADPIX\w*|(PIXEL|GROUP)?DQ|QUAL(ITY)?|FLAGS?")
_NOT_FRAMES = re.compile(
    "ERR(OR)?S?|UNC(ERT(AINTY)?)?|SIGMA|STD|STDD?EV|RMS|NOISE|(I|INV)?VAR(IANCE)?|STAT|WHT|WEIGHTS?|CTX|CON"
    "|PSFIMAGE|THUMB(NAIL)?|PREVIEW"
)
EXPOSURES = "LECAOAVG"
"""The card that says how many frames lecao averaged into an image."""
_FRAME_NAMES = ("", "SCI", "FRAME", "IMAGE", "IMG")
_COLOUR_KEYS = ("CTYPE3", "CTYPE1", "COLORSPC", "CSPACE", "COLORTYP", "COLOR")


class _Image:
    """One header and its data, which is indexed like an array without being loaded."""

    def __init__(self, number: int, unit: Any) -> None:
        self.number, self.unit, self.shape = number, unit, tuple(unit.shape)
        self.dtype = np.dtype(np.uint8 if self.card("BITPIX") == 8 else float)
        self.name = str(self.card("EXTNAME", "" if number else "PRIMARY")).strip().upper()
        self.words = set(re.findall("[A-Z]+", f"{self.name} {self.card('HDUCLAS2', '')}".upper()))
        self.is_mask = any(map(_MASK.fullmatch, self.words))
        self.is_frames = not (self.is_mask or any(map(_NOT_FRAMES.fullmatch, self.words)))

    def card(self, key: str, default: Any = None) -> Any:
        from astropy.io.fits import VerifyError

        try:
            return self.unit.header.get(key, default)
        except VerifyError:
            return default

    def __getitem__(self, key: tuple[Any, ...]) -> Numbers:
        # A section reads each stretch by itself, so only the leading numbers are left to it.
        lead = next(axis for axis, part in enumerate(key) if isinstance(part, slice))
        blank, scale, zero = self.card("BLANK"), self.card("BSCALE", 1), self.card("BZERO", 0)
        image = np.asarray(self.unit.section[key[: lead + 1]])[(slice(None), *key[lead + 1 :])]
        if isinstance(blank, int) and image.dtype.kind in "ui":  # astropy leaves them in unsigned images
            return blanked(image, image == blank * scale + zero)
        return image


def _unpacked(path: Path, held: ExitStack) -> IO[bytes]:
    file = held.enter_context(path.open("rb"))
    if file.read(2) != b"\x1f\x8b":
        file.seek(0)
        return file
    # Each seek in a gzip stream starts again from its beginning.
    copy = Path(held.enter_context(tempfile.TemporaryDirectory(prefix="lecao-", ignore_cleanup_errors=True))) / "fits"
    with gzip.open(path) as packed, copy.open("wb") as plain:
        shutil.copyfileobj(packed, plain, 1 << 16)
    return held.enter_context(copy.open("rb"))


def _chosen(path: Path, images: list[_Image], hints: Hints, notes: list[str]) -> list[_Image]:
    for wanted in filter(None, (hints.text.upper(), hints.name.upper())):
        if named := [image for image in images if wanted in (image.name, str(image.number))]:
            return _series(path, named)
    own = [image for image in images if image.is_frames] or images
    if not hints.name and own:
        extensions = [image for image in own if image.number]
        stems = {image.name.rstrip("0123456789_- ") for image in extensions}
        if len(stems) == len(extensions) == 1 < len(own) and extensions[0].name in stems - {*_FRAME_NAMES}:
            notes.append(f"its extension {extensions[0].name} is left out; add :{extensions[0].name} to read that")
            return own[:1]
        if len(stems) <= 1 and len({image.shape for image in own}) == 1:
            return own
        if science := [image for image in own if image.name == "SCI"]:
            return _series(path, science)
    distinct = len({image.name for image in images} - {""}) == len(images)
    choices = {image.name if distinct else str(image.number): image for image in (images if hints.name else own)}
    return [choices[choose(path, {key: image.shape for key, image in choices.items()}, hints.name)]]


def _series(path: Path, images: list[_Image]) -> list[_Image]:
    if len({image.shape for image in images}) > 1:
        raise InputError(f"{path} has images of several shapes; choose one, as in {path.name}:{images[0].number}")
    return images


def _masks_of(image: _Image, chosen: list[_Image], images: list[_Image]) -> list[_Image]:
    """For each name of mask: the one of that name, or the one that has the same place in its series."""
    fitting = [other for other in images if other.is_mask and other.shape in (image.shape, image.shape[-2:])]
    peers = [other for other in images if other.is_frames and other.shape == image.shape] or chosen
    masks = []
    for words in {frozenset(mask.words) for mask in fitting}:
        alike = [mask for mask in fitting if mask.words == words]
        same_version = [mask for mask in alike if mask.card("EXTVER") == image.card("EXTVER", "none")]
        in_turn = [alike[peers.index(image)]] if len(alike) == len(peers) else []
        masks += same_version or in_turn or (alike if len(alike) == 1 else [])
    return masks


def _bayer(header: _Image, first: _Image) -> str:
    pattern = str(header.card("BAYERPAT") or first.card("BAYERPAT", "")).strip().upper()
    x, y = (header.card(key, 0) for key in ("XBAYROFF", "YBAYROFF"))
    return (
        shifted(pattern, *((x, y) if isinstance(x, int) and isinstance(y, int) else (0, 0)))
        if pattern in PATTERNS
        else ""
    )


def _row_order(header: _Image, first: _Image) -> str:
    with suppress(InputError):
        return row_order_name(str(header.card("ROWORDER") or first.card("ROWORDER", "")))
    return ""


@contextmanager
def fits_images(path: Path, hints: Hints) -> Iterator[Stack]:
    """A cube, or a series of extensions."""
    from astropy.io import fits

    notes: list[str] = []
    with ExitStack() as held:
        with warnings.catch_warnings(action="ignore"):
            options = {"memmap": False, "ignore_missing_end": True, "ignore_missing_simple": True}
            units = held.enter_context(fits.open(_unpacked(path, held), **options))
            images = [_Image(k, unit) for k, unit in enumerate(units) if unit.is_image and is_image(unit.shape)]
            chosen = _chosen(path, images, hints, notes)
            first, ours = chosen[0], "LECAOFMT" in units[0].header
            colour = any(re.search("RGB|COLOU?R", str(first.card(key, "")).upper()) for key in _COLOUR_KEYS)
            axes = hints.axes or ("t" * (len(first.shape) - 2) + "yx" if ours else "")
            stacks = [array_stack(path, image, axes, colour=colour) for image in chosen]
        notes += stacks[0].notes
        if len({stack.count for stack in stacks}) > 1:
            raise InputError(f"{path} mixes colour and grey images; choose one, as in {path.name}:{first.number}")

        def frame(index: int) -> Numbers:
            which, within = divmod(index, stacks[0].count)
            image = stacks[which].frame(within)
            for mask in _masks_of(chosen[which], chosen, images) if hints.masked and first.is_frames else ():
                own = array_stack(path, mask, hints.axes if mask.shape == first.shape else "", colour=image.ndim > 2)
                bad = own.frame(within % own.count) != 0
                if bad.mean() > 0.5:
                    notes.append(f"its {mask.name} marks most pixels, so it may mark the good ones; it is not used")
                else:
                    image = blanked(image, bad[..., None] if bad.ndim < image.ndim else bad)
            return image

        cards = [*(units[0].header.cards if first.number else ()), *first.unit.header.cards]
        primary, section = _Image(0, units[0]), str(first.card("DATASEC", ""))
        count = stacks[0].count * len(stacks)
        yield Stack(count, frame, notes, _bayer(first, primary), section, cards, _row_order(first, primary))
