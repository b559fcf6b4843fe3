"""Pictures of loops and estimates."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, Rectangle

from ..adapters.recordings.results import Notation
from ..wfs import Estimate
from ..wfs.actuators.analysis import MirrorFit
from ..wfs.arrays import Floats
from ..wfs.bench.mirror import spacing
from ..wfs.spots.illumination import Beam
from .drawing import COLOURS, NAMES, figure, show, tidy

_MOST_NUMBERED = 200
_SHOWN_APART = 2.7
"""Pitches."""


def _long_exposure(phases: Floats, weight: Floats) -> Floats:
    """As a share of a perfect image's peak, over ±16 λ/D."""
    size = len(weight)
    transform = np.exp(-2j * np.pi * np.outer(np.arange(-48, 49) / 3, np.arange(size)) / size)
    return (np.abs(transform @ (weight * np.exp(1j * phases)) @ transform.T) ** 2).mean(axis=0) / weight.sum() ** 2


def draw_loops(runs: dict[str, dict[str, Floats]], figures: dict[str, Any], wavelength_m: float) -> Figure:
    """The demo: a frame, the residual and the PSF of each method, and their course in time."""
    picture = figure(14, 8.2)
    grid = picture.add_gridspec(3, 5)
    series, strehl, focused = (picture.add_subplot(grid[row, 3:]) for row in range(3))
    radians = 2 * np.pi / wavelength_m
    for row, (method, run) in enumerate(runs.items()):
        frame, wavefront, psf = (picture.add_subplot(grid[row, column]) for column in range(3))
        show(frame, run["frame"] - np.quantile(run["frame"], 0.1), "Shack–Hartmann frame" if row == 0 else "")
        frame.set_ylabel(NAMES[method], color=COLOURS[method], fontsize=12, weight="bold")
        lit = run["weight"] > 0.5
        phase = np.where(lit, (run["opd_m"] - run["opd_m"][lit].mean()) * radians, np.nan)
        show(
            wavefront,
            phase,
            f"residual {figures['residual_rad2'][method]:.3f} rad²",
            "signed",
            None if row == 0 else 1.5,
            "rad",
        )
        exposure = _long_exposure(
            radians * (run["recent_opd_m"] if len(run["recent_opd_m"]) else run["opd_m"][None]), run["weight"]
        )
        psf.imshow(np.log10(exposure + 1e-9), cmap="magma", vmin=-4.5, vmax=0)
        psf.set(xticks=[], yticks=[])
        psf.set_title(f"PSF (log), Strehl {figures['strehl'][method]:.2f}", fontsize=10)
        series.semilogy(run["residual_rad2"], color=COLOURS[method], label=NAMES[method])
        strehl.plot(run["strehl"], color=COLOURS[method])
        if (mean := figures["in_focus_rad2"].get(method)) is not None:
            focused.plot(run["in_focus_rad2"], color=COLOURS[method], label=f"{NAMES[method]}: {mean:.3f} rad²")
    tidy(series, "", "residual variance (rad²)")
    tidy(strehl, "", "Strehl ratio")
    tidy(focused, "frame", "residual variance (rad²)", "The same bench with its detector in focus")
    series.legend(frameon=False, loc="center right", ncols=3)
    focused.set_ylim(0, 2 * max(figures["in_focus_rad2"].values()))
    focused.legend(frameon=False, loc="upper right", ncols=2)
    return picture


def draw_estimate(estimate: Estimate, data: Floats, model: Floats | None, title: str, notation: Notation) -> Figure:
    """A frame [y, x], what its model leaves, its wavefront and its Zernikes; or why it is invalid."""
    picture = figure(13, 7.5)
    grid = picture.add_gridspec(2, 3, height_ratios=(3, 2))
    show(picture.add_subplot(grid[0, 0]), data, title)
    if model is None:
        picture.suptitle(f"invalid: {estimate.reason}", parse_math=False)
        return picture
    show(picture.add_subplot(grid[0, 1]), data - model, "data − model", "signed", unit="electrons")
    opd = estimate.opd_m(160) * 1e9
    show(picture.add_subplot(grid[0, 2]), opd, f"wavefront, {np.nanstd(opd):.0f} nm RMS", "signed", unit="nm OPD")
    bars = picture.add_subplot(grid[1, :])
    bars.bar(notation.indices, notation.values(estimate), yerr=notation.sigmas(estimate), color=COLOURS["lec"])
    bars.set_xticks(notation.indices)
    tidy(
        bars,
        f"Zernike ({'OSA/ANSI' if notation.order == 'osa' else notation.order.title()})",
        notation.label,
        estimate.warning,
    )
    return picture


def draw_mirror(fit: MirrorFit) -> Figure:
    """The actuators' places, numbers and gains, and some of their influences."""
    picture, positions, gains = figure(14, 4.6), fit.influences.positions, fit.influences.gains
    layout, middle, scattered = picture.subplots(1, 3)
    some, lowest = np.flatnonzero(fit.located), min(0, gains.min())
    links = fit.neighbours[fit.located[fit.neighbours].all(axis=1)]
    layout.add_collection(LineCollection(list(positions[links]), colors="#c4c9d1", linewidths=0.8, zorder=0))
    dots = layout.scatter(*positions[some].T, c=gains[some], s=min(17000 / len(gains), 400), vmin=lowest)
    picture.colorbar(dots, ax=layout, label="gain")
    for actuator in some if len(gains) <= _MOST_NUMBERED else []:
        layout.annotate(str(actuator), positions[actuator], ha="center", va="center", fontsize=6)
    layout.plot(*positions[fit.summary["dead_actuators"]].T, "rx", markersize=10)
    layout.add_patch(Ellipse((0, 0), 1, 1, fill=False, linewidth=1))
    layout.set_aspect("equal")
    layout.yaxis.set_inverted(True)
    unseen = f"\n{len(gains) - len(some)} were not seen" * (len(some) < len(gains))
    layout.set_title(f"actuators and neighbours; dead ones are crossed{unseen}", fontsize=10)
    outward = some[np.argsort(np.hypot(*positions[some].T))]
    show(middle, fit.sensed[outward[0]], "the middle actuator, as sensed", "signed", unit="surface for a unit command")
    apart, least = [outward[0]], _SHOWN_APART * spacing(positions[some])
    for actuator in outward:
        apart += [actuator] * bool(np.hypot(*(positions[apart] - positions[actuator]).T).min() > least)
    show(scattered, fit.sensed[apart].sum(axis=0), "some that are well apart", "signed")
    picture.suptitle(f"new shapes were predicted to {fit.summary['prediction_error']:.0%}", fontsize=11)
    return picture


def draw_first_look(image: Floats, spots_px: Floats, beam: Beam, shape: str) -> Figure:
    """A frame [y, x] with the spots [spot, 2] and the pupil that were found in it."""
    picture = figure(7, 6.5)
    axes, (x, y), (width, height) = picture.subplots(), beam.centre_px, beam.size_px
    show(axes, image, f"{len(spots_px)} spots, and the outline of the light")
    axes.autoscale(False)
    axes.scatter(
        spots_px[:, 0],
        spots_px[:, 1],
        s=min(60, 9000 / len(spots_px)),
        facecolors="none",
        edgecolors="c",
        linewidths=0.6,
    )
    line: dict[str, Any] = {"fill": False, "color": "w", "angle": beam.angle_deg}
    if shape == "rectangle":
        axes.add_patch(Rectangle((x - width / 2, y - height / 2), width, height, rotation_point="center", **line))
    else:
        axes.add_patch(Ellipse((x, y), width, height, **line))
    axes.add_patch(Ellipse((x, y), beam.shadow_px, beam.shadow_px, **line))
    return picture
