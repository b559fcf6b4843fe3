"""What the fit gains on a user's own frames, and what holds it back, with no truth to compare with."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Floats, Numbers
from ..bench.lenslet_layout import Layout
from ..bench.raw_frames import mean_frame
from ..calibration.holdout import Predictions, TrialEstimator
from ..errors import InputError
from ..realtime.estimate import Estimate
from ..realtime.explanation import Explanation
from ..survey.sensor import Sensor
from ..terms.shift_tuning import COARSE_BELOW_PX
from .rivals import FEWEST_FOR_SCATTER, try_plain_centroids

_MUCH_BETTER, _BETTER, _WORSE = 0.6, 0.9, 1.1
_ZERO_RAD, _SHIFT_ERROR = 0.03, 0.04
"""The most that the self-tests may miss by: the reference's RMS, and the share of a shift by one pixel."""
_FAINT_E = 700
_SMOOTH = 0.1
"""Of the turbulence at pitch = r0. Less leaves a lenslet little shape to see."""


@dataclass(frozen=True, eq=False)
class Checked:
    """`data` and `model` are of the first valid frame, in electrons."""

    estimates: list[Estimate]
    predictions: Predictions
    layout: Layout
    data: Floats
    model: Floats
    summary: dict[str, Any]


def verdict(ratio: float, error: float, noise: dict[str, float] | None = None) -> str:
    """In words. A gain or a loss must stand two standard errors clear of none, and a gain must not cost `noise`."""
    noisier, surely = (
        (noise["ratio"] > _WORSE, noise["ratio"] - 2 * noise["ratio_error"] > 1) if noise else (False, False)
    )
    if (noisier and surely) or (ratio > _WORSE and ratio - 2 * error > 1):
        return "worse"
    if not np.isfinite(ratio):
        return "unknown"
    if ratio < _BETTER and ratio + 2 * error < 1 and not noisier:
        return "much better" if ratio < _MUCH_BETTER else "better"
    return "no gain"


def _explained(data: Floats, model: Floats) -> float:
    seen = np.isfinite(model)
    return float(max(0, 1 - np.var((data - model)[seen]) / np.var(data[seen])))


def _reference_frame(sensor: Sensor) -> Floats | None:
    sh, reference, response = sensor.bench.sh, sensor.reference, sensor.response
    if sh.reference and not sensor.bench.calibration.sensor:
        return mean_frame(sh.reference, sh)
    if reference is None or reference.image is None:
        return None
    offset = 0 if response.offset_adu is None else response.offset_adu
    return np.asarray(reference.image * response.sensitivity / (response.gain_e_per_adu or 1) + offset)


def _self_test(sensor: Sensor, effort: str, estimator: TrialEstimator, frame: Numbers) -> dict[str, Any]:
    """The reference must read zero, and a frame moved by one pixel must read that much more tilt."""
    bench, offset = sensor.bench, estimator.history.conditions.pixels.response.offset_adu
    assert offset is not None
    light, tilts_m = estimator.cropped(frame) - offset, []
    step = 2 if bench.sh.mosaic else 1  # a mosaic repeats only after two
    for moved in (light, np.pad(light[:, :-step], ((0, 0), (step, 0)), mode="edge")):
        estimator.reset()
        tilts_m.append(estimator.update(moved + offset).zernikes_m()[0])
    gain = float(tilts_m[1] - tilts_m[0]) / (step * bench.sh.pixel_m / bench.sh.distance_m * bench.pupil.diameter_m / 4)
    zero_m = None
    if (flat := _reference_frame(sensor)) is not None:
        zero_m = float(np.linalg.norm(TrialEstimator(sensor, effort=effort).update(flat).zernikes_m()[2:]))
    passed = abs(gain - 1) < _SHIFT_ERROR and (zero_m or 0) * 2 * np.pi / bench.sh.wavelength_m < _ZERO_RAD
    return {"passed": bool(passed), "reference_nm": zero_m and zero_m * 1e9, "shift_gain": gain}


def _error_bars(valid: list[Estimate], predictions: Predictions) -> dict[str, float | None]:
    """Real errors over reported ones. A wavefront that changes between frames adds to the scatter."""
    hidden = scatter = None
    if np.isfinite(predictions.ratio):
        hidden = float(np.sqrt(predictions.fit.mean() / predictions.expected.mean()))
    if len(valid) >= FEWEST_FOR_SCATTER:
        steps = np.diff([estimate.zernikes_m()[2:] for estimate in valid], axis=0)
        sigmas = np.mean([estimate.zernike_repeatability_m()[2:] for estimate in valid], axis=0)
        scatter = float(np.sqrt(np.mean((steps / sigmas) ** 2) / 2))
    return {"hidden_misses_over_sigma": hidden, "scatter_over_sigma": scatter}


def _limits(sensor: Sensor, layout: Layout, flux: float, turbulence: float, valid: list[Estimate]) -> list[str]:
    """What holds the gain back, the weightiest first."""
    sh, unknown = sensor.bench.sh, sensor.bench.source.kind == "unknown"
    cure = "calibration has not cured that" if sensor.bench.calibration.sensor else "run lecao calibrate with --frames"
    doubted = np.mean(["the model explains" in estimate.warning for estimate in valid]) > 0.5
    found = {
        f"The model leaves part of the spots unexplained; {cure}.": doubted and not unknown,
        "The source or its blur is unknown, which hides most of each lenslet's shape.": unknown,
        "The wavefront is smooth across each lenslet, so centroids miss little of it.": turbulence < _SMOOTH,
        f"A lenslet gets only {flux:.0f} electrons; shapes show from about 1000 on.": flux < _FAINT_E,
        f"A spot is {layout.sampling_px:.1f} pixels wide; its shape needs 2.": layout.sampling_px < COARSE_BELOW_PX,
        "The spots are blurred by more than half their width.": max(sh.blur_xy_px) > layout.sampling_px / 2,
        "The detector is in focus, where a spot hides the sign of its curvature.": layout.in_focus,
        "With no reference, tilt and the array's own errors pass for wavefront.": not sensor.reference,
    }
    return [limit for limit, applies in found.items() if applies]


def _scale(sensor: Sensor) -> dict[str, float | None]:
    sh = sensor.bench.sh
    return {
        "distance_m": sh.distance_m,
        "tilt_per_px_rad": sh.pixel_m / sh.distance_m,
        "error": sh.scale_error or None,
        "spot_scale": sh.spot_scale,
    }


def check_sensor(sensor: Sensor, frames: list[Numbers], effort: str) -> Checked | str:
    """Judge a sensor on raw frames; or, if none gives a wavefront, return the first one's reason."""
    if not frames:
        raise InputError("there are no frames to check")
    estimator = TrialEstimator(sensor, effort=effort)
    estimates, predictions = estimator.predict(frames)
    valid = [estimate for estimate in estimates if estimate.valid]
    if not valid:
        return estimates[0].reason
    first = frames[estimates.index(valid[0])]
    if reason := estimator.update(first).reason:
        return reason
    history = estimator.history
    rivals = try_plain_centroids(
        estimator, [frame for frame, one in zip(frames, estimates, strict=True) if one.valid], valid
    )
    predictions = replace(predictions, centroids=predictions.centroids * min(rivals.miss_ratio, 1))
    explanation, layout, ratio = Explanation(history), history.conditions.layout, predictions.ratio
    data, model = explanation.data, explanation.by_model()
    optics = _explained(data, explanation.by_optics()) if sensor.bench.source.kind == "point" else None
    limits = _limits(sensor, layout, history.flux, explanation.turbulence, valid)
    summary = {
        "verdict": verdict(ratio, predictions.ratio_error, rivals.noise),
        "ratio": ratio,
        "ratio_error": predictions.ratio_error,
        "plain_over_own_centroids": rivals.miss_ratio,
        "noise": rivals.noise,
        "frames": len(frames),
        "valid_frames": len(valid),
        "hidden_lenslets": len(predictions.fit),
        "explained": {"by_optics": optics, "by_model": _explained(data, model)},
        "trust": float(np.mean([estimate.trust for estimate in valid])),
        "error_bars": _error_bars(valid, predictions),
        "self_test": _self_test(sensor, effort, estimator, first),
        "scale": _scale(sensor),
        "limits": limits,
        "warnings": sorted({estimate.warning or estimate.reason for estimate in estimates} - {""}),
    }
    return Checked(estimates, predictions, layout, data, model, summary)
