"""Pictures of constraints and restorations."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

from ..wfs.arrays import Floats
from ..wfs.restoration.results import Mosaic
from ..wfs.schemes.series import Series
from ..wfs.schemes.unknowns import Unknowns
from .drawing import COLOURS, figure, show, tidy

_DRAWN_MODES = 12
_DRAWN_SIDE = 600
_WARNING_COLUMNS, _LINE_INCHES = 170, 0.2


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


def _warn(picture: Figure, warnings: Sequence[str]) -> None:
    lines = [line for warning in warnings for line in textwrap.wrap(f"Warning: {warning}", _WARNING_COLUMNS)]
    if lines:
        picture.set_figheight(picture.get_figheight() + _LINE_INCHES * len(lines))
        picture.suptitle("\n".join(lines), x=0.01, ha="left", color="crimson", fontsize=11, parse_math=False)


def draw_restoration(series: Sequence[Series], mosaic: Mosaic) -> Figure:
    """Each object with an image, its residual, a wavefront and a PSF; then the sets' misfits and the L-curve."""
    patch, count = mosaic.shown, max(one.object for one in series) + 1
    tables = list({id(one.table): one.table for one in series}.values())
    picture = figure(17, 3.3 * count + 2.6)
    grid = picture.add_gridspec(count + 1, 5, height_ratios=[3.3] * count + [2.4])
    _warn(picture, mosaic.warnings)
    for number in range(count):
        own = [one for one in series if one.object == number]
        table = min(own, key=lambda one: one.pixel).table
        images = np.concatenate([one.frames[: len(one.frames) // len(one.times)] for one in own if one.table is table])
        brightest, first = int(np.nansum(images, axis=(1, 2)).argmax()), int(np.argmax(patch.images[:, 0] == number))
        axes = [picture.add_subplot(grid[number, column]) for column in range(5)]
        show(axes[0], images[brightest], f"object {number}: an image", "grey")
        if mosaic.objects:
            show(axes[1], mosaic.objects[number], "restored object", "grey")
        else:
            show(axes[1], own[len(own) // 2].frames[0], "another image", "grey")
        residual = mosaic.residuals[[one is table for one in tables].index(True)][brightest]
        show(axes[2], residual, "the image less its model", "signed", unit="counts")
        show(axes[3], patch.opd_m[first] * 1e9, "first wavefront", "signed", unit="nm OPD")
        show(axes[4], patch.psfs[first][8:-8, 8:-8], "its point spread function")
    sets = picture.add_subplot(grid[count, : 3 if len(patch.l_curve) else 5])
    times = np.arange(len(patch.set_metric))
    sets.bar(times, patch.set_metric, color=np.where(np.isin(times, patch.bad_sets), "crimson", COLOURS["lec"]))
    sets.locator_params(axis="x", integer=True, min_n_ticks=1)
    tidy(sets, "time", "L_t for each image", "Misfit of each set; bad ones are red")
    if len(patch.l_curve):
        curve = picture.add_subplot(grid[count, 3:])
        gammas, metric, prior = patch.l_curve.T
        curve.loglog(
            metric, prior, "o-", metric[gammas == patch.gamma_wf], prior[gammas == patch.gamma_wf], "r*", markersize=7
        )
        tidy(curve, "metric", "wavefront norm", f"L-curve: γ_wf = {patch.gamma_wf:.3g}")
    return picture


def draw_bursts(objects: Mapping[int, Floats], figures: Mapping[str, Floats], warnings: Sequence[str]) -> Figure:
    """Some bursts' objects, and the figures [burst] of the verdict."""
    picture = figure(15, 7 if objects else 3)
    grid = picture.add_gridspec(2, 3, height_ratios=[4.4 if objects else 1e-3, 2.6])
    _warn(picture, warnings)
    for column, (number, image) in enumerate(objects.items()):
        show(picture.add_subplot(grid[0, column]), image, f"burst {number}", "grey")
    titles = {
        "rms_rad": "wavefront, rad RMS",
        "residual_over_noise": "residual / noise",
        "unexplained": "unexplained share",
    }
    for column, (name, title) in enumerate(titles.items()):
        axes = picture.add_subplot(grid[1, column])
        axes.plot(figures[name], "o-", color=COLOURS["lec"], markersize=3)
        axes.set_ylim(0, 1.15 * float(np.nanmax(figures[name])) + 1e-6)
        axes.locator_params(axis="x", integer=True)
        tidy(axes, "burst", title)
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
