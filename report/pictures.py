"""Pictures of loops and estimates."""

from pathlib import Path
from typing import Any

import numpy as np

from ..adapters.recordings.results import NOLL_NM, Notation
from ..wfs import Estimate
from ..wfs.arrays import Array
from ..wfs.calibration.mirror import MirrorFit
from ..wfs.files.storage import StrPath
from .drawing import COLOURS, NAMES, figure, save, show, tidy


def _long_exposure(phases: Array, weight: Array) -> Array:
    """As a share of a perfect image's peak, over ±16 λ/D."""
    size = len(weight)
    transform = np.exp(-2j * np.pi * np.outer(np.arange(-48, 49) / 3, np.arange(size)) / size)
    return (np.abs(transform @ (weight * np.exp(1j * phases)) @ transform.T) ** 2).mean(axis=0) / weight.sum() ** 2


def draw_loops(runs: dict[str, dict[str, Array]], figures: dict[str, Any], wavelength_m: float, path: StrPath) -> None:
    picture = figure(14, 8.2)
    grid = picture.add_gridspec(3, 5)
    series, strehl = picture.add_subplot(grid[:2, 3:]), picture.add_subplot(grid[2, 3:])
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
    tidy(series, "", "residual variance (rad²)")
    tidy(strehl, "frame", "Strehl ratio")
    series.legend(frameon=False, loc="center right")
    save(picture, path)


def draw_estimate(
    estimate: Estimate, data: Array, model: Array | None, title: str, path: StrPath, notation: Notation = NOLL_NM
) -> None:
    picture = figure(13, 7.5)
    grid = picture.add_gridspec(2, 3, height_ratios=(3, 2))
    show(picture.add_subplot(grid[0, 0]), data, title)
    if model is None:
        picture.suptitle(f"invalid: {estimate.reason}", parse_math=False)
        save(picture, path)
        return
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
    save(picture, path)


def draw_mirror(fit: MirrorFit, path: Path) -> None:
    picture = figure(12, 4)
    layout, middle, lattice = picture.subplots(1, 3)
    picture.colorbar(
        layout.scatter(*fit.positions.T, c=fit.gains, s=9000 / len(fit.gains), vmin=min(0, fit.gains.min())),
        ax=layout,
        label="gain",
    )
    layout.plot(*fit.positions[fit.summary["dead_actuators"]].T, "rx")
    layout.plot(*(0.5 * wave(np.linspace(0, 2 * np.pi, 100)) for wave in (np.cos, np.sin)), "k", linewidth=1)
    layout.set(aspect="equal", yinverted=True)
    layout.set_title("actuators on the pupil; dead ones are crossed", fontsize=10)
    show(
        middle,
        fit.influences[np.hypot(*fit.positions.T).argmin()],
        "the middle actuator, as sensed",
        "signed",
        unit="surface for a unit command",
    )
    across = round(len(fit.gains) ** 0.5)
    show(
        lattice,
        fit.influences.reshape(across, across, *fit.influences.shape[1:])[1::3, 1::3].sum(axis=(0, 1)),
        "every third actuator",
        "signed",
    )
    save(picture, path)
