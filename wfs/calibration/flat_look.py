"""A described sensor's look at its own reference, which needs no fit: its wavefront is flat."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..bench.lenslet_layout import Layout
from ..model.lenslet_channels import FINE, LensletModel
from ..realtime.explanation import as_frame, matched
from ..realtime.slow_work import surveyed
from ..spots.windows import cut_out
from ..survey.sensor import Sensor
from ..terms.spot_finder import FlatSpots, SpotFinder


class FlatLook(NamedTuple):
    """Frames are [y, x] in electrons."""

    layout: Layout
    data: Floats
    model: Floats
    """What the optics alone make of it; NaN outside the windows."""
    flux: float
    warning: str
    zero_px: float
    """How far its spots lie from where the reference has them, RMS."""


def look_at_reference(sensor: Sensor, frame: Floats) -> FlatLook:
    """At its raw frame. Raises `UnusableFrame` if an estimator would refuse that."""
    assert sensor.reference
    conditions = surveyed(sensor, frame)
    layout, pixels = conditions.layout, conditions.pixels
    flat = FlatSpots(conditions, sensor.reference.flat_frame(layout, conditions.like_reference))
    finder = SpotFinder(conditions, flat.sharpness)
    spots, model = finder.look(pixels), LensletModel(layout, FINE)
    windows, centres_px = cut_out(pixels.image, finder.centroids_px.T.astype(float), model.window)
    drawn = matched(model.spots(np.zeros((len(layout), 1)), centres_px), windows)
    unexplained = "" if sensor.reference.explained else "the model explains the spots badly"
    zero_px = (
        float(np.average(((finder.centroids_px - flat.centroids_px) ** 2).sum(axis=0), weights=layout.shares)) ** 0.5
    )
    warning = spots.warning or conditions.warning or unexplained or spots.doubt
    return FlatLook(
        layout, pixels.image.copy(), as_frame(drawn, centres_px, layout, pixels.shape), spots.flux, warning, zero_px
    )
