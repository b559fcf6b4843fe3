"""The outcome of a fit."""

from collections.abc import Callable
from dataclasses import dataclass

from ..arrays import Floats, Singles
from ..kernels.normal import Normal
from ..reconstructor.weighing import Weighing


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
    weighing: Weighing | None = None
    """That `normal` is for."""
    shown_inflation: Callable[[], float] | None = None
    """A further factor on the errors, which takes time to find."""

    @property
    def whole_inflation(self) -> float:
        """With that factor."""
        return self.inflation * (self.shown_inflation() if self.shown_inflation else 1)
