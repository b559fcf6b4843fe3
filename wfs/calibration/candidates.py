"""The descriptions of a sensor that its reference allows, and the choice among them on other frames."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Numbers
from ..bench.description import Bench
from ..bench.detector import Pixels, Response
from ..bench.lenslet_layout import IN_FOCUS
from ..errors import InputError, UnusableFrame
from ..survey.reference import Reference, fit_lenslets
from ..survey.sensor import Sensor
from .flat_look import FlatLook, look_at_reference
from .geometry import defocus_from_edges
from .holdout import TrialEstimator
from .mean_spot import SpotOptics
from .optics_fit import UNEXPLAINED, Focus, SpotModel, Trial
from .scale import Scale, settle_scale, signs_agree

_CLEARLY_BETTER = 0.93
"""Frames overrule the reference only if another candidate predicts them with this share of the error, or less."""
_SETTLED_SIDE = 2e-3
"""rad². By this much the other side of focus must explain the spots worse."""
_LEAST_STRAY_LIGHT = 0.02
_CLEARLY_WORSE = 1.15
"""Ratios of misfits below this come from what neither side of focus models."""
_EDGE_SIGMAS, _EDGE_SHARE = 4, 0.3
"""Partly lit lenslets decide the side only if they lean beyond noise, and by a fair share of the defocus."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """One description, ready to be used."""

    trial: Trial
    scale: Scale
    changes: dict[str, object]
    """The bench's keys that it replaces."""
    sensor: Sensor
    side_from: str
    """What tells the side of focus; empty in focus."""
    ratio: float = float("nan")
    """Its error in predicting hidden lenslets, over that of centroids."""


class Candidates:
    """`grid` is the reference as centroids see it, and `pixels` holds it."""

    def __init__(self, bench: Bench, response: Response, grid: Reference, pixels: Pixels) -> None:
        self._bench, self._response, self._grid, self._pixels = bench, response, grid, pixels
        self._layout = grid.own_layout(bench)
        self.spots = SpotModel(self._layout, grid, pixels)
        self.likeliest: Scale
        """Of the description that explains the reference best, once one has been chosen."""

    def _reconciled(self, trial: Trial) -> Trial:
        """Moving the detector is a cheap way to explain much. It stands only if size and defocus each call for it."""
        if trial.focus is not Focus.DISTANCE:
            return trial
        loose = self.spots.loosened(trial)
        return trial if signs_agree(self._layout, trial, loose) else loose

    def _sides(self, trial: Trial) -> list[tuple[Trial, str]]:
        """A whole lenslet's spot is the same on both sides of focus. The likelier side comes first."""
        if abs(trial.optics.defocus) < IN_FOCUS:
            return [(trial, "")]
        mirrored = self.spots.mirrored(trial)
        trial, mirrored = sorted((trial, mirrored), key=self.spots.cost)
        if mirrored.misfit > _CLEARLY_WORSE * trial.misfit + _SETTLED_SIDE:
            return [(trial, "the spots' shape")]
        layout = self._grid.own_layout(self._bench.changed(self._changes(trial)[0]))
        leaning, error = defocus_from_edges(layout, self._grid.spots_px)
        if abs(leaning) > max(_EDGE_SIGMAS * error, _EDGE_SHARE * abs(trial.optics.defocus)):
            return [(trial if leaning * trial.optics.defocus > 0 else mirrored, "partly lit lenslets")]
        if trial.focus is Focus.BOTH:
            likelier = sorted((trial, mirrored), key=self._focal_length_change)
            return [(one, "ambiguous") for one in likelier]
        return [(trial, "ambiguous"), (mirrored, "ambiguous")]

    def _focal_length_change(self, trial: Trial) -> float:
        scale = self._changes(trial)[1]
        return abs(float(np.log(scale.by_size_m / scale.by_defocus_m)))

    def _changes(self, trial: Trial) -> tuple[dict[str, object], Scale]:
        optics, scale = trial.optics, settle_scale(self._layout, trial, self.spots.loosened(trial))
        elongation, gap = (
            optics.elongation2_x_px + 1j * optics.elongation2_y_px,
            optics.gap_real + 1j * optics.gap_imaginary,
        )
        stray = self._bench.sh.stray_light if trial is self.spots.described else self.spots.stray_share(trial)
        numbers = {
            "fill": optics.fill,
            "gap_light": min(abs(gap) ** 2, 1),
            "gap_phase_rad": np.angle(gap),
            "blur_px": np.sqrt(optics.blur2_px),
            "elongation_px": np.sqrt(abs(elongation)),
            "elongation_deg": np.degrees(np.angle(elongation)) / 2,
            "bandwidth": np.sqrt(optics.bandwidth2),
            "stray_light": stray * (stray > _LEAST_STRAY_LIGHT),
        }
        kinds = {
            "sh.lenslet_shape": "round" if trial.spots.round_lenses else "cell",
            "sh.coherent": trial.spots.coherent,
        }
        return {**scale.as_changes(), **kinds, **{f"sh.{key}": float(value) for key, value in numbers.items()}}, scale

    def _made(self, trial: Trial, side_from: str) -> Candidate:
        changes, scale = self._changes(trial)
        bench = self._bench.changed(changes)
        sensor = Sensor(bench, self._response, fit_lenslets(bench, self._grid, self._without_ghost(trial.optics)), None)
        return Candidate(trial, scale, changes, sensor, side_from)

    def _without_ghost(self, optics: SpotOptics) -> Pixels:
        """A ghost would pull the lenslets' axes aside. It belongs to the remainder, which moves as it does."""
        if not optics.ghost:
            return self._pixels
        pixels = Pixels.holding(self._pixels.image, self._pixels.noise_e)
        pixels.weights = self._pixels.weights
        for _ in range(2):
            blurred = ndimage.gaussian_filter(pixels.image, np.sqrt(optics.ghost_blur2_px))
            pixels.image[:] = self._pixels.image - optics.ghost * ndimage.shift(
                blurred, (optics.ghost_y_px, optics.ghost_x_px)
            )
        return pixels

    def choose(self, reference: Floats, series: list[Numbers]) -> tuple[Candidate, FlatLook, Candidate | None]:
        """The best one that reads the raw `reference`, what it sees there, and the described one.

        The last is None unless a `series` was there to try it on.
        """
        trials = [side for trial in self.spots.measure() for side in self._sides(self._reconciled(trial))]
        if all(trial is not self.spots.described for trial, _ in trials):
            trials.append((self.spots.described, "the bench file" * (not self._layout.in_focus)))
        self.likeliest = self._changes(trials[0][0])[1]
        if trials[0][0].misfit > UNEXPLAINED or self.likeliest.opposed:
            # Changes that leave so much unexplained, or that contradict each other, must prove themselves on frames.
            trials.sort(key=lambda side: side[0] is not self.spots.described)
        made: Iterator[Candidate] = (self._made(trial, side_from) for trial, side_from in trials)
        if series:
            tried = [replace(candidate, ratio=_prediction_ratio(candidate.sensor, series)) for candidate in made]
            made = _by_merit(tried)
        reason = ""
        for best in made:
            try:
                look = look_at_reference(best.sensor, reference)
                break
            except UnusableFrame as problem:
                reason = str(problem)
        else:
            raise InputError(f"no description of this sensor can read its own reference: {reason}")
        if not series:
            return best, look, None
        opposite = [one.ratio for one in tried if one.trial.optics.defocus * best.trial.optics.defocus < 0]
        if best.side_from == "ambiguous" and opposite and best.ratio < _CLEARLY_BETTER**3 * min(opposite):
            best = replace(best, side_from="the aberrated frames")
        return best, look, next((one for one in tried if one.trial is self.spots.described), None)


def _prediction_ratio(sensor: Sensor, series: list[Numbers]) -> float:
    """NaN if no frame is valid, or no lenslet can be hidden."""
    # Published modes take long to tabulate, and are not needed.
    estimator = TrialEstimator(replace(sensor, bench=sensor.bench.changed({"modes": {"basis": "zernike", "count": 2}})))
    return estimator.predict(series)[1].ratio


def _by_merit(tried: list[Candidate]) -> Iterator[Candidate]:
    """They come in the order that the reference gives them."""
    left = tried.copy()
    while left:
        best = left[0]
        for rival in left[1:]:
            best = rival if rival.ratio < _CLEARLY_BETTER * best.ratio else best
        left.remove(best)
        yield best
