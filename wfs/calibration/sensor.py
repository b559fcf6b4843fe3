"""The whole calibration of a sensor."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..bench import Bench
from ..detector import Pixels
from ..errors import InputError, UnusableFrame
from ..estimator import TrialEstimator
from ..grids import Array
from ..images import Frames
from ..layout import Layout
from ..lenslet_model import EFFORTS, WHOLE_SPOTS, LensletModel
from ..pupil_terms import CameraSetup
from ..reference import Reference, clear_image, find_grid, static_modes
from ..sensor import Sensor
from ..spot_fit import SpotFit, SpotProblem
from ..spot_search import fit_lattice, paste
from ..storage import StrPath
from .camera import CameraCalibration
from .detector import Stack, measure_response
from .findings import Findings, Measured
from .geometry import describe_grid, measure_pupil
from .spot_model import SpotModel, defocus_from_edges

_SERIES_FRAMES = 24
STEPS = 4


@dataclass(frozen=True, eq=False)
class Calibrated:
    sensor: Sensor
    findings: Findings
    layout: Layout
    data: Array
    """The reference in electrons."""
    model: Array
    flux: float


def calibrate(
    bench: Bench,
    reference: StrPath | None = None,
    darks: StrPath | None = None,
    flats: StrPath | None = None,
    frames: StrPath | None = None,
    camera: StrPath | None = None,
    advance: Callable[[], None] = lambda: None,
) -> Calibrated:
    """Files that are not given are the bench's own.

    `frames` is a series of aberrated frames, and `camera` its camera's.
    """
    reference, darks, flats = reference or bench.sh.reference, darks or bench.sh.dark, flats or bench.sh.flat
    if reference is None:
        raise InputError("calibration needs frames of a flat wavefront: give --reference, or sh.reference in the bench")
    if camera and not (frames and bench.camera):
        raise InputError(
            "the camera's frames need a [camera] table, and the lenslets' frames taken with them (--frames)"
        )
    if camera and frames and len(Frames(camera)) != len(Frames(frames)):
        raise InputError(f"{frames} has {len(Frames(frames))} frames, but {camera} has {len(Frames(camera))}")
    bench, findings, stack = bench.changed({"calibration.sensor": None}), Findings(), Stack.read(reference)
    response = measure_response(
        bench.sh, stack, Stack.read(darks) if darks else None, Stack.read(flats) if flats else None, findings
    )
    try:
        pixels = clear_image(bench.changed({"sh.stray_light": None}), response, stack.mean)
        grid = measure_pupil(bench, find_grid(bench, pixels), pixels, findings)
    except UnusableFrame as problem:
        raise InputError(f"{reference} cannot serve as a reference: {problem}") from problem
    if pixels.unsaturated is not None:
        findings.notes.append("The reference has saturated pixels, which bias the fit. Take it again with less light.")
    advance()
    shared = SpotModel(bench.changed(findings.values), grid, pixels)
    defocus = shared.measure(findings)
    advance()

    def with_sign(sign: float) -> tuple[Sensor, LensletModel, SpotFit]:
        own = bench.changed(findings.values | shared.with_sign(sign))
        measured, model, fit = _fit_lenslets(own, grid, pixels)
        return Sensor(own, response, measured, None), model, fit

    series = list(itertools.islice(Frames(frames).matching(), _SERIES_FRAMES)) if frames else []
    sign = _defocus_sign(bench, grid, defocus, series, lambda sign: with_sign(sign)[0], findings)
    sensor, model, fit = with_sign(sign)
    assert sensor.reference
    findings.set("sh.focal_length_m", sensor.bench.sh.focal_length_m)
    findings.measured["defocus_rad"] = Measured(
        sign * abs(float(findings.measured["defocus_rad"].value)), findings.measured["defocus_rad"].error
    )
    whole = model.layout.shares > 0.9 * model.layout.shares.max()
    describe_grid(sensor.reference, whole, findings)
    findings.add("static_aberration_rad", np.sqrt((sensor.reference.static[whole] ** 2).sum(axis=1).mean()))
    findings.add("misfit_rad2", fit.misfit)
    if not sensor.reference.explained:
        findings.notes.append(
            "The model does not explain these spots well enough to trust, so the estimator will use centroids."
        )
    advance()
    layout = sensor.reference.layout(sensor.bench, sensor.reference.centre_px, sensor.reference.overfilled)
    if camera:
        sensor = _with_camera(sensor, layout, series, camera, findings)
    advance()
    image = paste(fit.model, fit.window_centres_px, pixels.shape, np.nan)
    return Calibrated(sensor, findings, layout, pixels.image, image, float(np.median(fit.data.sum(axis=(1, 2))[whole])))


def _fit_lenslets(bench: Bench, grid: Reference, pixels: Pixels) -> tuple[Reference, LensletModel, SpotFit]:
    """Twice, since the lattice of the fitted axes is truer than that of the centroids."""
    for again in (True, False):
        model = LensletModel(grid.own_layout(bench), WHOLE_SPOTS)
        fit = SpotProblem(model, pixels.image, pixels.noise_e, grid.spots_px).solve(static_modes(model))
        measured = grid.with_fit(model, fit)
        if again:
            grid = replace(grid, lattice=fit_lattice(grid.indices, measured.axes_px, model.layout.shares**4 + 1e-9))
    return measured, model, fit


def _defocus_sign(
    bench: Bench,
    grid: Reference,
    defocus: float,
    series: list[Array],
    sensor_for: Callable[[float], Sensor],
    findings: Findings,
) -> float:
    """Negative is behind focus. A whole lenslet's spot is the same on both sides."""
    if defocus == 0:
        return -1.0
    leaning, error = defocus_from_edges(grid.own_layout(bench.changed(findings.values)), grid.spots_px)
    if abs(leaning) > max(4 * error, 0.3 * defocus):
        findings.add("defocus_sign_from", "partly lit lenslets")
        return float(np.sign(leaning))
    if series:
        # With the wrong sign every even mode is reversed, and neighbouring lenslets disagree at their edges.
        strains = {sign: TrialEstimator(sensor_for(sign)).strain(series[:4]) for sign in (-1.0, 1.0)}
        if max(strains.values()) > 1.25 * min(strains.values()):
            findings.add("defocus_sign_from", "the aberrated frames")
            return min(strains, key=lambda sign: strains[sign])
    misses = {
        sign: abs(np.log(sensor_for(sign).bench.sh.focal_length_m / bench.sh.focal_length_m)) for sign in (-1.0, 1.0)
    }
    sign = min(misses, key=lambda sign: misses[sign])
    findings.add("defocus_sign_from", "ambiguous")
    findings.notes.append(
        "The sign of the detector's defocus is ambiguous; "
        f"it is taken to be {'before' if sign > 0 else 'behind'} focus, "
        "which puts the focal length nearer to the described one. "
        "To settle it, give --frames of a rough wavefront, or stop down the beam so that some lenslets are partly lit."
    )
    return sign


def _with_camera(sensor: Sensor, layout: Layout, series: list[Array], source: StrPath, findings: Findings) -> Sensor:
    table, estimator = sensor.bench.camera, TrialEstimator(sensor)
    assert table
    pairs = [(estimator.update(frame), image) for frame, image in zip(series, Frames(source).matching(), strict=False)]
    pairs = [(estimate, image) for estimate, image in pairs if estimate.valid]
    if not pairs:
        raise InputError("the camera cannot be calibrated: none of the lenslets' frames gives a wavefront")
    estimates, images = zip(*pairs, strict=True)
    aberration = CameraCalibration(LensletModel(layout, EFFORTS["converged"]), table, estimates, images).measure(
        findings
    )
    bench = sensor.bench.changed(findings.values)
    assert bench.camera
    return replace(sensor, bench=bench, camera=CameraSetup(bench.camera, sensor.response, aberration))
