"""The fit and the readout for one layout, which pipelines share while the layout stays."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats, Numbers
from ..errors import UnusableFrame
from ..model.influences import Influences
from ..model.lenslet_channels import EFFORTS, LensletModel, fidelity_for
from ..model.modes import ModeSet
from ..model.prior import WavefrontPrior
from ..survey.conditions import Conditions
from ..survey.flat_frame import drawn_flat
from ..survey.sensor import Sensor
from ..terms.spot_finder import FlatSpots, Spots
from .centroid_fit import CentroidFit
from .estimate import Fitted
from .lec_fit import LecFit
from .readout import Readout
from .tracker import PixelTracker, ShiftTracker, Tracker


@dataclass(eq=False)
class Solvers:
    """Everything that is slow to set up."""

    conditions: Conditions
    sensor: Sensor
    modes: ModeSet
    method: str
    effort: str
    influences: Influences | None = None
    """The mirror's, for frames that come with its shape."""

    def __post_init__(self) -> None:
        conditions, reference = self.conditions, self.sensor.reference
        layout = conditions.layout
        frame = (
            reference.flat_frame(layout, conditions.like_reference)
            if reference
            else drawn_flat(layout, conditions.pixels.shape, conditions.spill)
        )
        self.flat = FlatSpots(conditions, frame)
        self.fit: LecFit | CentroidFit
        self.tracker: Tracker | None = None
        if self.method == "centroid":
            prior = WavefrontPrior(self.picture_model, conditions.roughness)
            self.fit = CentroidFit(prior, conditions, self.flat)
            self.tracker = ShiftTracker(self.fit, self.influences) if self.influences else None
        else:
            model = LensletModel(
                layout,
                fidelity_for(self.effort, layout, self.influences is not None),
                scene=layout.bench.source.kind == "unknown",
            )
            prior = WavefrontPrior(model, conditions.roughness)
            self.fit = LecFit(prior, conditions, self.flat, self.sensor.camera)
            self.tracker = PixelTracker(self.fit, self.influences) if self.influences else None
        self.readout = Readout(prior, self.modes)
        self._null = None
        if (
            self.method == "lec"
            and layout.bench.source.kind == "unknown"
            and not conditions.extended
            and frame.measured.any()
        ):
            with suppress(UnusableFrame):
                self._null = LecFit(prior, conditions, self.flat, None).run(Spots(self.flat.finder, self.flat.flux))

    def wavefront(self, spots: Spots, camera_frame: Numbers | None = None, mirror_m: Floats | None = None) -> Fitted:
        """The fit, less what the reference itself reads. A point source's remainder does that; a blur has none."""
        if self.tracker and mirror_m is not None:
            fitted = self.tracker.run(spots, camera_frame, mirror_m)
        else:
            fitted = self.fit.run(spots, camera_frame)
        if self._null is None:
            return fitted
        share = np.float32(min(1, fitted.trust / self._null.trust))
        return fitted._replace(state=fitted.state - share * self._null.state)

    def reset(self) -> None:
        """Start the next frame cold."""
        self.fit.reset()
        if self.tracker:
            self.tracker.memory.empty = True

    def forget(self) -> None:
        """Trust the model afresh, and judge it at once: a fit from the past is judged only now and then."""
        self.fit.forget()
        if self.tracker:
            self.tracker.memory.empty = True

    @cached_property
    def picture_model(self) -> LensletModel:
        """Fine enough to draw any effort's wavefront."""
        return LensletModel(self.conditions.layout, EFFORTS["converged"])
