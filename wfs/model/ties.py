"""The lenslets' coefficients as a wavefront on a grid over the whole pupil."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Bools, Floats, Ints, Numbers
from ..coordinates import midpoints, square_points
from .lenslet_channels import LensletModel

_WHOLE = 0.999


class Sampling(NamedTuple):
    """Each entry adds one lenslet's modes, weighted by its row, to one sample."""

    samples: Ints
    lenslets: Ints
    rows: Floats
    size: int

    def image(self, coefficients: Floats) -> Floats:
        """From [lenslet, mode]."""
        values = np.einsum("em,em->e", self.rows, coefficients.astype(np.float32)[self.lenslets])
        sums: Numbers = np.bincount(self.samples, values, self.size**2)
        return sums.reshape(self.size, self.size)

    def matrix(self, stride: int) -> sparse.csr_array:
        """[coefficient in the kernels' order, sample]."""
        modes = self.rows.shape[1]
        places = self.lenslets[:, None] + stride * np.arange(modes)
        entries = self.rows.ravel(), (places.ravel(), np.repeat(self.samples, modes))
        return sparse.csr_array(entries, (stride * modes, self.size**2))


def sample_points(model: LensletModel, points: Floats, wanted: Bools) -> Sampling:
    """Means over `points` [y, x, point, 2], in pitches from the pupil's centre, for the samples that are `wanted`."""
    samples = np.flatnonzero(wanted)
    each = points.shape[2]
    lenslets, offsets = model.layout.locate(points[wanted].reshape(-1, 2))
    lattice = model.layout.lattice
    # Points beyond every lenslet count only where a sample has no others, and are not extrapolated to.
    weights = np.where(lattice.in_cell(offsets * 0.999), 1, 1e-6).reshape(-1, each)
    weights /= weights.sum(axis=1, keepdims=True)
    sides = lattice.steps @ lattice.vectors
    offsets /= np.maximum(1, 2 * (offsets @ sides.T / (sides**2).sum(axis=1)).max(axis=1, keepdims=True))
    pairs, entry = np.unique(np.repeat(samples, each) * len(model.layout) + lenslets, return_inverse=True)
    summing = sparse.csr_array((weights.ravel(), (entry, np.arange(len(entry)))))
    rows = (summing @ model.basis.at(offsets)).astype(np.float32)
    return Sampling(pairs // len(model.layout), pairs % len(model.layout), rows, len(points))


def without_aliasing(sampling: Sampling, areas: Floats) -> Sampling:
    """With the fine modes of whole lenslets as blind to a smooth shape on the samples as they are on the cell."""
    rows, lenslets = sampling.rows.astype(float), sampling.lenslets
    summing = sparse.csr_array((np.ones(len(rows)), (lenslets, np.arange(len(rows)))), (len(areas), len(rows)))
    whole = areas > _WHOLE * areas.max()
    for smooth, fine in ((slice(3), slice(3, 6)), (slice(6), slice(6, None))):
        products = np.stack([summing @ (column[:, None] * rows) for column in rows[:, smooth].T], axis=1)
        shares = (
            np.linalg.pinv(products[..., smooth], 1e-3, hermitian=True) @ products[..., fine] * whole[:, None, None]
        )
        for column, share in zip(rows[:, smooth].T, shares.swapaxes(0, 1), strict=True):
            rows[:, fine] -= column[:, None] * share[lenslets]
    return sampling._replace(rows=rows.astype(np.float32))


def cell_points(size: int, factor: int) -> Floats:
    """[y, x, point, 2]: `factor`² points in each cell of a grid around the pupil, in pupil diameters."""
    centres = square_points(midpoints(size)).reshape(size, size, 1, 2)
    return centres + square_points(midpoints(factor, 1 / size))
