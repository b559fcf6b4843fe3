"""How a loop keeps the signs of its lenslets' even modes.

Near focus an image hardly shows them, and a mirror feeds a wrong guess. So a second estimate, the anchor, compares each
spot with that of a plane wave. That is linear in the modes that the spot's asymmetry shows, blind to the rest, and so
as stable as centroids. Farther from focus, and for an unknown object, it just leaves out the even modes. It gets the
even modes from their neighbours and the wind. The estimate proper falls back toward it at every frame. If it guessed
wrongly, the mirror has by then made the error larger and of a known sign, and the next frames undo it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..arrays import Singles
from ..kernels.normal import Normal

_CLEAR_DEFOCUS = 5.0
"""Of `Layout.defocus`, at pitch = r0: with less, a lenslet's own curvature can undo it and so change sides."""
_CALMEST_RMS = 0.25
"""Of that turbulence: what flaws of the mirror and the model leave in the calmest air."""
_OWN_HASTE = 6.0
"""How much faster than the rest a guess at the even modes is forgotten. Kept longer, wrong signs feed themselves."""
_LEAST_HASTE, _BEYOND_DOUBT = 1.2, 2.0
"""Up to twice the clear defocus, a lenslet at the rim still changes sides now and then, and must find its way back."""
_ASYMMETRIC = 1 / 8
"""Of the speckles of unfitted modes. The rest are symmetric, and do not reach the anchor."""


class Anchoring(NamedTuple):
    """The anchor's step for one frame."""

    normal: Normal
    weight: float
    """Of the data, that `normal` is for."""
    openness: float
    """The share of the prior's variance that this leaves open."""
    start: Singles
    """The state at which the spots are compared."""
    evaluate: Callable[[Singles], object]
    """Writes the metric's gradient there."""


def boldness_of(noise_share: float) -> float:
    """How much more the anchor's data count than the estimate's, where noise is that share of their errors."""
    return float(2 ** round(-math.log2(noise_share + (1 - noise_share) * _ASYMMETRIC)))


def haste_of(defocus: float, variance: float) -> float:
    """How fast guesses are forgotten, in turbulence of a `variance` over that at pitch = r0. Zero needs no anchor."""
    rms = variance**0.5
    # In rough air the anchor is itself so far off that leaning on it costs more than a wrong sign.
    clearance = abs(defocus) / (_CLEAR_DEFOCUS * max(min(rms, rms**0.5), _CALMEST_RMS))
    doubt = max(0.0, 1 - clearance**2)
    return float(_OWN_HASTE * doubt**4 + (clearance < _BEYOND_DOUBT) * _LEAST_HASTE / max(rms, 1))
