"""Work on stored frames, as functions for scripts and notebooks. The commands of the same names call them.

May import: `adapters.*`, `hil.services`, `report`, `wfs.*`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .calibration import Calibration, calibrate
    from .checking import Check, check
    from .estimates import Estimates, estimate
    from .first_bench import FirstBench, init_bench
    from .restoration.restored import Restored
    from .restoration.restoring import restore
    from .result import Result
    from .studies.running import Swept, study

__all__ = [
    "Calibration",
    "Check",
    "Estimates",
    "FirstBench",
    "Restored",
    "Result",
    "Swept",
    "calibrate",
    "check",
    "estimate",
    "init_bench",
    "restore",
    "study",
]
_MODULES = {
    "calibration": ("Calibration", "calibrate"),
    "checking": ("Check", "check"),
    "estimates": ("Estimates", "estimate"),
    "first_bench": ("FirstBench", "init_bench"),
    "restoration.restored": ("Restored",),
    "restoration.restoring": ("restore",),
    "result": ("Result",),
    "studies.running": ("Swept", "study"),
}


def __getattr__(name: str) -> Any:
    # hcipy and matplotlib take seconds to import, which an estimate should not wait for.
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
