"""How far a loop's spots show the signs of their lenslets' even modes.

Near focus an image hardly does, and a mirror feeds a wrong guess. So a second estimate, the anchor, hears only the odd
modes, and gets the even ones from their neighbours and the wind. The estimate proper falls back toward it at every
frame. If it guessed wrongly, the mirror has by then made the error larger and of a known sign, and the next frames
undo it.
"""

from typing import NamedTuple

from ..model.prior import WavefrontPrior

_CLEAR_DEFOCUS = 5.0
"""Of `Layout.defocus`, at pitch = r0: with less, a lenslet's own curvature can undo it and so change sides."""
_CALMEST_RMS = 0.25
"""Of that turbulence: what flaws of the mirror and the model leave in the calmest air."""
_OWN_HASTE = 6.0
"""How much faster than the rest a guess at the even modes is forgotten. Kept longer, wrong signs feed themselves."""
_LEAST_HASTE, _BEYOND_DOUBT = 1.2, 2.0
"""Up to twice the clear defocus, a lenslet at the rim still changes sides now and then, and must find its way back."""
_EVEN_WEIGHT, _GUESSING = 0.2, 0.7
"""What the pixels count for on the even modes, and the doubt beyond which they do."""


class Signs(NamedTuple):
    """By default they are sure, as they are to shifts."""

    doubt: float = 0.0
    """From one in focus to zero."""
    haste: float = 0.0
    """Of forgetting them. Without it, no anchor is needed."""

    @classmethod
    def of(cls, prior: WavefrontPrior, strength: float) -> "Signs":
        """In turbulence with that share of the prior's variance."""
        rms = (strength * prior.roughness ** (5 / 3)) ** 0.5
        # In rough air the anchor is itself so far off that leaning on it costs more than a wrong sign.
        clearance = abs(prior.model.layout.defocus) / (_CLEAR_DEFOCUS * max(min(rms, rms**0.5), _CALMEST_RMS))
        doubt = max(0.0, 1 - clearance**2)
        return cls(doubt, _OWN_HASTE * doubt**4 + (clearance < _BEYOND_DOUBT) * _LEAST_HASTE / max(rms, 1))

    def heard(self, has_failed: bool) -> float:
        """What the pixels count for on the even modes.

        A loop hides the wrong side of focus from the judge, so a model that has failed once is not asked again.
        """
        return 0.0 if self.doubt and has_failed else _EVEN_WEIGHT if self.doubt > _GUESSING else 1.0
