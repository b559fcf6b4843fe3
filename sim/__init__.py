"""Wavefront in, frames out, on hcipy. It shares the bench's description with the estimator, and never its model.

May import: `wfs`, `wfs.bench`, `wfs.compiled`, `wfs.files`, `wfs.frames`.
"""

from .scenario import Scenario
from .simulator import Exposure, Simulator

__all__ = ["Exposure", "Scenario", "Simulator"]
