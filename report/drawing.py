"""The look that all pictures share."""

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..wfs.arrays import Floats
from ..wfs.files.marks import PICTURE_MAKER
from ..wfs.files.storage import StrPath, atomic_path

COLOURS = {"open": "#8a8f98", "centroid": "#d9822b", "lec": "#1f6fb4"}
NAMES = {"open": "open loop", "centroid": "centroids", "lec": "lecao (LEC)"}
_MAKER_KEYS = {"png": "Software", "svg": "Creator", "pdf": "Creator"}


def as_png(picture: Figure) -> bytes:
    """The bytes of its file."""
    file = io.BytesIO()
    picture.savefig(file, format="png", dpi=100)
    return file.getvalue()


class _Picture(Figure):
    """Shows in a notebook, even one that has not imported pyplot."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


def figure(width: float, height: float) -> Figure:
    """An empty picture. Its size is in inches."""
    return _Picture((width, height), layout="constrained")


def show(axes: Any, image: Floats, title: str, kind: str = "light", limit: float | None = None, unit: str = "") -> None:
    """`kind` is "light" (square root), "grey", or "signed". Row zero is at the top, as on a camera."""
    finite = image[np.isfinite(image)] if np.isfinite(image).any() else np.zeros(1)
    if kind == "signed":
        limit = limit or float(np.quantile(np.abs(finite), 0.998)) or 1.0
        drawn = axes.imshow(image, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="nearest")
    elif kind == "light":
        top = np.sqrt(limit or max(float(np.quantile(finite, 0.9995)), 1e-30))
        drawn = axes.imshow(np.sqrt(np.maximum(image, 0)), cmap="magma", vmin=0, vmax=top)
    else:
        drawn = axes.imshow(image, cmap="gray")
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, fontsize=10, parse_math=False)
    if unit:
        axes.figure.colorbar(drawn, ax=axes, label=unit, shrink=0.8)


def tidy(axes: Any, x: str, y: str, title: str = "") -> None:
    """Label a plot. The labels are never read as mathematics."""
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def save(picture: Figure, path: StrPath) -> None:
    """Write a picture atomically, in the format of its suffix."""
    with atomic_path(path) as temporary:
        kind = temporary.suffix[1:].lower() or "png"
        maker = {_MAKER_KEYS[kind]: PICTURE_MAKER} if kind in _MAKER_KEYS else None
        picture.savefig(temporary, dpi=100, format=kind, metadata=maker)
