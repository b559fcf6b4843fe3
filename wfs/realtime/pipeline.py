"""A frame's way under one set of conditions."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Numbers, Singles
from ..errors import UnusableFrame
from ..survey.conditions import Conditions
from ..terms.spot_finder import SpotFinder, Spots
from .estimate import Doubts, Estimate, Fitted, Posterior, invalid
from .solvers import Solvers

_REHEARSAL_PEAK_E = 2000
"""Bright enough to be fitted, and below any saturation."""


class Shot(NamedTuple):
    """What was recorded at one moment."""

    frame: Numbers
    """Raw counts [y, x]."""
    camera: Numbers | None = None
    mirror_m: Floats | None = None
    """[actuator]: the mirror's surface."""


class Pipeline:
    """Pixels, spots, fit, modes."""

    def __init__(self, conditions: Conditions, solvers: Solvers) -> None:
        self.conditions, self.solvers = conditions, solvers
        self.finder = SpotFinder(conditions, solvers.flat.sharpness)
        self.last_state: Singles | None = None
        self.flux = 0.0
        """Electrons in a whole lenslet of the last valid frame."""
        self._doubts = Doubts(conditions.layout.bench.sh.scale_error, conditions.tilt_error_px)

    def run(self, shot: Shot) -> tuple[Estimate, bool]:
        """The estimate of a frame, and whether the conditions may have changed."""
        self.last_state = None
        try:
            pixels = self.conditions.pixels.load(shot.frame)
            spots = self.finder.look(pixels)
            fitted = self.solvers.wavefront(spots, shot.camera, shot.mirror_m)
            modes_m = self.solvers.readout.coefficients_m(fitted.state)
        except UnusableFrame as problem:
            self.solvers.reset()
            return invalid(self.solvers.modes.count, str(problem)), not problem.decisive
        self.last_state, self.flux = fitted.state, spots.flux
        return self._estimate(spots, fitted, modes_m), bool(spots.doubt) or fitted.surprised

    def _estimate(self, spots: Spots, fitted: Fitted, modes_m: Floats) -> Estimate:
        inflation, readout = fitted.inflation * spots.inflation * self.conditions.inflation, self.solvers.readout
        posterior = Posterior(fitted.state, fitted.normal, inflation, readout, fitted.unsettled_m2, self._doubts)
        warning = self.conditions.warning or fitted.warning or spots.doubt
        return Estimate(True, modes_m, "", warning, fitted.misfit, posterior, fitted.trust)

    def rehearse(self) -> None:
        """Run every kernel once."""
        pixels, flat = self.conditions.pixels, self.solvers.flat.frame.image
        light = flat * (_REHEARSAL_PEAK_E / flat.max())
        response = pixels.response
        assert response.gain_e_per_adu and response.offset_adu is not None
        counts = light * response.sensitivity / response.gain_e_per_adu + response.offset_adu
        influences = self.solvers.influences
        mirror_m = None if influences is None else np.zeros(len(influences))
        for frame in (counts.clip(0, 65000).astype(np.uint16), counts.astype(np.float32)):
            for _ in range(2):
                self.run(Shot(frame, None, mirror_m))
        self.solvers.fit.prepare()
        self.solvers.reset()
        self.last_state = None
