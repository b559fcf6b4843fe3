"""A frame's way under one set of conditions."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Numbers
from ..errors import UnusableFrame
from ..survey.conditions import Conditions
from ..terms.spot_finder import SpotFinder
from .estimate import Doubts, Estimate, Fitted, Posterior, invalid
from .solvers import Solvers

_READ_BOXES = 1.2
"""From a spot's usual place: the edge of its box, and the widest taper or window around a spot that is there."""
_REHEARSAL_PEAK_E = 2000
"""Bright enough to be fitted, and below any saturation."""


@dataclass(slots=True, eq=False)
class Shot:
    """What was recorded at one moment."""

    frame: Numbers
    """Raw counts [y, x]."""
    camera: Numbers | None = None
    mirror_m: Floats | None = None
    """[actuator]: the mirror's surface."""

    def copy(self) -> "Shot":
        """One that outlasts the caller's arrays."""
        camera, mirror_m = (None if part is None else part.copy() for part in (self.camera, self.mirror_m))
        return Shot(self.frame.copy(), camera, mirror_m)


class Pipeline:
    """Pixels, spots, fit, modes."""

    def __init__(self, conditions: Conditions, solvers: Solvers) -> None:
        self.conditions, self.solvers, layout = conditions, solvers, conditions.layout
        reach_px = np.inf if layout.bench.sh.coherent else _READ_BOXES * layout.lattice.box_px
        self.pixels = conditions.pixels.attending(conditions.anchors_px[layout.shares > 0], reach_px, solvers.team)
        """Of the last frame; those of the conditions are of the one that was surveyed."""
        self.finder = SpotFinder(replace(conditions, pixels=self.pixels), solvers.flat.sharpness, solvers.team)
        self.last: Fitted | None = None
        """The fit of the last frame, if that was valid."""
        self.flux, self.doubt = 0.0, ""
        """Electrons in a whole lenslet of the last valid frame, and what its spots gave reason to doubt."""
        self._doubts = Doubts(layout.bench.sh.scale_error, conditions.tilt_error_px)

    def run(self, shot: Shot) -> tuple[Estimate, bool]:
        """The estimate of a frame, and whether the conditions may have changed."""
        solvers, self.last = self.solvers, None
        solvers.foreman.begin()
        try:
            spots = self.finder.look(self.pixels.load(shot.frame))
            fitted = solvers.wavefront(spots, shot.camera, shot.mirror_m)
            modes_m = solvers.readout.coefficients_m(fitted.state) if fitted.modes_m is None else fitted.modes_m
        except UnusableFrame as problem:
            solvers.reset()
            return invalid(solvers.task.modes.count, str(problem)), not problem.decisive
        solvers.foreman.end()
        self.last, self.flux, self.doubt = fitted, spots.flux, spots.doubt
        fitted.inflation *= spots.inflation * self.conditions.inflation
        posterior = Posterior(fitted, solvers.readout, self._doubts)
        warning = spots.warning or self.conditions.warning or fitted.warning or spots.doubt
        estimate = Estimate(
            True, modes_m, "", warning or solvers.task.sensor.warning, fitted.misfit, posterior, fitted.trust
        )
        return estimate, bool(spots.doubt) or fitted.surprised

    def prepare(self, every_flux: bool) -> None:
        """Do what frames in a hurry cannot wait for. That includes factoring for a loss of trust, at the last flux."""
        self.pixels.prepare()
        self.solvers.foreman.prepare()
        self.solvers.fit.prepare(every_flux)

    def rehearse(self, shot: Shot | None = None) -> None:
        """Run every kernel, on a real frame or else on a drawn one, and prepare."""
        for _ in range(3):
            self.run(shot or self._drawn())
        self.prepare(every_flux=shot is None)
        self.solvers.reset()
        self.last = None

    def _drawn(self) -> Shot:
        response, flat, influences = self.pixels.response, self.solvers.flat.frame.image, self.solvers.influences
        assert response.gain_e_per_adu and response.offset_adu is not None
        light = flat * (_REHEARSAL_PEAK_E / flat.max())
        counts = light * response.sensitivity / response.gain_e_per_adu + response.offset_adu
        return Shot(counts.astype(np.float32), None, None if influences is None else np.zeros(len(influences)))
