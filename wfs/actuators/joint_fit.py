"""Fitting the sensor and the mirror together to the pixels of known shapes.

Known shapes are known phase diversity. In frame t, lenslet j has the modes

    α_tj = flat_j + figure_j + mirror_j(command_t) + jitter_t,

so the frames give each lenslet's figure with its sign, and the mirror without a prior that shrinks it. A Gauss–Newton
step eliminates the figures one lenslet at a time, which leaves a sparse system for all that the lenslets share.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ..arrays import Floats, Ints
from ..survey.figure import figure_stiffness
from .mirror_unknowns import MirrorUnknowns
from .poked_spots import OPTICS, PokedSpots, steady_curvature, without_steady

_OPTICS_DOUBTS = 0.003, 0.03, 0.003, 0.02, 0.02, 0.02
"""Of `OPTICS`: a tenth of what a flat wavefront leaves open, as the model's errors do not average over lenslets."""
_JITTER_PX = 1.0
"""Of the whole beam between frames: loose, so that a bench that shakes costs only the mirror's own tilt."""
_MOST_STEPS, _SETTLED, _MOST_HALVINGS = 12, 0.01, 5
"""Steps end when one lowers the metric by less than the second's share."""
_CLEAR = 1.3
"""Of the noise. Smaller changes show nothing, since the noise itself is known no better."""


class Solution(NamedTuple):
    """`causes` are those of the mirror, then of the optics, then each frame's jitter along x and y."""

    figure: Floats
    """[lenslet, mode] in radians."""
    causes: Floats


class _Eliminated(NamedTuple):
    """A lenslet's figure changes by `alone` less `follows` times the change of the `unknowns`."""

    unknowns: Ints
    alone: Floats
    follows: Floats


class JointFit:
    """Of the first `fitted` frames. The rest are spared, to try the result on."""

    def __init__(self, spots: PokedSpots, mirror: MirrorUnknowns, fitted: int) -> None:
        self._spots, self._mirror, self._count = spots, mirror, fitted
        self._fitted, self._spared, model = slice(fitted), slice(fitted, None), spots.model
        self._stiffness, self._per_px = figure_stiffness(model.basis), model.tilt_per_px
        others = np.append(_OPTICS_DOUBTS, np.full(2 * fitted, _JITTER_PX))
        self._causes = sparse.block_diag([mirror.causes, sparse.diags_array(others)], format="csr")
        self._others = np.arange(mirror.size, mirror.size + len(others))

    def parts(self, solution: Solution) -> tuple[Floats, Floats, Floats]:
        """The mirror's unknowns, the changes of `OPTICS`, and the jitter [frame, 2] in pixels."""
        mirror, optics, jitter = np.split(
            self._causes @ solution.causes, self._mirror.size + np.array([0, len(OPTICS)])
        )
        return mirror, optics, jitter.reshape(-1, 2)

    def leave_out(self, shared: list[int]) -> None:
        """Some of the mirror's shared unknowns are zero from now on, in every solution."""
        kept = np.ones(self._causes.shape[0])
        self._mirror.shared(kept[: self._mirror.size])[shared] = 0
        self._causes = sparse.diags_array(kept) @ self._causes

    def _misses(self, solution: Solution, frames: slice, jitter_px: Floats) -> list[Floats]:
        spots, (values, optics, _) = self._spots, self.parts(solution)
        channels, influences, shared = (
            spots.channels(optics),
            self._mirror.influences(values),
            self._mirror.shared(values),
        )
        return [
            spots.misses(
                lenslet,
                channels,
                1 + optics[-1],
                self._with_rest(self._mirror.modes(lenslet, influences, shared, frames), lenslet, solution, jitter_px),
                frames,
            )
            for lenslet in spots.heard
        ]

    def _with_rest(self, of_mirror: Floats, lenslet: int, solution: Solution, jitter_px: Floats) -> Floats:
        modes = of_mirror + self._spots.known[lenslet] + solution.figure[lenslet]
        modes[:, 1:3] += jitter_px @ self._per_px.T
        return modes

    def _metric(self, solution: Solution) -> float:
        misses = self._misses(solution, self._fitted, self.parts(solution)[2])
        prior = (self._stiffness * solution.figure**2).sum() + solution.causes @ solution.causes
        return float(sum((one * without_steady(one)).sum() for one in misses) + prior)

    def unexplained(self, solution: Solution) -> float:
        """The share of the changes between the spared frames that it does not predict, beyond noise."""
        misses = self._misses(solution, self._spared, np.zeros((1, 2)))
        missed, (changes, noise) = (
            sum(((one - one.mean(axis=0)) ** 2).sum() for one in misses),
            self._spots.changes(self._spared),
        )
        return float(max(missed - noise, 0) / (changes - noise)) if changes > _CLEAR * noise else 1.0

    def solved(self, start: Solution | None = None) -> Solution:
        """By default from the figure that the reference gave."""
        solution = start or Solution(self._spots.model.static.copy(), np.zeros(self._causes.shape[1]))
        metric = self._metric(solution)
        for _ in range(_MOST_STEPS):
            before, step = metric, self._step(solution)
            for share in 0.5 ** np.arange(_MOST_HALVINGS):
                trial = Solution(*(part + share * change for part, change in zip(solution, step, strict=True)))
                if (value := self._metric(trial)) < metric:
                    solution, metric = trial, value
                    break
            if metric > (1 - _SETTLED) * before:
                break
        return solution

    def _step(self, solution: Solution) -> Solution:
        spots, mirror, (values, optics, jitter_px) = self._spots, self._mirror, self.parts(solution)
        nudged, influences, shared = spots.nudged(optics), mirror.influences(values), mirror.shared(values)
        size, modes = self._causes.shape[0], len(self._stiffness)
        pull, eliminated, entries = np.zeros(size), [], []
        for lenslet in spots.heard:
            response = mirror.response(lenslet, influences, shared, self._fitted)
            at = self._with_rest(response.modes, lenslet, solution, jitter_px)
            misses, jacobian = spots.slopes(lenslet, nudged, 1 + optics[-1], at, self._fitted)
            chain, unknowns = self._chain(response.jacobian), np.append(response.unknowns, self._others)
            rows = chain.reshape(-1, chain.shape[2])
            curvature = rows.T @ ((jacobian @ jacobian.swapaxes(1, 2)) @ chain).reshape(rows.shape)
            curvature -= steady_curvature(rows.T @ jacobian.reshape(len(rows), -1) / self._count, self._count)
            gradient = rows.T @ (jacobian @ without_steady(misses)[..., None]).ravel()
            gradient[:modes] += self._stiffness * solution.figure[lenslet]
            own, across = curvature[:modes, :modes] + np.diag(self._stiffness), curvature[:modes, modes:]
            alone, follows = np.split(np.linalg.solve(own, np.column_stack([-gradient[:modes], across])), [1], axis=1)
            eliminated.append(_Eliminated(unknowns, alone[:, 0], follows))
            pull[unknowns] -= gradient[modes:] + alone[:, 0] @ across
            entries.append((curvature[modes:, modes:] - across.T @ follows, *np.meshgrid(unknowns, unknowns)))
        amounts, *places = (np.concatenate([entry[part].ravel() for entry in entries]) for part in range(3))
        causes = self._causes
        system = causes.T @ sparse.csr_array((amounts, places), (size, size)) @ causes + sparse.eye_array(
            causes.shape[1]
        )
        change = linalg.spsolve(sparse.csc_array(system), pull @ causes - solution.causes)
        figure, moved = np.zeros_like(solution.figure), causes @ change
        figure[spots.heard] = [one.alone - one.follows @ moved[one.unknowns] for one in eliminated]
        return Solution(figure, change)

    def _chain(self, by_mirror: Floats) -> Floats:
        """[frame, mode or optics, unknown]: first the figure's modes, then the mirror's unknowns, then the rest."""
        frames, modes, count = by_mirror.shape
        chain = np.zeros((frames, modes + len(OPTICS), modes + count + len(self._others)))
        first, jitters = modes + count, modes + count + len(OPTICS)
        chain[:, :modes, :modes], chain[:, :modes, modes:first] = np.eye(modes), by_mirror
        chain[:, modes:, first:jitters] = np.eye(len(OPTICS))
        chain[:, 1:3, jitters:] = np.kron(np.eye(frames), self._per_px).reshape(frames, 2, -1)
        return chain
