"""Telling from its first bytes which of lecao's products a file is."""

import re
from pathlib import Path

PICTURE_MAKER = "lecao, with Matplotlib"
"""In a picture's metadata."""
FOREIGN, NOTHING = "foreign", "nothing"
"""Somebody's data or work; and a placeholder, which is empty or a few words without a number."""
_HEAD_BYTES = 1 << 14
_MARKS = {
    "estimates": rb"SIMPLE.{,2880}LECAOFMT.*'ZERNIKE_M'|frame,valid,misfit,",
    "telemetry": rb"SIMPLE(?=.*AOT-VERS).*LECAOFMT",
    "images": rb"SIMPLE.*LECAOFMT",
    "picture": rb".{,1024}?" + PICTURE_MAKER.encode(),
    "figure": rb"(\x89PNG|<\?xml).{,1024}?Matplotlib|%PDF.*Matplotlib pdf backend",
    "page": rb'<!doctype html>.{,200}name="lecao-format"',
    "table": rb"[^\n]*,format_version\r?\n",
    "record": rb'\{.*"format_version": \d',
    "log": rb"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d,\d+ [A-Z]+ lecao",
    "settings": rb"(#[^\n]*\n|\s)*format_version = \d",
    NOTHING: rb"[A-Za-z\s.,]{,200}\Z",
}
"""In the order in which they are tried. A figure is Matplotlib's, as the pictures of earlier releases were."""


def kind_of(path: Path) -> str:
    """A key of `_MARKS`, the kind that an archive states, or `FOREIGN`."""
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
            if head.startswith(b"%PDF") and len(head) == _HEAD_BYTES:  # its maker is named near its end
                file.seek(max(0, path.stat().st_size - (1 << 18)))
                head += file.read()
    except OSError:
        return FOREIGN
    if head.startswith(b"PK\x03\x04"):
        # The first member is the kind, as uncompressed UTF-32.
        stated = re.search(rb"format\.npy.*?\nlecao-([a-z-]+)", head[:512].replace(b"\0", b""), re.DOTALL)
        return stated[1].decode() if stated else FOREIGN
    return next((kind for kind, mark in _MARKS.items() if re.match(mark, head, re.DOTALL)), FOREIGN)
