"""Frames in, wavefront out."""

from .bench import Bench
from .constraints import Constraints
from .errors import InputError
from .estimate import Estimate
from .estimator import Estimator
from .images import Frames
from .modes import ModeSet
from .nullspace import null_space
from .restoration.patch import Restoration, restore
from .restoration.scheme import Scheme

__all__ = [
    "Bench",
    "Constraints",
    "Estimate",
    "Estimator",
    "Frames",
    "InputError",
    "ModeSet",
    "Restoration",
    "Scheme",
    "null_space",
    "restore",
]
