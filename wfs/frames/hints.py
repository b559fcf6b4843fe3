"""What a user may say of a file that does not say it itself, as in `frames.raw:640x480,uint16`."""

import re
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError

COLOURS = ("red", "green", "blue")
PATTERNS = ("RGGB", "GRBG", "GBRG", "BGGR")
ROW_ORDERS = ("top-down", "bottom-up")
"""As FITS's ROWORDER has them."""
PACKINGS = {"mono10p": 10, "mono12p": 12, "mono12packed": 12}
"""The bits of a pixel, by GenICam's names."""
_TYPES = {name: name for name in ("uint8", "uint16", "uint32", "int16", "int32", "float32", "float64")}
_TYPES |= {"mono8": "uint8", **{f"mono{bits}": "uint16" for bits in (10, 12, 14, 16)}}
_BYTE_ORDERS = {"big-endian": ">", "little-endian": "<"}
_SIZE = re.compile(r"(\d{1,9})[x×](\d{1,9})")
_RAW_WORD = re.compile("|".join([_SIZE.pattern, *_TYPES, *PACKINGS, *_BYTE_ORDERS, r"(skip|gap)=\d{1,15}"]))
RAW_EXAMPLE = "640x480,uint16"


@dataclass(frozen=True)
class RawLayout:
    """Of frames without a header."""

    words: str
    width: int
    height: int
    type: str
    """One of NumPy's, or of `PACKINGS`."""
    byte_order: str = ""
    skip: int = 0
    """Bytes before the first frame."""
    gap: int = 0
    """Bytes between frames."""

    @classmethod
    def parse(cls, text: str) -> "RawLayout":
        """From words such as `640x480,uint16,big-endian,skip=512`."""
        words = re.sub(r"\s*([x×=])\s*", r"\1", text.lower()).replace(",", " ").split()
        sizes = [found for found in map(_SIZE.fullmatch, words) if found]
        types = [_TYPES.get(word, word) for word in words if word in _TYPES or word in PACKINGS]
        if len(sizes) != 1 or len(types) != 1 or not all(map(_RAW_WORD.fullmatch, words)):
            raise InputError(
                f"raw frames need their width, height and type, as in {RAW_EXAMPLE}, not {text!r}; "
                f"the types are {', '.join([*_TYPES, *PACKINGS])}"
            )
        numbers = {key: int(value) for key, _, value in (word.partition("=") for word in words) if value}
        order = next((_BYTE_ORDERS[word] for word in words if word in _BYTE_ORDERS), "")
        return cls(text, int(sizes[0][1]), int(sizes[0][2]), types[0], order, **numbers)

    @property
    def frame_bytes(self) -> int:
        """Without the gap."""
        return -(-self.width * self.height * (PACKINGS.get(self.type) or 8 * np.dtype(self.type).itemsize) // 8)


def colour_name(text: str) -> str:
    """`all`, or colours joined by +, in one spelling."""
    names = set(text.lower().replace(" ", "").split("+"))
    if names == {"all"} or names == set(COLOURS):
        return "all"
    if not names <= set(COLOURS):
        raise InputError(f"a colour is red, green, blue, a sum such as red+green, or all; not {text!r}")
    return "+".join(name for name in COLOURS if name in names)


def bayer_name(text: str) -> str:
    """`none`, or the colours of the first 2 × 2 pixels, in one spelling."""
    name = "none" if text.lower() == "none" else text.upper()
    if name not in ("none", *PATTERNS):
        raise InputError(f"a Bayer pattern is {', '.join(PATTERNS)} or none; not {text!r}")
    return name


def row_order_name(text: str) -> str:
    """One of `ROW_ORDERS`, in one spelling."""
    name = re.sub(r"[\s_]+", "-", text.strip().lower())
    if name not in ROW_ORDERS:
        raise InputError(f"the order of rows is {' or '.join(ROW_ORDERS)}; not {text!r}")
    return name


@dataclass(frozen=True)
class Hints:
    """An empty one leaves the choice to the file."""

    text: str = ""
    """All that followed the colon. If an array has just that name, it is meant."""
    name: str = ""
    colour: str = ""
    bayer: str = ""
    raw: RawLayout | None = None
    axes: str = ""
    """A letter for each axis: y and x, c for colour, and t for one that counts frames."""
    masked: bool = True
    byte_order: str = ""
    """As NumPy spells it."""

    def with_words(self, text: str) -> "Hints":
        """Overruled by the words after a path's colon. What is no known word names an array."""
        hints, raw, name = replace(self, text=text), [], []
        for word in text.replace("\\", "/").split(",") if text else ():
            lower = word.strip().lower()
            if lower == "all" or set(lower.split("+")) <= set(COLOURS):
                hints = replace(hints, colour=colour_name(lower))
            elif lower == "none" or lower.upper() in PATTERNS:
                hints = replace(hints, bayer=bayer_name(lower))
            elif sorted(lower.replace("t", "")) in (["x", "y"], ["c", "x", "y"]):
                hints = replace(hints, axes=lower)
            elif lower == "nomask":
                hints = replace(hints, masked=False)
            elif _RAW_WORD.fullmatch(lower):
                raw.append(word)
            else:
                name.append(word)
        if len(raw) > 1:
            return replace(hints, name=",".join(name), raw=RawLayout.parse(",".join(raw)))
        if order := _BYTE_ORDERS.get("".join(raw).strip().lower()):
            return replace(hints, name=",".join(name), byte_order=order)
        return replace(hints, name=",".join(name + raw))
