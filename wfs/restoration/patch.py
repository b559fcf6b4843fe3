"""Solving a scheme for one isoplanatic patch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints
from ..bench.pupil import transmission
from ..coordinates import square_points
from ..paper.metrics import Metric, SceneMetric
from ..paper.problem import Problem
from ..paper.solvers import minimise
from ..schemes.apertures import Aperture, point_term
from ..schemes.scheme import Scheme
from ..schemes.series import Series, read_series
from ..schemes.unknowns import Unknowns
from .blind_search import BlindSearch
from .observed_object import ObservedObject

MAP_SIZE = 64
_PSF_PX = 64
_FIRST_STAGES = (9, 27)
_NUDGE_RAD = 0.1
_L_CURVE = 10.0 ** np.arange(3, -3.5, -0.75)
_TOLERANCE = 0.01
_ROUGH = 300
"""How much looser the tolerance is before the last stage."""
_BLIND_RESTARTS = 12
_STAGE_RATIO = 1.5
"""A stage with nearly all the modes saves nothing."""
_BAD_DEVIATIONS, _BAD_EXCESS = 8, 1.5
"""A bad set stands out from the others' scatter, and by more than a typical set's whole misfit."""


@dataclass(frozen=True, eq=False)
class Restoration:
    """Arrays run over the images, in the order of `images`."""

    images: Ints
    """[image, (object, time, channel)]."""
    coefficients_m: Floats
    """[image, mode], OPD; NaN for a mode that an image's channel does not have."""
    opd_m: Floats
    """[image, y, x] over the square around the pupil, without the known phase and the local modes; NaN outside it."""
    psfs: Floats
    """[image, y, x] on each channel's own pixels, centred on its image's shift."""
    objects: list[Floats]
    """Empty for a point source."""
    set_metric: Floats
    """[time]: the paper's L_t, for each image of the set."""
    bad_sets: list[int]
    gamma_wf: float
    l_curve: Floats
    """[point, (γ_wf, metric, prior)], if one was asked for."""
    evaluations: int
    converged: bool


def restore(scheme: Scheme, cubes: Sequence[Floats] | None = None) -> Restoration:
    """Solve a scheme, treating its whole field as one patch. `cubes`, one for each `[[images]]`, replace the files."""
    return Patch(scheme, read_series(scheme, cubes)).solve()


class Patch:
    """The problem of one isoplanatic patch."""

    def __init__(self, scheme: Scheme, series: Sequence[Series]) -> None:
        self._scheme = scheme
        self._series = sorted(series, key=lambda one: one.object)
        self.unknowns = unknowns = Unknowns(scheme, self._series)
        self._apertures = [Aperture.of(scheme, unknowns, one) for one in self._series]
        self._scenes: list[ObservedObject] = []
        self._shifts: list[Floats] = []
        terms = []
        for number in range(len(unknowns.wavelengths)):
            own = [aperture for aperture in self._apertures if aperture.series.object == number]
            if scheme.source == "point":
                term, shifts = point_term(own, unknowns)
            else:
                self._scenes.append(ObservedObject(own, unknowns))
                term, shifts = self._scenes[-1].term(scheme.solver.gamma_obj), list(self._scenes[-1].shifts)
            terms.append(term)
            self._shifts += shifts
        self.problem = Problem(terms, unknowns.precision, unknowns.particular, unknowns.null_basis)
        self._times = [
            np.concatenate([one.times for one in self._series if one.object == s]) for s in range(len(terms))
        ]
        self._evaluations, self._converged = 0, True

    def start(self) -> Floats:
        """The allowed tilts that best explain the images' shifts, and a nudge off the saddle that zero can be."""
        unknowns = self.unknowns
        size = len(unknowns.particular)
        rows, targets = [], []
        for aperture, shifts in zip(self._apertures, self._shifts, strict=True):
            light = aperture.amplitude.ravel() ** 2
            planes = (
                np.column_stack([np.ones(len(light)), 2 * np.pi * square_points(aperture.axis)])
                * np.sqrt(light)[:, None]
            )
            response = np.linalg.lstsq(planes, (aperture.basis * np.sqrt(light)).T, rcond=None)[0][1:]
            places = unknowns.places(aperture.series)
            picking = sparse.csr_array(
                (np.ones(places.size), (np.arange(places.size), places.ravel())), (places.size, size)
            )
            # A shift is good to about a tenth of the channel's own resolution.
            trust = 10 * aperture.series.width
            rows.append(sparse.kron(sparse.eye_array(len(places)), trust * response) @ picking)
            targets.append(trust * shifts.ravel())
        design, basis = sparse.vstack(rows), unknowns.null_basis
        normal = basis.T @ (design.T @ design + unknowns.precision) @ basis
        right = (
            np.concatenate(targets) - design @ unknowns.particular
        ) @ design - unknowns.precision @ unknowns.particular
        beta = sparse.linalg.spsolve(sparse.csc_array(normal), right @ basis) if basis.shape[1] else np.zeros(0)
        low = (unknowns.column_modes >= 2) & (unknowns.column_modes < 5)
        return beta + _NUDGE_RAD * low * np.random.default_rng(0).normal(size=len(beta))

    def _descend(
        self,
        problem: Problem,
        beta: Floats,
        most_modes: float = np.inf,
        looseness: float = 1.0,
        among: Bools | bool = True,
    ) -> Floats:
        free, solver = (self.unknowns.column_modes < most_modes) & among, self._scheme.solver
        reduced = replace(problem, particular=problem.alpha(beta * ~free), null_basis=problem.null_basis[:, free])
        tolerance = _TOLERANCE * looseness * max(1, free.sum() ** 0.5)
        solution = minimise(reduced, beta[free], solver.method, solver.steps, tolerance)
        self._evaluations, self._converged = self._evaluations + solution.evaluations, solution.converged
        beta = beta.copy()
        beta[free] = solution.beta
        return beta

    def _weighted(self, problem: Problem, gamma_wf: float) -> Problem:
        return replace(problem, precision=self.unknowns.precision * gamma_wf)

    def solve(self) -> Restoration:
        """Fit the wavefronts, and restore the objects."""
        solver, beta = self._scheme.solver, self.start()
        curve: Floats = np.empty((0, 3))
        gamma_wf = 1.0 if solver.gamma_wf == "l-curve" else solver.gamma_wf
        problem = self._weighted(self.problem, gamma_wf)
        count = self.unknowns.groups["focus"][0]
        stages = [modes for modes in _FIRST_STAGES if _STAGE_RATIO * modes < count and solver.stages]
        if restarts := self._restarts():
            beta = BlindSearch(problem, self.unknowns, self._times, self._descend).run(beta, restarts)
        else:
            for modes in stages or [count]:
                beta = self._descend(problem, beta, modes, _ROUGH)
        problem = self._corrected(problem, beta)
        beta = self._descend(problem, beta)
        set_metric, bad_sets = self._judge_sets(problem.alpha(beta))
        kept = [~np.isin(times, bad_sets if solver.drop_bad_sets else []) for times in self._times]
        if solver.drop_bad_sets and bad_sets:
            terms = [
                replace(term, metric=replace(term.metric, weights=term.metric.weights * keep))
                for term, keep in zip(problem.terms, kept, strict=True)
            ]
            problem = replace(problem, terms=terms)
            beta = self._descend(problem, beta)
        if solver.gamma_wf == "l-curve":
            gamma_wf, beta, curve = self._l_curve(problem, beta)
        alpha = problem.alpha(beta)
        objects = [scene.restore(alpha, keep) for scene, keep in zip(self._scenes, kept, strict=False)]
        return Restoration(
            *self._per_image(alpha), objects, set_metric, bad_sets, gamma_wf, curve, self._evaluations, self._converged
        )

    def misfit_of_shape(self, shape_rad: Floats) -> float:
        """The data's metric if every image has these shape modes, with only the tilts fitted: a test of a
        prediction.
        """
        modes = self.unknowns.constraints.addresses[:, 3]
        shapes = np.isin(modes, self.unknowns.groups["shape"])
        alpha = np.where(shapes, shape_rad[(modes - 2).clip(0, len(shape_rad) - 1)], self.problem.alpha(self.start()))
        problem = self._weighted(self.problem, 0)
        return problem.evaluate(self._descend(problem, (alpha - problem.particular) @ problem.null_basis, 2))[0]

    def _corrected(self, problem: Problem, beta: Floats) -> Problem:
        alpha = problem.alpha(beta)
        terms = [scene.corrected(term, alpha) for scene, term in zip(self._scenes, problem.terms, strict=False)]
        return replace(problem, terms=terms or problem.terms)

    def _restarts(self) -> int:
        if self._scheme.source == "point":
            return 0
        if self._scheme.solver.restarts is not None:
            return self._scheme.solver.restarts
        # Images of different objects lend each other diversity, if constraints tie them.
        groups = [np.concatenate(self._times)] if self._scheme.constraint else self._times
        blind = all(len(set(times)) == len(times) > 2 for times in groups)
        return _BLIND_RESTARTS if blind else 0

    def _l_curve(self, problem: Problem, beta: Floats) -> tuple[float, Floats, Floats]:
        """The corner is the point farthest from the chord between the curve's ends, on logarithmic axes."""
        betas, points = [], []
        for gamma_wf in _L_CURVE:
            betas.append(self._descend(self._weighted(problem, gamma_wf), beta))
            alpha = problem.alpha(betas[-1])
            points.append(
                (
                    gamma_wf,
                    self._weighted(problem, 0).evaluate(betas[-1])[0],
                    alpha @ self.unknowns.precision @ alpha / 2,
                )
            )
        logs = np.log(np.array(points)[:, 1:] + 1e-300)
        chord, offsets = logs[-1] - logs[0], logs - logs[0]
        corner = int(np.argmax(chord[0] * offsets[:, 1] - chord[1] * offsets[:, 0]))
        return float(_L_CURVE[corner]), betas[corner], np.array(points)

    def _judge_sets(self, alpha: Floats) -> tuple[Floats, list[int]]:
        """L_t gives each set its own object, so it is blind to a wrong scene, and would be zero for one image.

        The misfit to the shared object stands in for it there, and either can mark a set as bad.
        """
        count = max(times.max() for times in self._times) + 1
        own, shared, images = np.zeros((3, count))
        for term, times in zip(self.problem.terms, self._times, strict=True):
            model = term.image(alpha)[0]
            misfits = term.metric.by_channel(model)
            shared += np.bincount(times, misfits, count)
            images += np.bincount(times, minlength=count)
            for time in np.unique(times):
                chosen = times == time
                alone = isinstance(term.metric, SceneMetric) and chosen.sum() > 1
                own[time] += (
                    _own_object(term.metric, chosen).evaluate(model[chosen])[0] if alone else misfits[chosen].sum()
                )
        present, bad = images > 0, np.zeros(count, bool)
        own, shared = (np.where(present, values, np.nan) / images.clip(1) for values in (own, shared))
        for values in (own, shared) if present.sum() > 3 else ():
            usual = np.nanmedian(values)
            bad |= values > usual + max(
                _BAD_DEVIATIONS * np.nanmedian(np.abs(values - usual)), _BAD_EXCESS * np.nanmedian(shared)
            )
        return own, np.flatnonzero(bad).tolist()

    def _per_image(self, alpha: Floats) -> tuple[Ints, Floats, Floats, Floats]:
        unknowns = self.unknowns
        outside = np.where(transmission(self._scheme.pupil, MAP_SIZE) > 0, 0, np.nan).astype(np.float32)
        images, coefficients, maps, psfs = [], [], [], []
        for aperture, shifts in zip(self._apertures, self._shifts, strict=True):
            series = aperture.series
            own, count = alpha[unknowns.places(series)], unknowns.basis_of(series)[1]
            own_m = own * series.table.wavelength_m / (2 * np.pi)
            images += [(series.object, time, series.channel) for time in series.times]
            coefficients.append(np.full((len(own), unknowns.groups["local_tilts"][-1] + 1), np.nan))
            coefficients[-1][:, unknowns.modes_of(series)] = own_m
            maps.append(
                (
                    own_m[:, :count].astype(np.float32) @ unknowns.smooth_shapes(series, MAP_SIZE, whole_pupil=True)
                ).reshape(-1, MAP_SIZE, MAP_SIZE)
                + outside
            )
            psfs.append(aperture.on_pixels((_PSF_PX, _PSF_PX), shifts).image(own).images)
        order = np.lexsort(np.array(images).T[::-1])
        return (
            np.array(images)[order],
            np.concatenate(coefficients)[order],
            np.concatenate(maps)[order],
            np.concatenate(psfs)[order],
        )


def _own_object(metric: Metric, which: Bools) -> SceneMetric:
    assert isinstance(metric, SceneMetric)
    return replace(metric, data=metric.data[which], weights=metric.weights[which], gamma_obj=1e-6)


@dataclass(frozen=True, eq=False)
class Mosaic:
    """Patches, their corners [patch, x or y], and the objects blended from them."""

    patches: list[Restoration]
    corners_px: Ints
    """[patch, (x, y)]."""
    objects: list[Floats]

    @property
    def middle(self) -> Restoration:
        """The patch that stands for all in pictures."""
        return self.patches[len(self.patches) // 2]
