"""The pictures and the page of a sensor's calibration."""

import numpy as np
from matplotlib.figure import Figure

from ..wfs.arrays import Floats
from ..wfs.calibration.procedure import Calibrated
from ..wfs.calibration.sensitivity import DEFOCUS_RAD, Sensitivity
from ..wfs.survey.reference import Reference
from .drawing import COLOURS, figure, show, tidy
from .page import Page


def draw_spots(result: Calibrated) -> Figure:
    """The whole reference and its middle, beside the optics' image of it."""
    reference = result.sensor.reference
    assert reference
    spots = figure(12, 7.6)
    x, y = reference.spots_px[np.linalg.norm(reference.spots_px - reference.centre_px, axis=1).argmin()].astype(int)
    reach = int(1.5 * reference.lattice.pitch_px)
    peak = float(np.nanmax(result.model))
    for axes, part in zip(
        spots.subplots(2, 3),
        (np.s_[:, :], np.s_[max(y - reach, 0) : y + reach, max(x - reach, 0) : x + reach]),
        strict=True,
    ):
        show(axes[0], result.data[part], "data", limit=peak)
        show(axes[1], result.model[part], "model", limit=peak)
        show(axes[2], 100 * (result.data - result.model)[part] / peak, "data − model", "signed", unit="% of the peak")
    return spots


def _draw_lenslets(reference: Reference) -> Figure:
    lenslets, bright = figure(12, 3.8), reference.flux > 0.3 * np.median(reference.flux)
    light, static, distortion = lenslets.subplots(1, 3)
    for axes, values, title in (
        (light, reference.flux / np.median(reference.flux), "illumination"),
        (static, np.linalg.norm(reference.static, axis=1), "static aberration (rad RMS)"),
    ):
        lenslets.colorbar(axes.scatter(*reference.spots_px.T, c=values, s=9000 / len(values)), ax=axes)
        axes.set_title(title, fontsize=10)
    offsets = (reference.axes_px - reference.lattice.positions_px(reference.indices))[bright]
    distortion.quiver(*reference.spots_px[bright].T, *(offsets + 1e-9).T, angles="xy")
    distortion.set_title(f"distortion, up to {np.linalg.norm(offsets, axis=1).max():.2f} px", fontsize=10)
    for axes in (light, static, distortion):
        axes.set_aspect("equal")
        axes.yaxis.set_inverted(True)
    return lenslets


def _draw_sensitivity(sensitivity: Sensitivity, now: float) -> Figure:
    shares, variances = sensitivity
    sensing = figure(12, 3.8)
    modes, defocus = sensing.subplots(1, 2)
    modes.plot(shares, ".", color=COLOURS["lec"], markersize=3)
    modes.set_ylim(0, 1.02)
    tidy(modes, "Karhunen–Loève mode", "share of its variance sensed")
    defocus.plot(DEFOCUS_RAD, variances, "o-", color=COLOURS["lec"])
    defocus.axvline(now, color=COLOURS["centroid"], label="this bench")
    defocus.set_ylim(0)
    defocus.legend(frameon=False)
    tidy(defocus, "detector defocus (rad RMS)", "predicted error variance (rad²)")
    return sensing


def _draw_camera(aberration_m: Floats) -> Figure:
    picture = figure(12, 3)
    axes = picture.subplots()
    axes.bar(np.arange(len(aberration_m)) + 2, aberration_m * 1e9, color=COLOURS["lec"])
    tidy(axes, "Zernike (Noll), in the lenslets' axes", "nm RMS")
    return picture


def calibration_page(result: Calibrated, sensitivity: Sensitivity) -> Page:
    """All that was measured."""
    page, reference = Page("Sensor calibration").notes(result.findings.notes), result.sensor.reference
    assert reference
    page.section(
        "Data, model and residual",
        "The whole reference, and its middle, beside what the optics alone make of it. "
        "Light is on a square-root scale. The estimator learns the difference, and moves it with the spots.",
    ).picture(draw_spots(result), "spots")
    page.section("Parameters", "Errors are one sigma. A value without one was counted, chosen or derived.")
    page.table(
        ("name", "value", "error"),
        ((name, value, error and float(f"{error:.2g}")) for name, (value, error) in result.findings.measured.items()),
    )

    page.section("Each lenslet").picture(_draw_lenslets(reference), "lenslets")
    (shares, variances), best = sensitivity, sensitivity.best_defocus_rad
    now = abs(float(result.findings.measured["defocus_rad"].value))
    text = (
        "At the reference's flux and the prior's r0, "
        f"{int((shares > 0.5).sum())} of these {len(shares)} modes are more than half sensed. "
        f"The error would be least near {best} rad of defocus, "
        f"at {variances.min() / np.interp(now, DEFOCUS_RAD, variances):.0%} of today's."
    )
    page.section("What is sensed", text).picture(_draw_sensitivity(sensitivity, now), "sensitivity")
    if result.sensor.camera:
        page.section("The camera's own aberration", "lecao control cancels it by offsetting the loop.")
        page.picture(_draw_camera(result.sensor.camera.aberration_m), "camera")
    return page
