"""What all spots share, by fitting the image model: sampling, defocus, blur, bandwidth, stray light and lenslet
shape.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from ..bench import Bench
from ..detector import Pixels
from ..grids import Array, square_points
from ..layout import Layout
from ..lenslet_model import WHOLE_SPOTS, LensletModel
from ..reference import Reference
from ..spot_fit import SpotProblem, even_modes
from ..spot_search import smooth_fit
from .findings import Findings

_LENSLETS = 32
_ROUNDS = 7
DEFOCUS_RMS = np.sqrt(1 / 90)
"""Of r² over a square of unit side."""
# Size, then the squares of defocus, blur and bandwidth, in which the spots are nearly linear, then stray light.
_LOWER = np.array([0.6, 0, 0, 0, 0])
_UPPER = np.array([1.6, 400, 25, 1, 0.7])
_STEPS = np.array([0.01, 0.3, 0.01, 0.01, 0.005])


@dataclass(frozen=True, eq=False)
class SharedFit:
    shape: str
    values: Array
    errors: Array
    cost: float


class SpotModel:
    """A smaller lenslet and a more distant detector make the same spot, so only one of them can be fitted.

    For lenslets that fill their cells it is the distance; for round ones, their diameter.
    """

    def __init__(self, bench: Bench, reference: Reference, pixels: Pixels) -> None:
        self._bench, self._reference, self._pixels = bench, reference, pixels
        self._layout = layout = reference.own_layout(bench)
        whole = np.flatnonzero((layout.shares > 0.97) & (reference.flux > 0.5 * np.median(reference.flux)))
        whole = whole if len(whole) >= 3 else np.flatnonzero(layout.shares > 0.5)
        self._chosen = whole[np.unique(np.linspace(0, len(whole) - 1, _LENSLETS).astype(int))]
        self._window = LensletModel(layout, WHOLE_SPOTS).window

    def changes(self, shape: str, values: Array, sign: float) -> dict[str, Any]:
        size, defocus, blur, bandwidth, stray = values[0], sign * np.sqrt(values[1]), *np.sqrt(values[2:4]), values[4]
        sh = self._bench.sh
        distance, fill = (
            (sh.distance_m * size, sh.fill if sh.lenslet_shape == "cell" else 1.0)
            if shape == "cell"
            else (sh.distance_m, 1 / size)
        )
        focal_length = 1 / max(
            1 / distance - defocus * sh.wavelength_m / (np.pi * self._layout.pitch_m**2), 0.1 / distance
        )
        numbers = {
            "detector_distance_m": distance,
            "focal_length_m": focal_length,
            "fill": fill,
            "blur_px": blur,
            "bandwidth": bandwidth,
            "stray_light": stray,
        }
        return {"sh.lenslet_shape": shape} | {f"sh.{key}": float(value) for key, value in numbers.items()}

    def _problem(self, shape: str, values: Array) -> SpotProblem:
        layout, chosen = self._layout, self._chosen
        sh = layout.bench.sh.model_copy(
            update={key[3:]: value for key, value in self.changes(shape, values, -1).items()}
        )
        per_lenslet = {
            name: getattr(layout, name)[chosen]
            for name in ("indices", "axes_px", "light", "static", "centroid_bias_px")
        }
        some = replace(layout, bench=layout.bench.model_copy(update={"sh": sh}), **per_lenslet)
        return SpotProblem(
            LensletModel(some, WHOLE_SPOTS, window=self._window),
            self._pixels.image,
            self._pixels.noise_e,
            self._reference.spots_px[chosen],
        )

    def fit(self, shape: str) -> SharedFit:
        """Gauss–Newton in the shared values, with each lenslet's own modes projected out."""
        lower = np.where(np.arange(5) == 0, 1.0 if shape == "round" else _LOWER, _LOWER)
        odd = ~even_modes(WHOLE_SPOTS.degree)
        starts = [np.array([1.05 if shape == "round" else 1, defocus**2, 0, 0, 0.02]) for defocus in (0.5, 4, 8, 12)]
        values = min(starts, key=lambda start: self._cost(self._problem(shape, start), odd, None, 2)[0])
        coefficients, cost = None, np.inf
        for attempt in range(_ROUNDS):
            free = odd | (attempt >= 3 and values[1] > 4)
            free[0] = False
            problem = self._problem(shape, values)
            cost, coefficients = self._cost(problem, free, coefficients, 3)
            residuals = problem.residuals(coefficients)
            steps = np.where(values + _STEPS > _UPPER, -_STEPS, _STEPS)
            shared = (
                np.stack(
                    [
                        self._problem(shape, values + step).residuals(coefficients) - residuals
                        for step in np.diag(steps)
                    ],
                    axis=-1,
                )
                / steps
            )
            own = np.stack(
                [problem.residuals(coefficients + step) - residuals for step in 0.01 * np.eye(len(free))[free]], axis=-1
            )
            own = np.linalg.qr(own)[0]
            shared = (shared - own @ (own.swapaxes(1, 2) @ shared)).reshape(-1, len(values))
            step = (
                optimize.lsq_linear(
                    shared * _STEPS, -residuals.ravel(), ((lower - values) / _STEPS, (_UPPER - values) / _STEPS), "bvls"
                ).x
                * _STEPS
            )
            for share in (1, 0.4, 0.1):
                trial = np.clip(values + share * step, lower, _UPPER)
                if self._cost(self._problem(shape, trial), free, coefficients, 2)[0] < cost:
                    values = trial
                    break
        # What the model misses is the same in every lenslet, so more lenslets do not average it away.
        errors = np.sqrt(np.diag(np.linalg.pinv(shared.T @ shared)) * cost / residuals.size * len(residuals))
        return SharedFit(shape, values, errors, cost)

    @staticmethod
    def _cost(problem: SpotProblem, free: Array, start: Array | None, steps: int) -> tuple[float, Array]:
        coefficients = problem.solve(free, start, steps).coefficients
        return float((problem.residuals(coefficients) ** 2).sum()), coefficients

    def measure(self, findings: Findings) -> float:
        """Records the fit, for a detector behind focus, and returns the size of the defocus."""
        cell, disc = self.fit("cell"), self.fit("round")
        best = disc if disc.cost < 0.9 * cell.cost else cell
        # What cannot be told from zero is zero.
        values = np.where((best.values > 2 * best.errors) | (np.arange(5) == 0), best.values, 0)
        errors = best.errors.copy()
        errors[1:4] = np.sqrt(values[1:4] + errors[1:4]) - np.sqrt(values[1:4])
        self._best = best.shape, values
        changes = self.changes(best.shape, values, -1)
        size = "sh.fill" if best.shape == "round" else "sh.detector_distance_m"
        known = {
            size: changes[size] * errors[0] / values[0],
            "sh.blur_px": errors[2],
            "sh.bandwidth": errors[3],
            "sh.stray_light": errors[4],
        }
        for key, value in changes.items():
            findings.set(key, value, known.get(key))
        layout = self._reference.own_layout(self._bench.changed(changes))
        findings.add(
            "sampling_px",
            layout.sampling_px,
            layout.sampling_px * errors[0] / values[0] if best.shape == "cell" else None,
        )
        findings.add("defocus_rad", layout.defocus * DEFOCUS_RMS, errors[1] * DEFOCUS_RMS)
        if best.shape == "cell" and abs(values[0] - 1) > 0.1:
            findings.notes.append(
                f"The spots' size puts the detector at {values[0]:.0%} of its described distance, "
                "so estimates change by the inverse of that. A known tilt would confirm it."
            )
        if best.shape == "round":
            findings.notes.append(
                "The lenslets are round. Their diameter was fitted, so the detector's distance is kept as described."
            )
        return float(np.sqrt(values[1]))

    def with_sign(self, sign: float) -> dict[str, Any]:
        return self.changes(*self._best, sign)


def defocus_from_edges(layout: Layout, spots_px: Array) -> tuple[float, float]:
    """The signed defocus and its error. Out of focus, a partly lit lenslet's spot leans to one side of its axis."""
    whole, partial = layout.shares > 0.97, (layout.shares > 0.25) & (layout.shares < 0.85)
    if whole.sum() < 4 or partial.sum() < 4:
        return 0.0, np.inf
    apertures = layout.apertures()[partial].reshape(partial.sum(), -1)
    leans = (
        apertures
        @ square_points(layout.drawing_axis)
        / apertures.sum(axis=1, keepdims=True)
        * layout.sampling_px
        / np.pi
    ).ravel()
    shifts = (
        spots_px[partial]
        - smooth_fit(layout.centres[whole], spots_px[whole], np.ones(whole.sum()), 3, layout.centres[partial])
    ).ravel()
    defocus = leans @ shifts / (leans @ leans)
    return float(defocus), float(np.std(shifts - defocus * leans) / np.linalg.norm(leans))
