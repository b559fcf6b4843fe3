"""From a mirror's measured response to its layout, its influence functions and its control matrix."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from ..arrays import Bools, Floats, Ints, Numbers
from ..bench.description import Bench
from ..bench.mirror import MirrorLayout, actuator_count, described_layout, mirror_table, spacing
from ..bench.pupil import filled_share
from ..coordinates import smooth_fit
from ..errors import NoResponse
from ..model.influences import Influences, bump_profile
from ..model.loop_modes import ordered_modes
from ..model.mirror_matrices import MirrorModel, ModeFitter
from ..model.modes import ModeSet
from ..survey.refinement import Refinement
from .bumps import BumpFit, Bumps
from .neighbours import learnt_neighbours, with_unseen
from .refinement import Refined

_SEEN_FOR_EACH_LENSLET = 1.5
"""Modes that any sensor reads at nearly their size. Finer ones would make the bumps seem wider than they are."""
_MODEL_ERROR = 0.05
"""Of a typical response: a floor on each mode's noise."""
_TYPICAL = 0.8
"""The quantile of the responses that is a sound actuator's, even if many are dead or outside the pupil."""
_LEAST_SIGNAL = 3.0
"""Of the noise's variance, for an actuator to be located."""
_FAINTEST = 0.02
"""Of a typical response. Less may be the sensor's own nonlinearity."""
_CLEAR = 2.0
"""Times the least variance that is heard. Of actuators that are alike, chance decides below it which are."""
_WEAKEST_GAIN = 0.03
_DEAD = 0.3
_LEAST_LIT, _MOSTLY_LIT = 0.25, 0.4
"""Of a bump's square on the pupil: enough to judge its gain, and to be sure of its place."""
_IN_ORDER, _ON_GRID = 0.5, 0.1
"""Pitches from the described layout: for nine in ten actuators if their order is right; RMS if their places are."""
_GAUSSIAN_ENOUGH, _BUMPY_ENOUGH = 0.95, 0.75
"""Of the response beyond noise: bumps that explain the first need no more, and the second still give places."""
_NO_REGISTRATION = {"shift_actuators": [np.nan] * 2, "rotation_deg": np.nan, "scale": np.nan, "flipped": False}


@dataclass(frozen=True, eq=False)
class MirrorFit:
    """A mirror as measured."""

    model: MirrorModel
    summary: dict[str, Any]
    influences: Influences
    neighbours: Ints
    """[pair, 2]: all that could be neighbours; none if any two could."""
    located: Bools
    sensed: Floats
    """[actuator, y, x]: the surface that the sensor saw for a unit command."""
    following: Ints
    """[pair, 2]: the neighbours that the control matrix draws toward each other."""
    open_sided: Bools
    """The located actuators that those which are not located could lie beside."""
    refinement: Refinement | None = None

    def arrays(self) -> dict[str, Numbers]:
        """What its file holds beside the matrices."""
        positions = np.where(self.located[:, None], self.influences.positions, np.nan)
        plain = {"influence_functions": self.sensed, "positions": positions, "gains": self.influences.gains}
        of_sensor = self.refinement.arrays() if self.refinement else {}
        return plain | {"neighbours": self.neighbours} | self.influences.arrays() | of_sensor

    def with_refined(self, bench: Bench, refined: Refined) -> "MirrorFit":
        """With what the pixels of known shapes show, in place of what the sensor's modes did."""
        influences, located = refined.influences, self.located
        matrices = _matrices(ModeFitter(ModeSet(bench)), influences, self.following, located, self.open_sided)
        model = replace(self.model, **matrices, hysteresis=refined.hysteresis)
        inside = located & (influences.gains != 0) & (np.hypot(*influences.positions.T) < 0.5)
        layout = described_layout(bench) if self.summary["layout"] == "as described" else None
        bumps = Bumps(
            influences.positions, influences.gains, influences.metric / np.median(influences.widths[inside]) ** 2
        )
        registered = _registered(layout, bumps, inside) if layout else None
        summary = self.summary | (registered[1] if registered else {}) | _shape_of(bumps, located, influences.profile)
        summary |= {
            "gain": float(np.median(influences.gains[inside])),
            "hysteresis": float(refined.hysteresis.shares.sum()) if refined.hysteresis else 0.0,
            "explained": 1 - refined.unexplained,
            "control_from": _source_of(influences),
            "measured_on": "pixels",
        }
        return replace(self, model=model, summary=summary, influences=influences, refinement=refined.refinement)


def seen_modes(bench: Bench) -> int:
    """How many of the smoothest modes the sensor can be trusted with."""
    return max(9, round(_SEEN_FOR_EACH_LENSLET * np.pi / 4 * bench.lenslets_across**2 * filled_share(bench.pupil)))


class _Measured:
    """The response in the smoothest modes, which are orthonormal over the pupil."""

    def __init__(self, bench: Bench, interaction: Floats, noise: Floats) -> None:
        self.grid, count = ModeFitter(ModeSet(bench)), actuator_count(bench)
        analysis, synthesis = ordered_modes(self.grid)
        seen = seen_modes(bench)
        analysis, self.synthesis = analysis[:seen], synthesis[:, :seen]
        responses = (analysis @ interaction).T
        self.responses, self.of_tilts = responses[:count], responses[count:]
        self.variances = ndimage.uniform_filter1d(((noise @ analysis.T) ** 2).mean(axis=0), 5)
        self.sensing = analysis @ self.grid.to_modes
        squares, noise2 = (self.responses**2).sum(axis=1), self.variances.sum()
        typical = float(np.quantile(squares, _TYPICAL))
        if not typical > _LEAST_SIGNAL * noise2:
            raise _lost_in_noise()
        faintest = max(_LEAST_SIGNAL * noise2, _FAINTEST**2 * typical)
        self.heard, self.clear = squares > faintest, squares > _CLEAR * faintest
        self.sigmas = np.sqrt(self.variances + _MODEL_ERROR**2 * typical / len(analysis))
        self.fit = BumpFit(
            self.grid.points, self.grid.weights, self.sensing / self.sigmas[:, None], self.responses / self.sigmas
        )

    def peaks(self) -> Floats:
        """[actuator, 2]: where each is highest, or lowest if the mirror pulls."""
        surfaces = self.responses @ (self.synthesis.T @ self.grid.shapes)
        surfaces -= np.median(surfaces, axis=1, keepdims=True)
        polarity = np.sign((surfaces.max(axis=1) + surfaces.min(axis=1)).sum())
        return self.grid.points[(polarity * surfaces).argmax(axis=1)]

    def planes(self) -> Floats:
        """[axis, 2], of a tip-tilt mirror."""
        return np.linalg.lstsq(2 * self.sensing @ self.grid.points, self.of_tilts.T, rcond=None)[0].T


def _lost_in_noise() -> NoResponse:
    return NoResponse("the mirror's response is lost in noise; is it connected? Raise --amplitude-m or --average")


def analyse(bench: Bench, interaction: Floats, noise: Floats, delay_frames: float) -> MirrorFit:
    """Fit a Gaussian bump to each column of `interaction` [mode, value], and keep what else there is if that is much.

    `noise` [sample, mode] are errors such as a column has.
    """
    measured, layout = _Measured(bench, interaction, noise), described_layout(bench)
    fit, count = measured.fit, len(measured.responses)
    guess = layout or MirrorLayout(np.zeros((count, 2)), 1 / (np.sqrt(count) - 1))
    start = Bumps(measured.peaks(), np.ones(count), guess.metric(mirror_table(bench).coupling))
    bumps = fit.fitted(start, measured.heard)
    lit = fit.lit_shares(bumps) > _MOSTLY_LIT
    # A weak bump on the pupil may be no more than noise, or the skirt of one outside it.
    found = measured.heard & (bumps.gains / np.median(bumps.gains[measured.heard]) > _DEAD)
    sure = found & lit
    registered = _registered(layout, bumps, sure) if layout else None
    if registered:
        bumps = fit.with_best_width(bumps._replace(positions=registered[0]), found, start.metric)
    # One that is hardly seen takes large commands, and all that are unseen would have to follow those.
    located = np.ones(count, bool) if registered or found.all() else found & (measured.clear | sure)
    gains, dead, usual = _judged_gains(fit, bumps, sure, located)
    misses = measured.responses - gains[:, None] * fit.sensed(bumps) * measured.sigmas
    noise2 = measured.variances.sum() * sure.sum()
    explained = 1 - max((misses[sure] ** 2).sum() - noise2, 0) / ((measured.responses[sure] ** 2).sum() - noise2)
    images: Floats = np.zeros((0, 1, 1))
    if explained < _GAUSSIAN_ENOUGH:
        # The bumps then say nothing of the finer modes either, so those too are taken as measured.
        modelled = measured.grid.to_modes @ Influences(bumps.positions, gains, bumps.metric).at(measured.grid.points).T
        images = measured.grid.images((interaction[:, :count] - modelled) * (measured.heard & ~dead))
    influences = Influences(bumps.positions, gains, bumps.metric, images, measured.planes())
    if layout and registered:
        following = neighbours = layout.neighbours()
        open_sided = ~located
    else:
        following, open_sided = learnt_neighbours(bumps.positions, bumps.metric, located, sure)
        neighbours = with_unseen(following, ~located, open_sided)[: None if explained > _BUMPY_ENOUGH else 0]
    matrices = _matrices(measured.grid, influences, following, located, open_sided)
    summary = (registered[1] if registered else _NO_REGISTRATION) | {
        "layout": "as described" if registered else "learnt",
        **_shape_of(bumps, located, influences.profile),
        "gain": usual,
        "dead_actuators": np.flatnonzero(dead).tolist(),
        "unseen_actuators": np.flatnonzero(~located).tolist(),
        "delay_frames": delay_frames,
        "explained": float(explained),
        "control_from": _source_of(influences),
        "measured_on": "modes",
    }
    sensed = np.where(measured.grid.lit, measured.grid.images(interaction[:, :count]), np.nan)
    return MirrorFit(
        MirrorModel(**matrices, delay_frames=delay_frames, measured=True, hysteresis=None),
        summary,
        influences,
        neighbours,
        located,
        sensed,
        following,
        open_sided,
    )


def _matrices(
    grid: ModeFitter, influences: Influences, following: Ints, located: Bools, open_sided: Bools
) -> dict[str, Any]:
    matrices = grid.matrices(influences, following)
    if open_sided.any():
        matrices["control"][np.flatnonzero(~located)] = matrices["control"][np.flatnonzero(open_sided)].mean(axis=0)
    return matrices


def _shape_of(bumps: Bumps, located: Bools, profile: Floats) -> dict[str, float]:
    pitch, widths = (
        spacing(bumps.positions[located] @ np.linalg.cholesky(bumps.metric)),
        np.linalg.eigvalsh(bumps.metric),
    )
    return {
        "coupling": float(bump_profile(np.array(pitch**2), *profile)),
        "incidence_deg": float(np.degrees(np.arccos((widths[0] / widths[1]) ** 0.5))),
    }


def _source_of(influences: Influences) -> str:
    return f"{'measured' if len(influences.images) else 'fitted'} influence functions"


def _judged_gains(fit: BumpFit, bumps: Bumps, sure: Bools, located: Bools) -> tuple[Floats, Bools, float]:
    """Each actuator's gain, which are dead, and the usual gain."""
    gains, lit = fit.best_gains(fit.sensed(bumps)), fit.lit_shares(bumps) > _LEAST_LIT
    usual = float(np.median(gains[sure])) if sure.any() else 0.0
    if abs(usual) < _WEAKEST_GAIN:
        raise _lost_in_noise()
    dead = located & lit & (gains / usual < _DEAD)
    # An actuator that is mostly outside the pupil cannot be judged, and is taken to be like the others.
    return np.where(dead | ~located, 0, np.where(lit, gains, usual)), dead, usual


def _registered(layout: MirrorLayout, bumps: Bumps, sure: Bools) -> tuple[Floats, dict[str, Any]] | None:
    """All the actuators' places, and how the described layout maps to them. None if it has them in another order."""
    if np.linalg.matrix_rank(layout.positions[sure] - layout.positions[sure][:1]) < 2:
        return None
    corners = np.array([[0, 0], [1, 0], [0, 1]])
    origin, *ends = smooth_fit(layout.positions[sure], bumps.positions[sure], np.ones(sure.sum()), 1, corners)
    mapping = np.array(ends) - origin
    mapped, scale = origin + layout.positions @ mapping, float(np.sqrt(abs(np.linalg.det(mapping))))
    misses = np.hypot(*(bumps.positions - mapped)[sure].T) / (scale * layout.pitch + 1e-12)
    if np.quantile(misses, 0.9) > _IN_ORDER or misses.max() > 2 * _IN_ORDER:
        return None
    flipped = bool(np.linalg.det(mapping) < 0)
    (xx, xy), (yx, yy) = np.diag([-1 if flipped else 1, 1]) @ mapping
    own_place = sure & (np.mean(misses**2) > _ON_GRID**2)
    return np.where(own_place[:, None], bumps.positions, mapped), {
        "shift_actuators": (origin / layout.pitch).tolist(),
        "rotation_deg": float(np.degrees(np.arctan2(xy - yx, xx + yy))),
        "scale": scale,
        "flipped": flipped,
    }
