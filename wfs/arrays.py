"""Arrays by what they hold. Docstrings give their shapes, as in [lenslet, mode]."""

from typing import Any

import numpy as np
import numpy.typing as npt

Floats = npt.NDArray[np.floating[Any]]
"""float64, or float32 where the values come from a kernel."""
Singles = npt.NDArray[np.float32]
"""Always float32, as kernels need."""
Complexes = npt.NDArray[np.complexfloating[Any, Any]]
Ints = npt.NDArray[np.integer[Any]]
Bools = npt.NDArray[np.bool_]
Numbers = npt.NDArray[Any]
"""Of more than one of these: a raw frame as its camera or file had it, or an argument that may be complex."""
