"""The fit and the readout for one layout, which pipelines share while the layout stays."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Numbers
from ..chores import Chores
from ..compiled.foreman import Foreman
from ..errors import UnusableFrame
from ..model.influences import Influences
from ..model.lenslet_channels import EFFORTS, FINE, LensletModel, fidelity_for
from ..model.modes import ModeSet
from ..model.prior import WavefrontPrior
from ..survey.conditions import Conditions
from ..survey.flat_frame import drawn_flat
from ..survey.sensor import Sensor
from ..terms.spot_finder import FlatSpots, Spots
from .centroid_fit import CentroidFit
from .estimate import Fitted
from .lec_fit import LecFit
from .normals import Means
from .readout import Readout
from .tracker import PixelTracker, ShiftTracker, Tracker


@dataclass(frozen=True, eq=False)
class Task:
    """What an estimator was asked for, whatever the conditions."""

    sensor: Sensor
    modes: ModeSet
    method: str
    effort: str
    threads: int | None = None
    """None for as many as pay."""
    chores: Chores = field(default_factory=Chores)


class Solvers:
    """Everything that is slow to set up. `influences` are the mirror's, for frames that come with its shape."""

    def __init__(self, conditions: Conditions, task: Task, influences: Influences | None = None) -> None:
        self.conditions, self.task, self.influences = conditions, task, influences
        layout, reference, unknown = (
            conditions.layout,
            task.sensor.reference,
            task.sensor.bench.source.kind == "unknown",
        )
        frame = (
            reference.flat_frame(layout, conditions.like_reference)
            if reference
            else drawn_flat(layout, conditions.pixels.shape, conditions.spill)
        )
        self.flat, centroids = FlatSpots(conditions, frame), task.method == "centroid"
        fidelity = FINE if centroids else fidelity_for(task.effort, layout, influences is not None)
        prior = WavefrontPrior(LensletModel(layout, fidelity, scene=unknown and not centroids), conditions.roughness)
        self.foreman = Foreman(len(layout), task.threads)
        self.team = team = self.foreman.team
        self.readout, means = Readout(prior, task.modes, team), Means(team, task.chores)
        self.fit: LecFit | CentroidFit
        self.tracker: Tracker | None = None
        self._null = None
        if centroids:
            self.fit = CentroidFit(prior, conditions, self.flat, self.readout, means)
            self.tracker = ShiftTracker(self.fit, influences, team) if influences else None
            return
        self.fit = LecFit(prior, conditions, self.flat, task.sensor.camera, means)
        self.tracker = PixelTracker(self.fit, influences, team) if influences else None
        if unknown and not conditions.extended and frame.measured.any():
            with suppress(UnusableFrame):
                self._null = LecFit(prior, conditions, self.flat, None, means).run(
                    Spots(self.flat.finder, self.flat.flux)
                )

    def wavefront(self, spots: Spots, camera_frame: Numbers | None = None, mirror_m: Floats | None = None) -> Fitted:
        """The fit, less what the reference itself reads. A point source's remainder does that; a blur has none."""
        if self.tracker and mirror_m is not None:
            fitted = self.tracker.run(spots, camera_frame, mirror_m)
        else:
            fitted = self.fit.run(spots, camera_frame)
        if self._null is None:
            return fitted
        fitted.state = fitted.state - np.float32(min(1, fitted.trust / self._null.trust)) * self._null.state
        return fitted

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
        return LensletModel(self.conditions.layout, replace(FINE, degree=EFFORTS["converged"].degree))
