"""All that is tabulated or factored from one model of a bench."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats
from ..bench.local_basis import even_modes
from ..compiled.simd import LANES
from ..compiled.team import spare_cores, team_of
from ..errors import InputError
from ..kernels.neighbourhoods import QUADRATIC
from ..memory.mirror_phase import MirrorPhase
from ..model.array_channel import interferes
from ..model.factor import factor, state_size
from ..model.lenslet_channels import EFFORTS, FINE, LensletModel, fidelity_for
from ..model.prior import WavefrontPrior
from ..survey.flat_frame import drawn_flat
from ..terms.array import ArrayTerm
from ..terms.beam import beam_of
from ..terms.point import PointTables
from ..terms.scene import SceneTables
from ..terms.shifts import ShiftTables
from ..terms.spot_finder import FlatSpots
from ..terms.whole_pupil import camera_curvature
from .hidden_lenslets import Stencils, make_stencils
from .judge import Judge
from .readout import Readout
from .shortcut import FEW_LENSLETS, Shortcut
from .system_model import SystemModel
from .weighing import NO_TRUST, TRUSTS, Factored, Refocus, Weighing

STAGE_STEPS = 12
"""Enough for the lenslets to come close. An effort with more steps than this is thorough."""
_NEAR_FOCUS = 3.3
"""Of `Layout.defocus`: 0.35 rad RMS."""
_FAINT_LEVELS = 3
"""The lowest rungs of the flux ladder are too rare to be worth preparing."""
_GROUPS_PER_THREAD, _MOST_THREADS = 3, 8
"""With fewer groups of lanes each, or more threads, handing out the work costs what it saves."""


class Reconstructor:
    """For centroids, which need only the spots' shifts. It is slow to make, and then never changes.

    Its kernels have room to work in, which carries nothing from frame to frame but serves one thread at a time.
    """

    def __init__(self, model: SystemModel) -> None:
        self.model, conditions, task = model, model.conditions, model.task
        layout, reference = conditions.layout, task.sensor.reference
        if not layout.shares.any():
            raise InputError("no lenslet of the pupil lies on the frame; check pupil.center_px")
        frame = (
            reference.flat_frame(layout, conditions.like_reference)
            if reference
            else drawn_flat(layout, conditions.pixels.shape, conditions.spill)
        )
        self.flat, self.prior = FlatSpots(conditions, frame), WavefrontPrior(self._optics(), conditions.roughness)
        groups = -(-len(layout) // LANES)
        self.team = team = team_of(task.threads or min(groups // _GROUPS_PER_THREAD, _MOST_THREADS, spare_cores()))
        self.readout = Readout(self.prior, task.modes, team)
        self.shifts = ShiftTables(self.prior, conditions, self.flat, team)
        self.beam = None if conditions.extended else beam_of(layout, self.flat)
        influences = model.influences
        self.mirror = MirrorPhase(self.prior.model, influences, state_size(self.prior), team) if influences else None
        self.factored: dict[Weighing, Factored] = {}
        """For the weighings that frames begin with."""
        self._stencils: dict[Weighing, Stencils | None] = {}

    def _optics(self) -> LensletModel:
        return LensletModel(self.model.conditions.layout, FINE)

    @cached_property
    def picture_model(self) -> LensletModel:
        """Fine enough to draw any effort's wavefront."""
        return LensletModel(self.model.conditions.layout, replace(FINE, degree=EFFORTS["converged"].degree))

    def fallbacks(self, level: Any = None) -> list[Weighing]:
        """Those of a frame that has no trust in its model: at one level of flux, or else at all."""
        levels = [level] if level else self.shifts.ladder.levels[_FAINT_LEVELS:]
        return [Weighing(None, NO_TRUST, one) for one in levels]

    def factor(self, weighing: Weighing) -> Factored:
        """For any weighing. It takes from milliseconds to seconds."""
        level, layout = weighing.shift_level, self.prior.model.layout
        assert level
        weights = (weighing.weight * self._heard(weighing)).astype(np.float32)[:, None, None]
        normal = factor(self.prior, (self.shifts.key, weighing), lambda: self.shifts.curvature(level) * weights)
        gauge, shortcut = self.shifts.gauge(level), None
        if len(layout) <= FEW_LENSLETS and not (weighing.unheard or self.mirror):
            most_chi2 = self.shifts.surely_explained(level)
            shortcut = Shortcut.of(self.prior, self.readout, gauge, normal, weighing.weight, most_chi2)
        return Factored(normal, gauge, shortcut)

    def _heard(self, weighing: Weighing) -> Floats:
        count = len(self.prior.model.layout)
        return 1.0 - np.frombuffer(weighing.unheard, bool) if weighing.unheard else np.ones(count)

    def stencils(self, weighing: Weighing) -> Stencils | None:
        """That predict hidden lenslets from the shifts, for a weighing that has some."""
        if weighing not in self._stencils:
            assert weighing.shift_level
            response, heard = self.shifts.gauge(weighing.shift_level).response, self._heard(weighing)
            no_pixels = np.zeros((len(heard), 0, 0))
            self._stencils[weighing] = make_stencils(
                self.prior, response, no_pixels, [(0 * heard, heard)], weighing.weight
            )
        return self._stencils[weighing]

    def noise(self, weighing: Weighing, flux: float) -> Floats:
        """[lenslet, mode, mode]: the covariance that noise alone gives the gradient of a frame with that flux."""
        return self._noise_of_shifts(weighing, self._heard(weighing), flux)

    def _noise_of_shifts(self, weighing: Weighing, shares: Floats, flux: float) -> Floats:
        level = weighing.shift_level
        assert level
        return self.shifts.noise(level) * ((weighing.weight * shares) ** 2 * level.flux / flux)[:, None, None]


class PixelReconstructor(Reconstructor):
    """For the spots' whole images, with their shifts to fall back on."""

    def __init__(self, model: SystemModel) -> None:
        super().__init__(model)
        conditions, optics = model.conditions, self.prior.model
        self.pixels = (
            SceneTables(self.prior, conditions.extended, self.flat)
            if optics.layout.bench.source.kind == "unknown"
            else PointTables(self.prior, conditions.pixels.noise_e, self.flat)
        )
        self.thorough = optics.fidelity.steps > STAGE_STEPS
        self.near_focus = abs(optics.layout.defocus) < _NEAR_FOCUS
        self.interfering = self.thorough and interferes(optics.layout)
        self._arrays: dict[int, ArrayTerm] = {}
        self.judge = Judge(self.prior, (self.array_term(0) if self.interfering else self.pixels).flat_errors)
        # A change of flux must not stall a running loop.
        levels = [] if self.thorough else self.pixels.levels
        first = [one for level in levels for one in self._weighings(level, self.first_trust(level))]
        self.factored = {weighing: self.factor(weighing) for weighing in first}

    def _optics(self) -> LensletModel:
        layout = self.model.conditions.layout
        fidelity = fidelity_for(self.model.task.effort, layout, self.model.influences is not None)
        return LensletModel(layout, fidelity, scene=layout.bench.source.kind == "unknown")

    def array_term(self, reach: int) -> ArrayTerm:
        """The whole array as one channel, for spots that stray by up to `reach` of their widths."""
        if reach not in self._arrays:
            noise_e = self.model.conditions.pixels.noise_e
            self._arrays[reach] = ArrayTerm(self.prior.model, noise_e, self.flat, reach)
        return self._arrays[reach]

    def first_trust(self, level: Any) -> float:
        """What the flat frame suggests."""
        return self.judge.first_trust(self.pixels.photons(level))

    def shares(self, level: Any, trust: float, unheard: bytes = b"") -> tuple[Floats, Floats]:
        """[lenslet]: the weights of the pixels and of the shifts."""
        return self.judge.shares(self.pixels.photons(level), trust, unheard)

    def _weighings(self, level: Any, trust: float) -> list[Weighing]:
        leaning = self.shares(level, trust)[1].any()
        shift_level = self.shifts.ladder.nearest(getattr(level, "flux", np.inf)) if leaning else None
        return [Weighing(level, trust, shift_level, planar) for planar in (False, True)[: 1 + self.near_focus]]

    def fallbacks(self, level: Any = None) -> list[Weighing]:
        """Those that judge a frame, and fit one that has no trust in its model: at one level of flux, or at all."""
        levels = [level] if level else self.pixels.levels[_FAINT_LEVELS:]
        plain = [weighing for one in levels for weighing in self._weighings(one, NO_TRUST)]
        return plain + [weighing._replace(judging=True) for weighing in plain if not weighing.planar]

    def factor(self, weighing: Weighing) -> Factored:
        """For any weighing. It takes from milliseconds to seconds."""
        level, camera = weighing.shift_level, self.prior.model.layout.bench.camera
        key = (
            weighing._replace(judging=False),
            self.judge.key,
            level and self.shifts.key,
            weighing.camera_photons and camera and camera.wavelength_m,
        )
        normal, gauge = factor(self.prior, key, lambda: self.curvature(weighing)), level and self.shifts.gauge(level)
        if not (gauge and weighing.judging):
            return Factored(normal, gauge or None)
        shares = [self.shares(weighing.level, trust, weighing.unheard) for trust in TRUSTS]
        blocks = self.pixels.curvature(weighing.level, False, weighing.refocus)
        return Factored(normal, gauge, None, make_stencils(self.prior, gauge.response, blocks, shares, weighing.weight))

    def noise(self, weighing: Weighing, flux: float) -> Floats:
        """[lenslet, mode, mode]: the covariance that noise alone gives the gradient of a frame with that flux."""
        pixels, shifts = self.shares(weighing.level, weighing.trust, weighing.unheard)
        weights = (weighing.weight * pixels) ** 2 * getattr(weighing.level, "flux", flux) / flux
        blocks = self.pixels.noise(weighing.level, weighing.refocus) * weights[:, None, None]
        return blocks + self._noise_of_shifts(weighing, shifts, flux) if weighing.shift_level else blocks

    def shows_plane_waves(self, refocus: Refocus) -> bool:
        """Whether the spots are near enough to those of plane waves to be compared with them."""
        layout, bowl = self.prior.model.layout, self.prior.model.basis.bowl[QUADRATIC]
        defocus = layout.defocus + bowl @ refocus / (bowl @ bowl)
        return bool(layout.bench.source.kind == "point" and abs(defocus) < _NEAR_FOCUS)

    def curvature(self, weighing: Weighing) -> Floats:
        """[lenslet, mode, mode]."""
        optics, (pixels, shifts) = self.prior.model, self.shares(weighing.level, weighing.trust, weighing.unheard)
        planar = weighing.planar and self.shows_plane_waves(weighing.refocus)
        blocks = self.pixels.curvature(weighing.level, planar, weighing.refocus) * pixels[:, None, None]
        if weighing.planar and not planar:
            even = even_modes(optics.basis.degree)
            blocks[:, even] = blocks[:, :, even] = 0
        if weighing.shift_level:
            blocks += self.shifts.curvature(weighing.shift_level) * shifts[:, None, None]
        blocks *= weighing.weight
        if weighing.camera_photons and (camera := optics.layout.bench.camera):
            blocks += camera_curvature(optics, camera.wavelength_m, weighing.camera_photons)
        return blocks


def reconstructor_of(model: SystemModel) -> Reconstructor:
    """For the model's method."""
    return Reconstructor(model) if model.task.method == "centroid" else PixelReconstructor(model)
