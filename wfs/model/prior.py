"""The wavefront behind the lenslets, and its prior, in a form that stays sparse.

    α_j = B·z_j + e_j + P_j·c

z is the phase at nodes on a finer lattice, which neighbouring lenslets share. e_j is what the nodes cannot
predict of lenslet j. c holds the few modes that turbulence does not explain, such as petals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, spatial

from ..arrays import Floats, Ints, Singles
from ..bench.lattice import look_up
from ..bench.pupil import petal_shapes
from ..compiled.compiling import bind
from ..compiled.products import tall, to_lanes
from ..compiled.simd import aligned
from ..coordinates import square_points
from ..files.cache import digest
from ..kernels.dissection import Dissection
from ..kernels.fronts import END
from ..kernels.neighbourhoods import QUADRATIC, Neighbourhoods, step_variance
from ..kernels.normal import Network
from ..paper.turbulence import phase_covariance
from .bases import OUTER_SCALE_DIAMETERS, zernikes
from .lenslet_channels import LensletModel

_NEIGHBOURS = 12
_KRIGING_STRIDE = 7
"""Curvatures and tilts need few of a cell's points. It shares no factor with their rows."""
_TELLING_SHARE = 0.25
"""A lenslet with less light says too little of its tilt to predict a curvature from."""
_PETAL_RAD = 1.0
_OPTICS_MODES = 10
_OPTICS_RAD = 30.0


@dataclass(frozen=True, eq=False)
class WavefrontPrior:
    """What turbulence of a given roughness says about the lenslets' coefficients, and how it ties them."""

    model: LensletModel
    roughness: float
    """pitch / r0."""

    @cached_property
    def key(self) -> str:
        """Identifies all that it depends on."""
        bench = self.model.layout.bench
        return digest(self.model.key, self.roughness, bench.prior, bench.modes.petals)

    def _covariance(self, first: Floats, second: Floats) -> Floats:
        layout = self.model.layout
        outer_m = layout.bench.prior.outer_scale_m or OUTER_SCALE_DIAMETERS * layout.bench.pupil.diameter_m
        return phase_covariance(first, second, outer_m / layout.pitch_m) * self.roughness ** (5 / 3)

    @cached_property
    def _own_nodes(self) -> Ints:
        """The nodes in and on the edge of one cell, in node steps from the one at its corner or centre."""
        lattice, density = self.model.layout.lattice, self.model.fidelity.nodes
        if not lattice.hexagonal:
            return square_points(np.arange(density + 1))
        steps = square_points(np.arange(-density, density + 1))
        return steps[np.linalg.norm(steps @ lattice.vectors, axis=1) <= 0.5 * density + 0.8]

    @cached_property
    def _node_grid(self) -> tuple[Ints, Ints]:
        every = self.model.layout.indices[:, None] * self.model.fidelity.nodes + self._own_nodes
        rows_first, places = np.unique(every.reshape(-1, 2)[:, ::-1], axis=0, return_inverse=True)
        return rows_first[:, ::-1], places.reshape(len(every), -1)

    @property
    def nodes(self) -> Ints:
        """[lenslet, its nodes]: places in z, which runs row by row."""
        return self._node_grid[1]

    @cached_property
    def patch(self) -> tuple[Ints, Ints, Floats]:
        """The steps to a lenslet and to all that touch it; each one's nodes; and the covariance of those."""
        lattice, density = self.model.layout.lattice, self.model.fidelity.nodes
        around = square_points(np.arange(-1, 2))
        steps = np.vstack([[0, 0], lattice.steps if lattice.hexagonal else around[around.any(axis=1)]])
        nodes, places = np.unique(
            (steps[:, None] * density + self._own_nodes).reshape(-1, 2), axis=0, return_inverse=True
        )
        points = nodes @ lattice.vectors / density
        return steps, places.reshape(len(steps), -1), self._covariance(points, points)

    @cached_property
    def local(self) -> tuple[Floats, Floats, Floats]:
        """B, the covariance of e, and the covariance of a lenslet's α on its own."""
        basis = self.model.basis
        steps = self._own_nodes - self._own_nodes.mean(axis=0)
        points = steps @ self.model.layout.lattice.vectors / self.model.fidelity.nodes
        cross = basis.projector @ self._covariance(basis.points, points)
        whole = basis.projector @ self._covariance(basis.points, basis.points) @ basis.projector.T
        kriging = np.linalg.solve(self._covariance(points, points), cross.T).T
        remainder = whole - kriging @ cross.T
        return kriging, (remainder + remainder.T) / 2, whole

    @cached_property
    def node_precision(self) -> sparse.csr_array:
        """Vecchia's approximation: each node depends on its nearest predecessors alone."""
        steps = self._node_grid[0]
        points = steps @ self.model.layout.lattice.vectors / self.model.fidelity.nodes
        count = len(points)
        own = np.arange(count)[:, None]
        near = spatial.KDTree(points).query(points, k=min(count, 40))[1]
        allowed = (near < own) & (steps[own, 1] - steps[near, 1] <= max(2, self.model.fidelity.nodes))
        order = np.argsort(~allowed, axis=1, kind="stable")[:, :_NEIGHBOURS]
        used = np.column_stack([np.ones(count, bool), np.take_along_axis(allowed, order, axis=1)])
        members = np.column_stack([own, np.take_along_axis(near, order, axis=1)])
        covariance = self._covariance(points[members], points[members])
        identity = np.eye(members.shape[1])
        rows = np.linalg.solve(np.where(used[:, :, None] & used[:, None], covariance, identity), identity[0])
        rows /= np.sqrt(rows[:, :1])
        root = sparse.csr_array((rows[used], (np.broadcast_to(own, used.shape)[used], members[used])), (count, count))
        # Nothing senses the piston; pinning it keeps single precision accurate.
        pin = sparse.csr_array(([self.roughness ** (-5 / 3)], ([count // 2], [count // 2])), (count, count))
        return root.T @ root + pin

    @cached_property
    def dissection(self) -> Dissection:
        """Of any system that this precision and data on the lenslets make."""
        steps, membership = (
            self._node_grid[0],
            self._membership(np.repeat(np.arange(len(self.nodes)), len(self._own_nodes))),
        )
        pattern = sparse.csr_array(abs(self.node_precision) + membership.T @ membership)
        return Dissection(pattern, np.column_stack([steps, steps.sum(axis=1)]))

    def _membership(self, rows: Ints) -> sparse.csr_array:
        """[row, node]: one for each lenslet's nodes, in their `rows`."""
        return sparse.csr_array((np.ones(self.nodes.size), (rows, self.nodes.ravel())))

    @cached_property
    def network(self) -> Network:
        """As the kernels take it."""
        (kriging, remainder, _), tree = self.local, self.dissection.tree
        # Spare lanes get a place beyond the fronts, which stays zero.
        places = np.full((self.model.padded_count, self.nodes.shape[1]), tree.fronts[-1, END])
        places[: len(self.nodes)] = self.dissection.places[self.nodes]
        nodes = to_lanes(places, np.uint32)
        return Network(tall(remainder), tall(kriging), tall(kriging.T), nodes.reshape(len(nodes), -1), tree)

    @cached_property
    def free_modes(self) -> tuple[Floats, Floats]:
        """P [mode, lenslet, local mode] and each mode's variance. Petals come first."""
        layout, basis = self.model.layout, self.model.basis
        points = (layout.centres[:, None] + basis.points) / layout.across
        petals = layout.bench.modes.petals
        shapes, variances = [petal_shapes(petals, points)], [_PETAL_RAD**2] * petals
        if len(layout) >= 30:
            # Optics can have far more defocus or coma than their roughness suggests.
            shapes.append(zernikes(_OPTICS_MODES, points))
            variances += [_OPTICS_RAD**2] * _OPTICS_MODES
        return np.concatenate(shapes) @ basis.projector.T, np.array(variances)

    @cached_property
    def neighbours(self) -> tuple[Ints, float]:
        """Pairs [2, pair] of whole lenslets side by side, and the variance expected of their tilts' difference."""
        layout, basis = self.model.layout, self.model.basis
        others = look_up(layout.indices, layout.indices + np.array([1, 0]))
        pairs = np.flatnonzero((others >= 0) & layout.whole & layout.whole[others])
        tilts = basis.projector[1:3]
        shared = tilts @ self._covariance(basis.points, basis.points + layout.lattice.vectors[0]) @ tilts.T
        return np.array([pairs, others[pairs]]), 2 * float(np.trace(self.local[2][1:3, 1:3] - shared))

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        """How the tilts around each lenslet predict its curvature."""
        layout, basis = self.model.layout, self.model.basis
        steps = np.concatenate([[[0, 0]], layout.lattice.steps])
        members = look_up(layout.indices, layout.indices[:, None] + steps)
        points = (basis.points[::_KRIGING_STRIDE] + (steps @ layout.lattice.vectors)[:, None]).reshape(-1, 2)
        projector = np.linalg.pinv(basis.at(basis.points[::_KRIGING_STRIDE])[:, : QUADRATIC.stop])
        tilts = np.kron(np.eye(len(steps))[1:] - np.eye(len(steps))[0], projector[1:3])
        own, covariance = np.kron(np.eye(len(steps))[0], projector[QUADRATIC]), self._covariance(points, points)
        kriging = np.linalg.solve(tilts @ covariance @ tilts.T, tilts @ covariance @ own.T).T
        usable = (members >= 0) & (layout.shares[members] > _TELLING_SHARE)
        members = np.where(usable, members, members[:, :1])
        return Neighbourhoods(
            members[layout.shares[members[:, 0]] > _TELLING_SHARE].astype(np.uint32),
            aligned(kriging.T.reshape(-1, 2, len(own))),
            self.model.padded_count,
        )

    def excess_turbulence(self, tilts: Singles) -> float:
        """How many times the prior's variance the differences between neighbours' `tilts` [2, lenslet] show.

        Zero if no two lenslets are whole.
        """
        return self._step_variance(tilts) / self.neighbours[1]

    @cached_property
    def _step_variance(self) -> Callable[[Singles], float]:
        return bind(step_variance, self.neighbours[0].astype(np.uint32), later=(aligned((2, 1)),))

    def turbulence(self, tilts: Singles) -> float:
        """The same, as a share of the variance at pitch = r0."""
        return self.excess_turbulence(tilts) * self.roughness ** (5 / 3)

    @cached_property
    def common_modes(self) -> Floats:
        """[mode from 3 on, coefficient]: the mean over the lenslets, less what the pupil's own curvature explains."""
        model = self.model
        weights, count = model.layout.shares**2 / (model.layout.shares**2).sum(), model.basis.count
        x, y = np.moveaxis(model.layout.centres[:, None] + model.basis.points, -1, 0)
        shapes = np.array([x * x, x * y, y * y, x, y]) @ model.basis.projector.T
        root = np.sqrt(weights)[:, None]
        amounts = (
            np.linalg.pinv((shapes[:, :, 1:3] * root).reshape(len(shapes), -1).T).reshape(len(shapes), -1, 2) * root
        )
        rows = np.eye(count)[3:, None] * weights[:, None]
        rows[:, :, 1:3] = -np.einsum("sm,sjt->mjt", weights @ shapes[:, :, 3:], amounts)
        return model.flatten(rows).astype(np.float32)

    def as_constraints(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """C, and the prior's precision, for the unknowns (α, e, z, c). `factor.py` is their compiled form."""
        (kriging, remainder, _), (shapes, variances) = self.local, self.free_modes
        lenslets, size = len(self.nodes), len(self.nodes) * len(kriging)
        own_nodes = self._membership(np.arange(self.nodes.size))
        each, identity = sparse.eye_array(lenslets), sparse.eye_array(size)
        parts = [
            identity,
            -identity,
            -sparse.kron(each, kriging) @ own_nodes,
            sparse.csr_array(-shapes.reshape(-1, size).T),
        ]
        priors = [
            0 * identity,
            sparse.kron(each, np.linalg.inv(remainder)),
            self.node_precision,
            np.diag(1 / variances),
        ]
        return sparse.hstack(parts, format="csr"), sparse.csr_array(sparse.block_diag(priors))

    def draw_local(self, count: int, tilt_px: float, strength: float = 1.0) -> Floats:
        """[draw, mode]: typical aberrations of one lenslet whose spot is about `tilt_px` off centre.

        Always the same.
        """
        values, vectors = np.linalg.eigh(self.local[2][3:, 3:])
        random = np.random.default_rng(0)
        draws = np.zeros((count, self.model.basis.count))
        draws[:, 3:] = (
            strength * random.normal(size=(count, len(values))) @ (vectors * np.sqrt(values.clip(0))) @ vectors.T
        )
        draws[:, 1:3] = tilt_px * random.normal(size=(count, 2)) @ self.model.tilt_per_px.T
        return draws
