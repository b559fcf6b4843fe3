"""The whole calibration of a sensor."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Numbers
from ..bench.description import Bench, Detector
from ..bench.detector import CameraSetup
from ..bench.lenslet_layout import Layout
from ..bench.raw_frames import cropped
from ..errors import InputError, UnusableFrame
from ..files.storage import StrPath
from ..model.lenslet_channels import FINE, LensletModel
from ..survey.noise import PixelMoments
from ..survey.origin import Origin
from ..survey.reference import find_grid
from ..survey.sensor import Sensor, uncalibrated, wrong_pitch
from .camera import CameraCalibration
from .candidates import Candidate, Candidates
from .detector import measure_response
from .findings import Findings
from .geometry import describe_grid, measure_pupil
from .holdout import TrialEstimator
from .optics_fit import DEFOCUS_RMS
from .scale import KnownWavefront, rescaled

_SERIES_FRAMES = 24
_TRIAL_FRAMES = 8
_NOTABLE_SCALE = 0.03
STEPS = 4
_NEARLY_WHOLE = 0.9
"""Of the light: such a spot does not lean."""


@dataclass(frozen=True, eq=False)
class Calibrated:
    """A measured sensor, with what its report shows."""

    sensor: Sensor
    findings: Findings
    layout: Layout
    data: Floats
    """The reference in electrons."""
    model: Floats
    """What the optics alone make of it."""
    flux: float


def calibrate_sensor(
    bench: Bench,
    reference: StrPath | None = None,
    darks: StrPath | None = None,
    flats: StrPath | None = None,
    frames: StrPath | None = None,
    camera: StrPath | None = None,
    advance: Callable[[], None] = lambda: None,
    known: KnownWavefront | None = None,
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
    datasheet = bench.changed(uncalibrated(bench))
    bench, findings = bench.changed({"calibration.sensor": None}), Findings()
    findings.values |= {
        f"sh.{key}": value for key, value in bench.sh.reading_of(reference, darks, flats, frames).items()
    }
    if bench.camera and camera:
        found = bench.camera.reading_of(camera, bench.camera.dark, bench.camera.flat)
        findings.values |= {f"camera.{key}": value for key, value in found.items()}
    bench = bench.changed(findings.values)
    if bench.camera and camera and frames:
        count, camera_count = len(bench.sh.frames_in(frames)), len(bench.camera.frames_in(camera))
        if count != camera_count:
            raise InputError(f"{frames} has {count} frames, but {camera} has {camera_count}")
    stack = PixelMoments.read(reference, bench.sh)
    others = (PixelMoments.read(source, bench.sh, lit=source is flats) if source else None for source in (darks, flats))
    response = measure_response(bench.sh, stack, next(others), next(others), findings)
    try:
        grid, pixels = find_grid(bench.changed({"sh.stray_light": None}), response, stack.mean, stack.count)
        grid = measure_pupil(bench, grid, pixels, findings)
    except UnusableFrame as problem:
        raise InputError(f"{reference} cannot serve as a reference: {problem}") from problem
    if pixels.saturated:
        findings.notes.append("The reference has saturated pixels, which bias the fit. Take it again with less light.")
    if warning := wrong_pitch(bench, grid):
        findings.notes.append(f"{warning[0].upper()}{warning[1:]}.")
    advance()
    series, candidates = _series(frames, bench.sh), Candidates(bench.changed(findings.values), response, grid, pixels)
    best, look, described = candidates.choose(stack.mean, series[:_TRIAL_FRAMES])
    advance()
    _describe_optics(best, findings)
    _describe_trials(best, described, candidates, findings)
    sensor = best.sensor
    if known:
        sensor = _with_known_scale(sensor, known, findings)
    else:
        _note_scale(bench, best, findings)
    if look.warning:
        findings.notes.append(f"On the reference itself, {look.warning}.")
    advance()
    if camera:
        sensor = _with_camera(sensor, replace(look.layout, bench=sensor.bench), series, camera, findings)
    advance()
    used = sensor.bench.changed({"sh.reference": reference, "sh.dark": darks, "sh.flat": flats})
    sensor = replace(sensor, origin=Origin.of(datasheet, used, findings.values))
    return Calibrated(sensor, findings, replace(look.layout, bench=sensor.bench), look.data, look.model, look.flux)


def _series(source: StrPath | None, table: Detector) -> list[Numbers]:
    frames = itertools.islice(table.frames_in(source).matching(), _SERIES_FRAMES) if source else []
    return [cropped(frame, table.crop_px, str(source)) for frame in frames]


def _describe_optics(best: Candidate, findings: Findings) -> None:
    bench, reference, errors, optics = best.sensor.bench, best.sensor.reference, best.trial.errors, best.trial.optics
    assert reference

    def root_error(name: str) -> float | None:
        square = max(0.0, getattr(optics, name))
        return (square + errors[name]) ** 0.5 - square**0.5 if name in errors else None

    known = {
        "sh.detector_distance_m": best.scale.error * best.scale.distance_m,
        "sh.fill": errors.get("fill"),
        "sh.blur_px": root_error("blur2_px"),
        "sh.bandwidth": root_error("bandwidth2"),
    }
    for key, value in best.changes.items():
        findings.set(key, value, known.get(key))
    layout = reference.own_layout(bench)
    findings.add("sampling_px", layout.sampling_px, errors.get("sampling_px"))
    findings.add("defocus_rad", layout.defocus * DEFOCUS_RMS, errors.get("defocus", 0) * DEFOCUS_RMS or None)
    if best.side_from:
        findings.add("defocus_sign_from", best.side_from)
    if best.side_from == "ambiguous":
        findings.notes.append(
            "The sign of the detector's defocus is ambiguous; "
            f"it is taken to be {'before' if layout.defocus > 0 else 'behind'} focus, "
            "which is nearer to the bench file. To settle it, give --frames of a rough wavefront, "
            "or stop down the beam so that some lenslets are partly lit."
        )
    whole = layout.shares > _NEARLY_WHOLE * layout.shares.max()
    describe_grid(reference, whole, findings)
    findings.add("static_aberration_rad", np.sqrt((reference.static[whole] ** 2).sum(axis=1).mean()))
    findings.add("misfit_rad2", reference.misfit)


def _describe_trials(best: Candidate, described: Candidate | None, candidates: Candidates, findings: Findings) -> None:
    """What the data that were not fitted say of the result, and of the bench as it was."""
    findings.add("spared_misfit_rad2", best.trial.misfit)
    findings.add("spared_misfit_before_rad2", candidates.spots.described.misfit)
    if described and np.isfinite(best.ratio):
        findings.add("prediction_ratio", best.ratio)
        findings.add("prediction_ratio_before", described.ratio)
    if best.trial is candidates.spots.described and (scale := candidates.likeliest).opposed:
        findings.notes.append(
            f"The spots' size would put the detector at {scale.by_size_m * 1e3:.2f} mm, and their defocus at "
            f"{scale.by_defocus_m * 1e3:.2f} mm. No one error explains both, so the optics stay as described. "
            "Check the wavelength and the focal length; --frames of a rough wavefront and --known would settle it."
        )
    elif best.trial is candidates.spots.described:
        findings.notes.append("No change of the optics explained the data clearly better, so they stay as described.")


def _note_scale(described: Bench, best: Candidate, findings: Findings) -> None:
    scale, before = best.scale, described.sh
    if abs(scale.distance_m / before.distance_m - 1) > _NOTABLE_SCALE:
        findings.notes.append(
            f"The spots' size and their defocus both put the detector near {scale.distance_m * 1e3:.2f} mm, "
            f"so wavefronts read {before.distance_m / scale.distance_m:.0%} of what the bench file made them."
        )
    if abs(scale.focal_length_m / before.focal_length_m - 1) > _NOTABLE_SCALE:
        findings.notes.append(
            f"The spots' defocus needs a focal length of {scale.focal_length_m * 1e3:.2f} mm in the model, "
            f"and not the described {before.focal_length_m * 1e3:.2f} mm."
        )
    if scale.error > _NOTABLE_SCALE:
        findings.notes.append(
            f"The scale of every wavefront is uncertain by {scale.error:.0%}: the spots' size puts the detector at "
            f"{scale.by_size_m * 1e3:.2f} mm, and their defocus at {scale.by_defocus_m * 1e3:.2f} mm. "
            "A frame of known tilt or defocus fixes it (--known)."
        )


def _with_known_scale(sensor: Sensor, known: KnownWavefront, findings: Findings) -> Sensor:
    estimator = TrialEstimator(replace(sensor, bench=sensor.bench.changed({"sh.scale_error": 0.0})))
    estimates = [estimator.update(frame) for frame in _series(known.frames, sensor.bench.sh)]
    changes = rescaled(sensor.bench.sh, sensor.bench.pupil.diameter_m, known, estimates)
    for key, value in changes.items():
        findings.set(key, value, value * changes["sh.scale_error"] if key == "sh.detector_distance_m" else None)
    findings.notes.append(f"The known wavefront fixes the scale to {changes['sh.scale_error']:.1%}.")
    return replace(sensor, bench=sensor.bench.changed(changes))


def _with_camera(sensor: Sensor, layout: Layout, series: list[Numbers], source: StrPath, findings: Findings) -> Sensor:
    table, estimator = sensor.bench.camera, TrialEstimator(sensor)
    assert table
    pairs = [(estimator.update(frame), image) for frame, image in zip(series, _series(source, table), strict=False)]
    pairs = [(estimate, image) for estimate, image in pairs if estimate.valid]
    if not pairs:
        raise InputError("the camera cannot be calibrated: none of the lenslets' frames gives a wavefront")
    estimates, images = zip(*pairs, strict=True)
    aberration = CameraCalibration(LensletModel(layout, FINE), table, estimates, images).measure(findings)
    bench = sensor.bench.changed(findings.values)
    assert bench.camera
    return replace(sensor, bench=bench, camera=CameraSetup(bench.camera, sensor.response, aberration))
