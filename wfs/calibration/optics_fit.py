"""What all spots share: their size, defocus, blur, bandwidth and gaps, the lenslets' shape, and whether they interfere.

The datasheet stands until the spots speak against it. Each departure from it is fitted to some lenslets, and is kept
only if it explains the others better.
"""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..arrays import Floats
from ..bench.detector import Pixels
from ..bench.lattice import look_up
from ..bench.lenslet_layout import Layout
from ..coordinates import midpoints, smooth_fit, square_points
from ..kernels.shifts import balanced, make_taper
from ..model.flux_levels import MODEL_FLOOR
from ..survey.reference import Reference
from ..terms.shift_tuning import COARSE_BELOW_PX
from .bounded_fit import bounded_fit
from .geometry import FULLY_LIT
from .mean_spot import PeriodicSpots, SpotOptics

DEFOCUS_RMS = np.sqrt(1 / 90)
"""Of r² over a square of unit side."""
_LENSLETS = 16
"""To fit, and as many again to try the fit on."""
_DEFOCUS_STARTS = (0.5, 3.0, 5.0, 8.0, 12.0, 18.0)
_RIPPLE_PER_TILT = 10
"""Figure errors also scatter the spots. Their variance is at most this many times that of a lenslet's tilt."""
_LEAST_GAPS = 0.05
_STARTS = 2
UNEXPLAINED = 0.05
"""rad². A model that leaves this much says nothing of the spots' size or defocus."""
_WASHED_OUT = 0.5
"""A blur of this many spot widths leaves no fringes to fit."""
_MOST_RECENTRING_PX = 0.3
"""A step that is linear in the spot's slope holds only this far."""
_LIT_NEIGHBOUR = 0.8
"""The model of a mean spot has all its neighbours lit."""
_OTHER_DISTANCE, _FIRST_DISTANCE, _OTHER_FOCAL_LENGTH, _OTHER_BOTH = 3e-3, 1e-3, 2e-3, 4e-3
"""The misfit that each departure from the datasheet must remove to be believed."""
_FIRST_GHOST = 0.04
"""What an uncoated surface reflects."""
_GHOST_APART = 1.2
"""In spot widths. A nearer ghost cannot be told from coma."""
_GHOST_GAIN = 0.93
"""Of the misfit: any four more numbers remove a few percent."""
_SIZE_STARTS = (1.08, 1.04, 1, 0.96, 0.92, 0.86)
"""Of the loosest fit's spot size. Fringes put a minimum every few percent."""
_SHAPE_MARGIN = 1.5
"""A lenslet shape whose loosest fit is worse by this ratio cannot catch up."""
_ROOM = 1.15
"""Ratios of costs below this come from what no trial models."""
_MOST_STRAY = 0.7
"""Of the light. With more, the spots would not have been found."""


class _Range(NamedTuple):
    lower: float
    upper: float
    step: float
    """A change that matters about as much as the others' do."""


_BLUR, _RIPPLE, _BAND, _FILL = ("blur2_px",), ("ripple2_rad",), ("bandwidth2",), ("fill",)
_ELONGATION, _GAP_LIGHT = ("elongation2_x_px", "elongation2_y_px"), ("gap_real", "gap_imaginary")
_SHARPENING = ("sharpening2_px",)
_GHOST = "ghost", "ghost_x_px", "ghost_y_px", "ghost_blur2_px"
_DEPARTURES = {_BAND: 1e-4, _ELONGATION: 6e-4, _GAP_LIGHT: 6e-4, _FILL: 6e-4, _BLUR: 6e-4}
"""What each must take off the misfit to be believed, in rad²."""
_OTHER_SHAPE, _OTHER_COHERENCE = 2e-3, 1e-3
_WIDE_BAND = 0.03
"""Times the fourth power of the bandwidth. A wide band is rare, and mimics interference and a nearer detector."""
_SHARE_PER_RAD2 = 80
"""Where much is left unexplained, a departure must also take this share of it for each rad² that it costs."""


class Focus(Enum):
    """Which of the described lengths are wrong. The values are what that frees."""

    NEITHER = ()
    DISTANCE = ("sampling_px",)
    FOCAL_LENGTH = ("defocus",)
    BOTH = ("sampling_px", "defocus")


class Trial(NamedTuple):
    """One way to explain the spots."""

    spots: PeriodicSpots
    optics: SpotOptics
    focus: Focus
    free: tuple[str, ...]
    """What was fitted, besides the focus."""
    misfit: float
    """In rad², on the lenslets that it was not fitted to."""
    errors: dict[str, float]


class _Cells:
    """The pixels of some lenslets. Each has its own flux, level and place, which are solved for at every step."""

    def __init__(self, pixels: Pixels, places_px: Floats, layout: Layout, count: int) -> None:
        lattice, stride = layout.lattice, max(1, int(layout.sampling_px / 2), int(layout.lattice.pitch_px / 26))
        reach = int(lattice.cell_width * lattice.pitch_px / 2 / stride)
        steps = square_points(np.arange(-reach, reach + 1)) * stride
        at = np.round(places_px).astype(int)[:, None] + steps[lattice.in_cell(steps / lattice.pitch_px * 0.99)]
        x, y = np.moveaxis(at.clip(0, np.array(pixels.shape[::-1]) - 1), -1, 0)
        self._offsets_px, self._data = np.stack([x, y], axis=-1) - places_px[:, None], pixels.image[y, x].astype(float)
        light, noise2 = self._data.clip(0), pixels.noise_e**2
        floor = noise2 + 1 + 3 * MODEL_FLOOR * light.max(axis=1, keepdims=True)
        self._roots = pixels.usable()[y, x] / np.sqrt((light + floor) * 2 * light.sum())
        self._noise = float((self._roots**2 * (light + noise2)).sum() / count)

    def solve(self, spots: PeriodicSpots, drawn: Floats) -> tuple[Floats, Floats]:
        """The weighted residuals, and each lenslet's flux, shifts times that flux, and level."""
        places = spots.places(self._offsets_px)
        shapes = [ndimage.map_coordinates(drawn[0], places, order=3, mode="grid-wrap")]
        shapes += [ndimage.map_coordinates(slope, places, order=1, mode="grid-wrap") for slope in drawn[1:]]
        design, data = np.stack([*shapes, shapes[0] ** 0], axis=-1) * self._roots[..., None], self._data * self._roots
        gram = design.swapaxes(1, 2) @ design
        amounts = np.linalg.solve(gram + 1e-9 * gram.max() * np.eye(4), design.swapaxes(1, 2) @ data[..., None])
        return (data - (design @ amounts)[..., 0]).ravel(), amounts[..., 0]

    def recentre(self, spots: PeriodicSpots, optics: SpotOptics) -> None:
        """On where the model puts the axes; the pixels pull the centroid of a narrow spot."""
        amounts = self.solve(spots, spots.draw(optics))[1]
        self._offsets_px += (amounts[:, 1:3] / amounts[:, :1].clip(1e-9)).clip(
            -_MOST_RECENTRING_PX, _MOST_RECENTRING_PX
        )[:, None]

    def misfit(self, spots: PeriodicSpots, optics: SpotOptics) -> float:
        """In rad², beyond noise."""
        return max(0.0, float((self.solve(spots, spots.draw(optics))[0] ** 2).sum()) - self._noise)


class SpotModel:
    """`layout` is the reference's own, as described."""

    def __init__(self, layout: Layout, reference: Reference, pixels: Pixels) -> None:
        self._layout, sh = layout, layout.bench.sh
        whole = (layout.shares > FULLY_LIT) & (reference.flux > 0.5 * np.median(reference.flux))
        others = look_up(layout.indices, layout.indices[:, None] + layout.lattice.steps)
        inner = whole & ((others >= 0) & (layout.shares[others] > _LIT_NEIGHBOUR)).all(axis=1)
        chosen = np.flatnonzero(next((some for some in (inner, whole) if some.sum() >= 4), layout.shares > 0.5))
        chosen = chosen[np.linspace(0, len(chosen) - 1, max(2, min(len(chosen), 2 * _LENSLETS))).astype(int)]
        radius = max(2, layout.lattice.box_px / 2)
        places = balanced(pixels.plane, make_taper(radius, radius, 6), reference.spots_px[chosen].T)
        self._fitted, self._spared = (_Cells(pixels, places.T[half::2], layout, reference.count) for half in (0, 1))
        turn, gap = np.exp(2j * np.radians(sh.elongation_deg)), np.sqrt(sh.gap_light) * np.exp(1j * sh.gap_phase_rad)
        blurs = sh.blur_px**2, sh.elongation_px**2 * turn.real, sh.elongation_px**2 * turn.imag
        optics = SpotOptics(layout.sampling_px, layout.defocus, sh.fill, *blurs, sh.bandwidth**2, gap.real, gap.imag)
        spots = self._spots(sh.lenslet_shape == "round", sh.coherent)
        if layout.sampling_px < COARSE_BELOW_PX:
            self._fitted.recentre(spots, optics)
            self._spared.recentre(spots, optics)
        self.described = Trial(spots, optics, Focus.NEITHER, (), self._spared.misfit(spots, optics), {})
        scatter = places.T - smooth_fit(
            layout.centres[chosen], places.T, np.ones(len(chosen)), 2, layout.centres[chosen]
        )
        tilt_variance = np.mean((scatter * 2 * np.pi / layout.sampling_px) ** 2) / 12
        width, pitch = layout.sampling_px, layout.lattice.pitch_px
        blur, signed = _Range(0, pitch**2 / 9, 0.03 * width), _Range(-(pitch**2) / 9, pitch**2 / 9, 0.03 * width)
        self._ranges = {
            "sampling_px": _Range(0.6 * width, min(1.7 * width, pitch), 0.01 * width),
            "defocus": _Range(-30, 30, 0.2),
            "fill": _Range(0.5, 1, 0.01),
            "bandwidth2": _Range(0, 1, 0.02),
            "ripple2_rad": _Range(0, min(0.4, 0.005 + _RIPPLE_PER_TILT * tilt_variance), 0.02),
            "sharpening2_px": _Range(0, 0.05, 0.02),
            "ghost": _Range(0, 0.5, 0.01),
            **dict.fromkeys((*_BLUR, "ghost_blur2_px"), blur),
            **dict.fromkeys(_ELONGATION, signed),
            **dict.fromkeys(_GAP_LIGHT, _Range(-1, 1, 0.1)),
            **dict.fromkeys(_GHOST[1:3], _Range(-pitch, pitch, 0.2 * width)),
        }

    def _spots(self, round_lenses: bool, coherent: bool) -> PeriodicSpots:
        return PeriodicSpots(self._layout.lattice, round_lenses, coherent, self._layout.sampling_px)

    def _focused_as_described(self, sampling_px: float) -> float:
        """The defocus if the detector, and nothing else, is where it must be to give that sampling."""
        pitch_px, described = self._layout.lattice.pitch_px, self.described.optics
        return described.defocus + np.pi * pitch_px * (1 / sampling_px - 1 / described.sampling_px)

    def _fit(
        self, spots: PeriodicSpots, start: SpotOptics, focus: Focus, free: Sequence[str], steps: int = 12
    ) -> Trial:
        names = (*focus.value, *free, *([] if _BLUR[0] in free else _SHARPENING))
        lower, upper, scales = np.array([self._ranges[name] for name in names]).reshape(-1, 3).T
        described = self.described.optics._asdict()
        fixed = {name: described[name] for name in Focus.BOTH.value + _SHARPENING if name not in names}

        def optics_at(values: Floats) -> SpotOptics:
            optics = start._replace(**fixed, **dict(zip(names, values * scales, strict=True)))
            moved = focus is Focus.DISTANCE
            return optics._replace(defocus=self._focused_as_described(optics.sampling_px)) if moved else optics

        def residuals(values: Floats) -> Floats:
            return self._fitted.solve(spots, spots.draw(optics_at(values)))[0]

        values, errors = np.array([getattr(start, name) for name in names]) / scales, {}
        if names:
            values, variances = bounded_fit(residuals, values, lower / scales, upper / scales, steps)
            # What the model misses is the same in every lenslet, so more lenslets do not average it away.
            errors = dict(zip(names, np.sqrt(variances * _LENSLETS) * scales, strict=True))
        optics = optics_at(values)
        return Trial(spots, optics, focus, tuple(free), self._spared.misfit(spots, optics), errors)

    def cost(self, trial: Trial) -> float:
        """The misfit, and the price of every departure from the datasheet."""
        sh, usual = self._layout.bench.sh, self.described.spots
        # A bench that states no distance only assumes that the detector is in focus.
        focus = {
            Focus.DISTANCE: _OTHER_DISTANCE if sh.detector_distance_m else _FIRST_DISTANCE,
            Focus.FOCAL_LENGTH: _OTHER_FOCAL_LENGTH,
            Focus.BOTH: _OTHER_BOTH,
        }
        price = focus.get(trial.focus, 0) + sum(cost for names, cost in _DEPARTURES.items() if names[0] in trial.free)
        price += _WIDE_BAND * (trial.optics.bandwidth2 - self.described.optics.bandwidth2) ** 2
        if trial.spots.coherent > usual.coherent and "fill" in trial.free and trial.optics.dark_gaps:
            # A smaller lens only makes a wider spot, which is no reason to believe in fringes.
            price += focus[Focus.BOTH] * (trial.spots.round_lenses == usual.round_lenses)
        price += _OTHER_SHAPE * (trial.spots.round_lenses != usual.round_lenses)
        price += _OTHER_COHERENCE * (trial.spots.coherent != usual.coherent)
        return trial.misfit + price * max(1, _SHARE_PER_RAD2 * trial.misfit)

    def _best_of(self, spots: PeriodicSpots, starts: list[SpotOptics], focus: Focus, free: Sequence[str]) -> Trial:
        """A few steps from the likeliest starts, and then all the way from the most promising."""
        starts = sorted(starts, key=lambda start: self._fitted.misfit(spots, start))[
            : _STARTS * (1 + 2 * spots.coherent)
        ]
        quick = [name for name in free if name not in _GHOST + _RIPPLE + _ELONGATION * spots.coherent]
        best = min((self._fit(spots, start, focus, quick, steps=3) for start in starts), key=lambda trial: trial.misfit)
        return self._fit(spots, best.optics, focus, free)

    def _loosest(self, round_lenses: bool) -> Trial:
        """Without interference the spot changes smoothly with everything, so this fit finds its way from afar."""
        start, spots = self.described.optics._replace(gap_real=0, gap_imaginary=0), self._spots(round_lenses, False)
        starts = [start._replace(defocus=-defocus) for defocus in _DEFOCUS_STARTS]
        trial = self._best_of(spots, starts, Focus.BOTH, _BLUR + _ELONGATION + _BAND + _RIPPLE)
        if trial.misfit < _OTHER_SHAPE:
            return trial
        places = square_points(midpoints(8, self._layout.lattice.pitch_px))
        ghost = trial.optics._replace(ghost=_FIRST_GHOST, ghost_blur2_px=start.sampling_px**2 / 3)
        ghosts = (
            ghost._replace(ghost_x_px=x, ghost_y_px=y)
            for x, y in places
            if np.hypot(x, y) > _GHOST_APART * start.sampling_px
        )
        likeliest = min(ghosts, key=lambda one: self._fitted.misfit(spots, one), default=ghost)
        haunted = self._fit(spots, likeliest, Focus.BOTH, trial.free + _GHOST)
        return haunted if haunted.misfit < _GHOST_GAIN * trial.misfit else trial

    def _starts(self, loosest: Trial, coherent: bool, focus: Focus) -> list[SpotOptics]:
        """A smaller lens and a farther detector make the same spot. Fringes tell them apart, but have many minima."""
        optics, round_lenses = loosest.optics._replace(bandwidth2=0), loosest.spots.round_lenses
        sizes_px = [self.described.optics.sampling_px]
        if "sampling_px" in focus.value:
            sizes_px += [optics.sampling_px * share for share in _SIZE_STARTS]
            sizes_px += [self._size_for(side * optics.defocus * more) for side in (-1, 1) for more in (0.9, 1, 1.15)]
        lenses = [(optics.fill, 0j)]
        if coherent:
            # Light that passes the gaps has looked like an even background so far.
            gaps = max(self.stray_share(loosest), _LEAST_GAPS)
            lenses += [(optics.fill * np.sqrt(1 - gaps), 0.9 * 1j**turn) for turn in np.arange(0, 4, 0.5)]
        starts = []
        for size_px in sizes_px:
            defoci = [self._focused_as_described(size_px)]
            if "defocus" in focus.value:
                defoci = [-abs(optics.defocus), abs(optics.defocus)][: 1 + coherent]
            smaller = [(min(optics.fill * size_px / optics.sampling_px, 1), 0j)] * (coherent or round_lenses)
            starts += [
                optics._replace(
                    sampling_px=size_px, defocus=defocus, fill=fill, gap_real=gap.real, gap_imaginary=gap.imag
                )
                for defocus in defoci
                for fill, gap in lenses + smaller
            ]
        return starts

    def _size_for(self, defocus: float) -> float:
        """The inverse of `_focused_as_described`, within the range of sizes."""
        described, sizes = self.described.optics, self._ranges["sampling_px"]
        inverse = 1 / described.sampling_px + (defocus - described.defocus) / (np.pi * self._layout.lattice.pitch_px)
        return float(1 / np.clip(inverse, 1 / sizes.upper, 1 / sizes.lower))

    def _family(self, loosest: Trial, coherent: bool) -> Trial:
        """The cheapest explanation with lenslets of one shape, in light of one kind."""
        spots = self._spots(loosest.spots.round_lenses, coherent)
        free = tuple(name for name in loosest.free if name not in _GHOST and not (coherent and name in _BAND))
        free += _FILL * (coherent or spots.round_lenses) + _GAP_LIGHT * coherent
        foci = list(Focus) if loosest.misfit < UNEXPLAINED else [Focus.NEITHER]
        trials = [self._best_of(spots, self._starts(loosest, coherent, focus), focus, free) for focus in foci]
        likeliest = min(trials, key=lambda trial: trial.misfit).optics
        trials += [self._fit(spots, likeliest, focus, free, 6) for focus in foci[:2]]
        best = {trial.focus: trial for trial in sorted(trials, key=self.cost, reverse=True)}
        return min(map(self._pruned, sorted(best.values(), key=self.cost)[:2]), key=self.cost)

    def _pruned(self, trial: Trial) -> Trial:
        """Take back each departure that is not worth its price."""
        described = self.described.optics._asdict()
        for names in _DEPARTURES:
            if names[0] in trial.free:
                start = trial.optics._replace(**{name: described[name] for name in names})
                simpler = self._fit(
                    trial.spots, start, trial.focus, [name for name in trial.free if name not in names], 6
                )
                trial = min(simpler, trial, key=self.cost)
        return trial

    def measure(self) -> list[Trial]:
        """The best explanation first. The best in the other kind of light follows, if the reference allows it."""
        shapes = sorted(map(self._loosest, (False, True)), key=self.cost)
        shapes = [trial for trial in shapes if trial.misfit < _SHAPE_MARGIN * shapes[0].misfit + _OTHER_SHAPE / 2]
        sharp = shapes[0].optics.blur2_px < (_WASHED_OUT * shapes[0].optics.sampling_px) ** 2
        best = []
        for coherent in (False, True) if sharp else (self.described.spots.coherent,):
            rivals = [self._family(loosest, coherent) for loosest in shapes]
            if coherent == self.described.spots.coherent:
                rivals.insert(0, self.described)
            best.append(min(rivals, key=self.cost))
        best.sort(key=self.cost)
        return [trial for trial in best if self.allows(trial, best[0])]

    def allows(self, trial: Trial, best: Trial) -> bool:
        """Whether the reference leaves room for a trial beside the best one."""
        return self.cost(trial) < _ROOM * self.cost(best) + 1.5 * _OTHER_COHERENCE

    def mirrored(self, trial: Trial) -> Trial:
        """The best explanation on the other side of focus."""
        optics = trial.optics._replace(defocus=-trial.optics.defocus, gap_imaginary=-trial.optics.gap_imaginary)
        rivals = [self._fit(trial.spots, optics, focus, trial.free) for focus in (Focus.FOCAL_LENGTH, Focus.BOTH)]
        if "fill" in trial.free:
            size_px = self._size_for(optics.defocus)
            moved = optics._replace(sampling_px=size_px, fill=optics.fill * size_px / optics.sampling_px)
            rivals.append(self._fit(trial.spots, moved, Focus.DISTANCE, trial.free))
        across = [rival for rival in rivals if rival.optics.defocus * trial.optics.defocus < 0]
        return min(across, key=self.cost, default=trial._replace(misfit=1.0))

    def loosened(self, trial: Trial) -> Trial:
        """With the size and the defocus both free, to see what each says on its own."""
        free = [name for name in trial.free if trial.spots.coherent or name not in _FILL]
        return self._fit(trial.spots, trial.optics, Focus.BOTH, free, 8)

    def stray_share(self, trial: Trial) -> float:
        """The share of the light that lies evenly under the spots."""
        amounts = self._fitted.solve(trial.spots, trial.spots.draw(trial.optics))[1].sum(axis=0)
        return float(np.clip(amounts[3] / (amounts[0] + amounts[3]), 0, _MOST_STRAY))
