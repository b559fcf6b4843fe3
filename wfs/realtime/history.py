"""All that one run of frames has written: their pixels and fits, the trust, and the wavefront's memory."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ..arrays import Floats, Numbers
from ..bench.detector import Pixels
from ..errors import UnusableFrame
from ..fit.centroid_fit import CentroidFit
from ..fit.fitted import Fitted
from ..fit.normals import Normals
from ..fit.pixel_fit import PixelFit
from ..memory.wavefront_memory import Memory
from ..reconstructor.reconstructor import PixelReconstructor, Reconstructor
from ..survey.conditions import Conditions
from ..terms.beam import Leans
from ..terms.line_offsets import LineOffsets
from ..terms.pupil_watch import PupilWatch
from ..terms.spot_finder import SpotFinder, Spots
from .estimate import Doubts

_READ_BOXES = 1.2
"""From a spot's usual place: the edge of its box, and the widest taper or window around a spot that is there."""


@dataclass(slots=True, eq=False)
class Shot:
    """What was recorded at one moment."""

    frame: Numbers
    """Raw counts [y, x]."""
    camera: Numbers | None = None
    mirror_m: Floats | None = None
    """[actuator]: the mirror's surface."""
    number: int | None = None
    """The frame's; None if it is the next after the last."""

    def copy(self) -> "Shot":
        """One that outlasts the caller's arrays."""
        camera, mirror_m = (None if part is None else part.copy() for part in (self.camera, self.mirror_m))
        return Shot(self.frame.copy(), camera, mirror_m, self.number)


class History:
    """Under conditions that the reconstructor serves. Two histories of one reconstructor share nothing that changes."""

    def __init__(self, reconstructor: Reconstructor, conditions: Conditions) -> None:
        self.reconstructor, self.conditions, layout = reconstructor, conditions, conditions.layout
        team, self.normals = reconstructor.team, Normals(reconstructor)
        reach_px = float("inf") if layout.bench.sh.coherent else _READ_BOXES * layout.lattice.box_px
        self.pixels = conditions.pixels.attending(conditions.anchors_px[layout.shares > 0], reach_px, team)
        """Of the last frame; those of the conditions are of the one that was surveyed."""
        self.finder = SpotFinder(replace(conditions, pixels=self.pixels), reconstructor.flat.sharpness, team)
        self.lines = LineOffsets(self.pixels, reconstructor.flat) if self.pixels.response.line_noise_e.any() else None
        self._leans = Leans(reconstructor.beam, self.finder) if reconstructor.beam else None
        self.watch, self.doubts = PupilWatch(conditions), Doubts(layout.bench.sh.scale_error, conditions.tilt_error_px)
        self.fit: Any
        """A `PixelFit` or a `CentroidFit`, which have the same methods."""
        self.null: Fitted | None = None
        """What the reference itself reads. A point source's remainder cancels that; an unknown blur has none."""
        if of_pixels := isinstance(reconstructor, PixelReconstructor):
            self.fit, self.null = PixelFit(reconstructor, self.normals), _null_of(reconstructor, self.normals)
        else:
            self.fit = CentroidFit(reconstructor, self.normals)
        self.memory = Memory(reconstructor.prior, team, of_pixels) if reconstructor.mirror else None
        self.last: Fitted | None = None
        """The fit of the last frame, if that was valid."""
        self.flux = 0.0
        """Electrons in a whole lenslet of the last valid frame."""

    def inherit(self, elder: "History") -> None:
        """Copy what another history of the same model has gathered, and that does not depend on its conditions."""
        self.normals.kept = elder.normals.kept | self.normals.kept
        self.fit.inherit(elder.fit)
        if self.memory and elder.memory:
            self.memory.inherit(elder.memory)

    def read(self, frame: Numbers) -> Pixels:
        """A raw frame in electrons, without the offsets of its lines."""
        self.pixels.load(frame)
        if self.lines:
            self.lines.remove(self.flux)
        return self.pixels

    def spots_of(self, pixels: Pixels) -> Spots:
        """Of the frame that was read."""
        spots = self.finder.look(pixels)
        if self._leans:
            spots.leans_px = self._leans.of_frame(spots.flux)
        return spots

    def interrupt(self) -> None:
        """The next frame does not follow from the last."""
        self.fit.interrupt()
        if self.memory:
            self.memory.empty = True

    def prepare(self, every_flux: bool) -> None:
        """Do what frames in a hurry cannot wait for: factor for a loss of trust, at the last flux or at all."""
        self.pixels.prepare()
        weighings = self.reconstructor.fallbacks() if every_flux else []
        for weighing in weighings or (self.reconstructor.fallbacks(self.fit.level) if self.fit.level else []):
            self.normals.exactly(weighing)


def _null_of(reconstructor: PixelReconstructor, normals: Normals) -> Fitted | None:
    conditions, flat = reconstructor.model.conditions, reconstructor.flat
    if conditions.layout.bench.source.kind == "unknown" and not conditions.extended and flat.frame.measured.any():
        with suppress(UnusableFrame):
            (fit := PixelFit(reconstructor, normals)).load(Spots(flat.finder, flat.flux), None)
            return fit.cold(None)[0]
    return None
