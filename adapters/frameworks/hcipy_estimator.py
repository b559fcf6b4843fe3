"""lecao as one of hcipy's wavefront sensor estimators."""

from typing import Any

import hcipy
import numpy as np

from ...wfs import Bench, Estimate, Estimator, ModeSet
from ...wfs.arrays import Floats


class HcipyEstimator(hcipy.WavefrontSensorEstimator):  # type: ignore[misc]
    """`estimate([image])` or `estimate([image, camera_image])` gives OPD coefficients in metres.

    They are zero for an unusable image, so that an integrator holds; `last` has the details.
    """

    def __init__(self, bench: Bench, method: str = "lec", effort: str = "realtime") -> None:
        self._bench, self._estimator = bench, Estimator(bench, method, effort)
        self.last: Estimate | None = None

    def estimate(self, images: list[Any]) -> Floats:
        """The modes in metres, from the lenslets' image and optionally the camera's."""
        self.last = self._estimator.update(*(np.asarray(getattr(image, "shaped", image)) for image in images))
        return self.last.coefficients_m

    def mode_basis(self, pupil_grid: Any) -> Any:
        """The modes of those coefficients on a grid in metres at the lenslets, as for an `hcipy.DeformableMirror`."""
        points = np.asarray(pupil_grid.points) / self._bench.pupil.diameter_m
        inside = np.hypot(*points.T) <= 0.51
        return hcipy.ModeBasis((ModeSet(self._bench).at(points) * inside).T, pupil_grid)
