"""The outcome of a fit."""

from dataclasses import dataclass

from ..arrays import Floats, Singles
from ..kernels.normal import Normal


@dataclass(eq=False)
class Fitted:
    """What a fit makes of one frame."""

    state: Singles
    normal: Normal
    misfit: float
    warning: str = ""
    inflation: float = 1.0
    """How much larger the errors are than `normal` says."""
    unsettled_m2: float = 0.0
    """The variance that a fit stopped early still leaves."""
    trust: float = 1.0
    surprised: bool = False
    """The model did much worse on this frame than on those before."""
    modes_m: Floats | None = None
    """The published modes, if the fit has a shorter way to them than through its state."""
