"""Wavefront in, frames out, on hcipy."""

from .scenario import Scenario
from .simulator import Exposure, Simulator

__all__ = ["Exposure", "Scenario", "Simulator"]
