"""Frames in, wavefront out."""

from .bench import Bench
from .errors import InputError
from .estimate import Estimate
from .estimator import Estimator
from .images import Frames

__all__ = ["Bench", "Estimate", "Estimator", "Frames", "InputError"]
