"""The grid and the pupil, from a reference frame."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from ..bench import Bench
from ..detector import Pixels
from ..grids import Array
from ..pupil_search import Illumination
from ..reference import Reference
from ..spot_search import cut_out
from .findings import Findings

_SAME_PUPIL = 0.15
"""A reference whose light is wider or narrower than described by more than this shows another pupil."""


def fit_pupil(reference: Reference, pixels: Pixels) -> tuple[Array, Array, float]:
    """(x, y, diameter) in pixels and the obscuration, their errors, and how badly an annulus fits the light."""
    lattice = reference.lattice
    reach = np.linalg.norm(reference.spots_px - reference.spots_px.mean(axis=0), axis=1).max() + lattice.pitch_px
    indices = lattice.within(reference.spots_px.mean(axis=0), reach)
    windows, centres = cut_out(pixels.image, lattice.positions_px(indices), lattice.box_px)
    on_frame = np.abs(centres - lattice.positions_px(indices)).max(axis=1) < 0.2 * lattice.pitch_px
    flux = windows.sum(axis=(1, 2)) * on_frame
    light = Illumination(lattice, indices[flux > 0.06 * flux.max()], flux[flux > 0.06 * flux.max()])
    diameter = 2 * np.sqrt(light.coverage.sum() * abs(np.linalg.det(lattice.vectors_px)) / np.pi)

    def misses(values: Array) -> Array:
        return light.coverage - light.expected(values[:2], *values[2:])

    bounds = [-np.inf, -np.inf, lattice.pitch_px, 0], [np.inf, np.inf, np.inf, 0.85]
    options = {"bounds": bounds, "x_scale": [1, 1, 1, 1 / diameter], "loss": "soft_l1", "f_scale": 0.1}
    fits = [
        optimize.least_squares(misses, [*light.middle_px, diameter / np.sqrt(1 - hole**2), hole], **options)
        for hole in (0.02, 0.25, 0.5)
    ]
    best = min(fits, key=lambda fit: fit.cost)
    scatter = np.sqrt(np.mean(best.fun[light.coverage > 0] ** 2))
    errors = scatter * np.sqrt(np.diag(np.linalg.pinv(best.jac.T @ best.jac)))
    # A hole that takes less light than the lenslets differ by is no evidence of one.
    if np.pi * (best.x[3] * best.x[2] / lattice.pitch_px) ** 2 / 4 < max(0.15, 6 * scatter):
        best.x[3] = 0.0
    return best.x, errors, float(scatter)


def measure_pupil(bench: Bench, reference: Reference, pixels: Pixels, findings: Findings) -> Reference:
    (x, y, diameter, obscuration), errors, scatter = fit_pupil(reference, pixels)
    pixel_m, described = bench.sh.pixel_m, bench.pupil
    other_pupil = abs(diameter * pixel_m / described.diameter_m - 1) > _SAME_PUPIL or scatter > 0.2
    if other_pupil or (reference.overfilled and described.center_px and not reference.shows_pupil()):
        findings.notes.append(
            f"The reference's light, {diameter * pixel_m * 1e3:.2f} mm across, "
            "does not show the described pupil's edge, so the pupil is kept as described."
        )
        return reference
    findings.add("pupil_x_px", x, errors[0])
    findings.add("pupil_y_px", y, errors[1])
    findings.set("pupil.diameter_m", diameter * pixel_m, errors[2] * pixel_m)
    if obscuration or described.obscuration * diameter < reference.lattice.pitch_px:
        findings.set("pupil.obscuration", obscuration or described.obscuration, errors[3] if obscuration else None)
    else:
        findings.notes.append("The reference has no central shadow, so the obscuration is kept as described.")
    if described.center_px:
        findings.values["pupil.center_px"] = (float(x), float(y))
    return replace(reference, centre_px=np.array([x, y]), overfilled=False)


def describe_grid(reference: Reference, whole: Array, findings: Findings) -> None:
    lattice = reference.lattice
    distortion = float(np.sqrt(((reference.axes_px - lattice.positions_px(reference.indices))[whole] ** 2).mean()))
    error_px = distortion / np.sqrt(whole.sum()) / (reference.indices[whole].std(axis=0).mean() + 1e-9)
    findings.add("grid", "hexagonal" if lattice.hexagonal else "square")
    findings.add("lenslets", len(reference.indices))
    findings.add("pitch_px", lattice.pitch_px, error_px)
    findings.add("rotation_deg", lattice.rotation_deg, np.degrees(error_px / lattice.pitch_px))
    findings.add("distortion_px", distortion)
    findings.add("illumination_scatter", reference.flux[whole].std() / reference.flux[whole].mean())
