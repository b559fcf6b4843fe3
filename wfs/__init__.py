"""Frames in, wavefront out. What every folder needs lies loose here: errors, extras, arrays, coordinates, the clock.

May import: nothing.
"""

from .bench.description import Bench
from .errors import FileWarning, InputError
from .frames.frames import Frames
from .model.modes import ModeSet
from .paper.constraints import Constraints
from .paper.nullspace import null_space
from .realtime.estimate import Estimate
from .realtime.estimator import Estimator
from .restoration.patch import restore
from .restoration.results import Restoration
from .schemes.scheme import Scheme

__all__ = [
    "Bench",
    "Constraints",
    "Estimate",
    "Estimator",
    "FileWarning",
    "Frames",
    "InputError",
    "ModeSet",
    "Restoration",
    "Scheme",
    "null_space",
    "restore",
]
