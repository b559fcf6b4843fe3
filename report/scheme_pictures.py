"""Pictures of constraints and restorations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

from ..wfs.arrays import Floats
from ..wfs.restoration.patch import Mosaic
from ..wfs.schemes.series import Series
from ..wfs.schemes.unknowns import Unknowns
from .drawing import COLOURS, figure, show, tidy

_DRAWN_MODES = 12
_DRAWN_SIDE = 600


def draw_matrices(place: Any, constraints: Floats, null_basis: Floats, title: str) -> None:
    """As in the paper: white is positive, black negative and grey zero."""
    widths = [max(matrix.shape[1], 1) for matrix in (constraints, null_basis)]
    for axes, matrix, name in zip(
        place.subplots(1, 2, width_ratios=widths), (constraints, null_basis), ("C", "Q₂"), strict=True
    ):
        limit = np.abs(matrix).max(initial=1e-9)
        axes.imshow(
            matrix if matrix.size else np.zeros((1, widths[0])),
            cmap="gray",
            vmin=-limit,
            vmax=limit,
            interpolation="nearest",
        )
        axes.set(title=f"{name}, {matrix.shape[0]} × {matrix.shape[1]}", xticks=[], yticks=[], anchor="N")
    place.suptitle(title, fontsize=11)


def draw_scheme_constraints(unknowns: Unknowns) -> Figure:
    """The corner of a scheme's constraint matrix, and of its null space."""
    _, times, channels, modes = unknowns.constraints.addresses.T
    drawn = np.flatnonzero(
        (times < 4) & (channels < 4) & ((modes < _DRAWN_MODES) | (modes >= unknowns.groups["focus"][0]))
    )
    parts = []
    for matrix in (unknowns.constraints.matrix()[0], sparse.csr_array(unknowns.null_basis.T)):
        inside = abs(matrix[:, drawn]).sum(axis=1)
        # Short rows that reach outside the drawn part would look like other constraints than they are.
        wanted = (inside > 0) & (np.isclose(inside, abs(matrix).sum(axis=1)) | (np.diff(matrix.indptr) > 4))
        parts.append(matrix[np.flatnonzero(wanted)[:_DRAWN_SIDE]][:, drawn].toarray())
    picture = figure(10, 6)
    draw_matrices(picture, parts[0], parts[1].T, f"The first {_DRAWN_MODES} modes of the first four times and channels")
    return picture


def draw_restoration(series: Sequence[Series], mosaic: Mosaic) -> Figure:
    """Each object with an image, a wavefront and a PSF; then the sets' misfits and the L-curve."""
    patch, count = mosaic.middle, max(one.object for one in series) + 1
    picture = figure(15, 3.6 * count + 2.8)
    grid = picture.add_gridspec(count + 1, 4, height_ratios=[3.6] * count + [2.6])
    for number in range(count):
        own = [one for one in series if one.object == number]
        first = int(np.argmax(patch.images[:, 0] == number))
        axes = [picture.add_subplot(grid[number, column]) for column in range(4)]
        show(axes[0], min(own, key=lambda one: one.pixel).frames[0], f"object {number}: an image", "grey")
        if mosaic.objects:
            show(axes[1], mosaic.objects[number], "restored object", "grey")
        else:
            show(axes[1], own[len(own) // 2].frames[0], "another image", "grey")
        show(axes[2], patch.opd_m[first] * 1e9, "first wavefront", "signed", unit="nm OPD")
        show(axes[3], patch.psfs[first][8:-8, 8:-8], "its point spread function")
    sets = picture.add_subplot(grid[count, : 2 if len(patch.l_curve) else 4])
    times = np.arange(len(patch.set_metric))
    sets.bar(times, patch.set_metric, color=np.where(np.isin(times, patch.bad_sets), "crimson", COLOURS["lec"]))
    sets.locator_params(axis="x", integer=True, min_n_ticks=1)
    tidy(sets, "time", "L_t for each image", "Misfit of each set; bad ones are red")
    if len(patch.l_curve):
        curve = picture.add_subplot(grid[count, 2:])
        gammas, metric, prior = patch.l_curve.T
        curve.loglog(
            metric, prior, "o-", metric[gammas == patch.gamma_wf], prior[gammas == patch.gamma_wf], "r*", markersize=7
        )
        tidy(curve, "metric", "wavefront norm", f"L-curve: γ_wf = {patch.gamma_wf:.3g}")
    return picture


def draw_against_truth(true: Floats, fitted: Floats, scene: Floats, restored: Floats) -> Figure:
    """The first true and fitted phases [image, y, x], and the true and restored object."""
    picture = figure(16, 3.3)
    axes, limit = picture.subplots(1, 5), float(np.nanmax(np.abs(true[0])))
    for own, phase, title in zip(
        axes, (true[0], fitted[0], fitted[0] - true[0]), ("true wavefront", "fitted", "error"), strict=False
    ):
        show(own, phase, title, "signed", limit, "rad" if title == "error" else "")
    show(axes[3], scene, "true object", "grey")
    show(axes[4], restored, "restored object", "grey")
    return picture
