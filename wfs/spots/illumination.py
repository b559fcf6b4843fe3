"""Finding the pupil from how much light each lenslet gets."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..arrays import Floats, Ints
from ..bench.description import Bench
from ..bench.lattice import Lattice, look_up
from ..bench.lenslet_layout import Layout
from ..bench.pupil import outline
from ..coordinates import midpoints, rotation, smooth_fit, square_points

_WIDER = 1.08
"""A beam that is this much wider than the pupil shows its own edge, and not the pupil's."""
_FEWEST_FOR_PROFILE = 30
_BRIGHTEST_FLOOR = 0.4
"""Of a typical spot: how bright the spots of stray light outside the beam may be."""
_LEAST_ON_FRAME = 0.4
"""Of a box: nearer to the frame's edge, a missing spot says nothing of the pupil."""
_PLAINLY_LIT = 0.7
"""Of the median flux. Such a spot counts wherever it is."""
_DIMMEST_BEAM = 0.15
"""Of the typical flux: a Gaussian beam's rim still has more."""
_MOST_COVERAGE = 1.1
"""Above one, so that noise is not cut off on one side only."""
_SHADOW_SCALE = 0.1
"""Missing light may be a shadow, so beyond this squared share it counts ever less."""
_OVERFILLED = 0.3
"""The share of a lenslet's light that most of those outside the pupil then get."""
_PULL = 0.02
"""For each squared pitch: far below any real mismatch."""
_OUTLINE_STARTS = ((0.5, 0.02), (0.5, 0.3), (0.15, 0.02), (0.15, 0.5))
"""The brightness of the edge and the size of the shadow, for flat and for Gaussian beams."""
_OBLONG = 1.05
"""Below this ratio of its sides, the light's own axes are noise."""
_LEAST_SHADOW, _SHADOW_SIGMAS = 0.15, 6
"""A shadow must take this much of one lenslet's light, and stand out from the scatter."""
_OUTSIDE = 0.3
"""The lit share of a lenslet that counts as beyond the edge."""
_LEAST_EDGE = 0.2
"""Dark lenslets for each pitch of width and height; fewer do not fix an outline."""
_LARGE = 0.4
"""Of the area: a smaller lenslet's flux depends on exactly where the pupil is."""
_FLICKER, _LEAKAGE = 0.25, 0.05
"""Shares of its own light and of a whole lenslet's by which turbulence changes a flux."""
_DARK = 0.12
"""Of the expected light: what neighbours spill into a blocked lenslet."""


class Beam(NamedTuple):
    """The outline that explains the light best. Lengths are pixels."""

    centre_px: Floats
    size_px: Floats
    """The width and height."""
    angle_deg: float
    shadow_px: float
    """The diameter of the central obscuration."""
    errors_px: Floats
    """Of x, y, the width and the shadow."""
    scatter: float
    """What it leaves unexplained, as a share of a whole lenslet's light."""
    shows_edge: bool
    """Whether enough of its edge lies on the frame to fix it."""


class Illumination:
    """The flux of the lenslets at `indices`. All others on a frame of `shape` are dark, and those off it unknown."""

    def __init__(self, lattice: Lattice, indices: Ints, flux: Floats, shape: tuple[int, int]) -> None:
        self.lattice, flux = lattice, flux.clip(1e-9)
        positions = lattice.positions_px(indices)
        self.middle_px = np.average(positions, axis=0, weights=np.minimum(flux, np.median(flux)))
        reach = np.linalg.norm(positions - self.middle_px, axis=1).max() + 2 * lattice.pitch_px
        every = lattice.within(self.middle_px, reach)
        rows, places, margin = (
            look_up(indices, every),
            lattice.positions_px(every),
            _LEAST_ON_FRAME * lattice.box_px - 0.5,
        )
        seen = ((places >= margin) & (places <= np.array(shape[::-1]) - 1 - margin)).all(axis=1)
        seen |= (rows >= 0) & (flux[rows] > _PLAINLY_LIT * np.median(flux))
        self.indices, self.positions_px, self.flux = every[seen], places[seen], np.where(rows >= 0, flux[rows], 0)[seen]
        # Lenslets with lit neighbours all round are whole, so they show the beam's profile.
        neighbours = look_up(self.indices, self.indices[:, None] + lattice.steps)
        typical = np.quantile(flux, 0.75)
        inner = np.where(neighbours >= 0, self.flux[neighbours], 0).min(axis=1) > _DIMMEST_BEAM * typical
        inner &= self.flux > _DIMMEST_BEAM * typical
        profile = np.full(len(self.flux), np.quantile(flux, 0.9))
        if inner.sum() >= _FEWEST_FOR_PROFILE:
            logs = np.log(self.flux[inner])[:, None]
            fitted = smooth_fit(self.positions_px[inner], logs, np.ones(len(logs)), 2, self.positions_px)[:, 0]
            profile = np.exp(fitted.clip(logs.min() - 0.7, logs.max()))
        self.coverage = (self.flux / profile).clip(0, _MOST_COVERAGE)
        """The share of each lenslet that seems lit."""
        cell = square_points(midpoints(10 if len(self.flux) < 1000 else 5, lattice.cell_width))
        self._cell_px = cell[lattice.in_cell(cell)] * lattice.pitch_px
        self._soft_px = lattice.pitch_px / np.sqrt(len(cell))

    def _share(self, centre_px: Floats, size_px: Floats, angle_deg: float, shadow_px: float, square: bool) -> Floats:
        """The coverage that an ellipse or a rectangle would give. Soft edges make it smooth in every argument."""
        turn = rotation(angle_deg)
        x, y = ((self.positions_px - centre_px) @ turn).T[:, :, None] + (self._cell_px @ turn).T[:, None]
        radii = np.sqrt(x * x + y * y) + 1e-9
        if square:
            depth = np.minimum(size_px[0] / 2 - np.abs(x), size_px[1] / 2 - np.abs(y))
        else:
            depth = radii / (2 * np.sqrt((x / size_px[0]) ** 2 + (y / size_px[1]) ** 2) + 1e-12) - radii
        lit = np.clip(depth / self._soft_px + 0.5, 0, 1)
        if shadow_px > 0:
            lit *= np.clip((radii - shadow_px / 2) / self._soft_px + 0.5, 0, 1)
        return lit.mean(axis=1)

    def expected(self, bench: Bench, centre_px: Floats, shadow: bool = True) -> Floats:
        """The coverage that the described pupil would give."""
        pupil, diameter_px = bench.pupil, bench.pupil.diameter_m / bench.sh.pixel_m
        shadow_px = shadow * pupil.obscuration * diameter_px
        if pupil.mask is None:
            size_px = np.array(pupil.size) * diameter_px
            return self._share(centre_px, size_px, pupil.angle_deg, shadow_px, pupil.shape == "rectangle")
        points = (self.positions_px - centre_px)[:, None] + self._cell_px
        return (outline(pupil, points / diameter_px) & (np.linalg.norm(points, axis=-1) >= shadow_px / 2)).mean(axis=1)

    def mismatch(self, bench: Bench, centre_px: Floats) -> float:
        """Light where there should be none counts more than missing light, which vignetting explains."""
        excess = self.coverage - self.expected(bench, centre_px)
        return float(np.where(excess > 0, excess**2, _SHADOW_SCALE * np.log1p(excess**2 / _SHADOW_SCALE)).sum())

    def overfills(self, bench: Bench, centre_px: Floats) -> bool:
        """Whether the lenslets on the described pupil's edge get much more light than it would let through."""
        expected = self.expected(bench, centre_px, shadow=False)
        edge = expected < 0.5
        edge &= (expected[look_up(self.indices, self.indices[:, None] + self.lattice.steps)] > 0.5).any(axis=1)
        return bool(edge.sum() >= 4 and np.quantile((self.coverage - expected)[edge], 0.6) > _OVERFILLED)

    def centre(self, bench: Bench) -> Floats:
        """Where the described pupil best explains the light, or the middle of a wider beam."""
        diameter_px = bench.pupil.diameter_m / bench.sh.pixel_m
        best, step = self.middle_px, max(diameter_px / 12, self.lattice.pitch_px / 2)
        while step > self.lattice.pitch_px / 200:
            trials = best + step * square_points(np.arange(-2, 3))
            # Among equally good places the middle of the light wins.
            pull = _PULL * ((trials - self.middle_px) ** 2).sum(axis=1) / self.lattice.pitch_px**2
            best = trials[np.argmin(pull + [self.mismatch(bench, trial) for trial in trials])]
            step /= 3
        if not self.overfills(bench, best):
            return best
        beam = self.beam()
        if not beam.shows_edge:
            return best if beam.shadow_px else self.middle_px
        return beam.centre_px if beam.size_px[0] > _WIDER * diameter_px else best

    def _misses(self, covered: Floats) -> Floats:
        """The flux less the best smooth beam through `covered`, on an even floor, as shares of that beam."""
        x, y = ((self.positions_px - self.middle_px) / np.ptp(self.positions_px, axis=0).max()).T
        shapes = [x**0, *([x, y, x * x + y * y, x * y, x * x - y * y] if covered.sum() >= _FEWEST_FOR_PROFILE else [])]
        outside, design = (1 - covered) ** 4, np.column_stack(shapes)
        floor = min(outside @ self.flux / (outside.sum() + 1e-9), _BRIGHTEST_FLOOR * self._typical)
        beam = (self.flux - floor * (1 - covered)) / self._typical
        logs, weights = np.log(beam.clip(0.02) / covered.clip(0.02)), covered**3 * np.sqrt(beam.clip(0.02))
        profile = design @ np.linalg.lstsq(design * weights[:, None], logs * weights, rcond=1e-6)[0]
        return beam - covered * np.exp(profile.clip(-4, 2))

    @cached_property
    def _typical(self) -> float:
        return float(np.quantile(self.flux, 0.5, weights=self.flux, method="inverted_cdf"))

    def beam(self, shape: str = "round") -> Beam:
        """The best outline of a shape: "round", "ellipse" or "rectangle"."""
        pitch = self.lattice.pitch_px
        cell_area = abs(np.linalg.det(self.lattice.vectors_px))

        def parts(values: Floats) -> tuple[Floats, Floats, float, float]:
            size = values[[2, 2]] if shape == "round" else values[[2, 4]]
            return values[:2], size, 0.0 if shape == "round" else values[5], values[3]

        def misses(values: Floats) -> Floats:
            return self._misses(self._share(*parts(values), shape == "rectangle"))

        starts = []
        for level, hole in _OUTLINE_STARTS:
            bright = self.positions_px[self.flux > level * self._typical]
            diameter = 2 * np.sqrt(len(bright) * cell_area / np.pi / (1 - hole**2))
            spreads, axes = np.linalg.eigh(np.cov(bright.T, ddof=0) + np.eye(2) * pitch**2 / 12)
            sides = np.sqrt(spreads * (12 if shape == "rectangle" else 16))
            turn = (
                np.degrees(np.arctan2(axes[1, 1], axes[0, 1]))
                if sides[1] > _OBLONG * sides[0]
                else self.lattice.rotation_deg
            )
            outer = [diameter, hole * diameter] if shape == "round" else [sides[1], hole * sides[0], sides[0], turn]
            starts.append(np.array([*bright.mean(axis=0), *outer]))
        lower = np.array([-np.inf, -np.inf, pitch / 2, 0, pitch / 2, -np.inf])[: len(starts[0])]
        options = {"bounds": (lower, np.inf), "loss": "soft_l1", "f_scale": 0.1, "xtol": 1e-5, "ftol": 1e-4}
        best = min((optimize.least_squares(misses, start, **options) for start in starts), key=lambda fit: fit.cost)
        centre, size, angle, shadow = parts(best.x)
        outer_share = self._share(centre, size, angle, 0, shape == "rectangle")
        scatter = float(np.sqrt(np.mean(best.fun[outer_share > 0] ** 2)))
        errors = scatter * np.sqrt(np.diag(np.linalg.pinv(best.jac.T @ best.jac)).clip(0))[:4]
        # A hole that takes less light than the lenslets differ by is no evidence of one.
        shaded = outer_share - self._share(centre, size, angle, shadow, shape == "rectangle")
        missing = shaded.sum() - shaded @ self.flux / self._typical
        shadow *= min(shaded.sum(), 2 * missing) > max(_LEAST_SHADOW, _SHADOW_SIGMAS * scatter)
        dark = outer_share < _OUTSIDE
        shows_edge = bool(
            dark.sum() >= _LEAST_EDGE * size.sum() / pitch and np.median(self.flux[dark]) < 0.5 * self._typical
        )
        if abs((angle + 90) % 180 - 90) > 45 and shape != "round":
            size, angle = size[::-1], angle + 90
        return Beam(centre, size, float((angle + 90) % 180 - 90), float(shadow), errors, scatter, shows_edge)


def pupil_centre(bench: Bench, light: Illumination) -> Floats:
    """As the bench states it, or else as the light shows it."""
    return np.array(bench.pupil.center_px) if bench.pupil.center_px else light.centre(bench)


def with_measured_light(layout: Layout, flux: Floats, noise: float) -> Layout:
    """Mark the lenslets that are clearly dimmer or brighter than their areas explain. `noise` is that of one flux."""
    areas = layout.areas / layout.areas.max()
    large = (areas > _LARGE) & (layout.light > 0)
    usual = np.quantile(flux[large] / areas[large], 0.7)
    expected = np.maximum(usual * areas, 1e-9)
    ratio = flux / expected
    clear = np.abs(flux - expected) > np.maximum(
        _FLICKER * expected + _LEAKAGE * usual, 4 * np.sqrt(noise**2 + expected)
    )
    # Coarse steps keep the pattern, and so the factorisation, the same from frame to frame.
    stepped = np.where(ratio < _DARK, 0, 2 ** (np.round(2 * np.log2(ratio.clip(0.1, 2))) / 2))
    return replace(layout, light=np.where(clear, stepped, 1) * (layout.light > 0))
