"""Running one case of a study."""

import tempfile
from pathlib import Path

import numpy as np

from ...hil.control.controller import Controller
from ...hil.services.cameras import stored_frames
from ...hil.services.closed_loop import LoopLog, close_loop
from ...hil.services.tuning import best_integrator, mean_residual
from ...sim import Scenario, Simulator
from ...sim.dataset import described, write_dataset
from ...sim.telescope import Telescope
from ...wfs import Bench, Estimator
from ...wfs.arrays import Floats
from ...wfs.calibration.procedure import calibrate_sensor
from .description import Run

Metrics = dict[str, float]
_ESTIMATORS = {"centroid": ("centroid", "realtime"), "integrator": ("centroid", "realtime"), "lec": ("lec", "realtime")}
_INTEGRATOR_SETTLING, _PREDICTOR_SETTLING = 40, 150
_CALIBRATION_FRAMES = 8
_NOLL = 0.2944
"""Correcting N modes leaves this times N^(−√3/2)·(D/r0)^(5/3) rad² (Noll 1976)."""


def run_case(bench: Bench, scenario: Scenario, run: Run, method: str) -> Metrics:
    """The metrics of one case."""
    choice = _ESTIMATORS.get(method, ("lec", method))
    if run.recorded:
        return _recorded(Estimator(bench, *choice), run)
    simulator = Simulator(bench, scenario)
    told = described(bench, simulator)
    with tempfile.TemporaryDirectory(prefix="lecao-") as scratch:
        if run.calibrate:
            told = _calibrated(bench, scenario, run, Path(scratch))
        if not run.loop:
            return _open(simulator, Estimator(told, *choice), bench, run)
        settling = _PREDICTOR_SETTLING if run.gain is None else _INTEGRATOR_SETTLING
        frames = settling + run.frames
        if method == "integrator":
            gain, leak, log = best_integrator(told, simulator, frames, lambda log: mean_residual(log, settling))
            return _closed(log, settling) | {"gain": gain, "leak": leak}
        controller = Controller(told, run.gain, run.leak)
        log = close_loop(simulator, Estimator(told, *choice), controller, frames, run.use_camera)
        return _closed(log, settling) | {"diverged": float(controller.diverged)}


def _calibrated(bench: Bench, scenario: Scenario, run: Run, folder: Path) -> Bench:
    """From the files that a user would record, and with no sight of the truth."""
    quiet = scenario.changed({"seed": scenario.seed + 1_000_000, "atmosphere.independent": True})
    write_dataset(bench, quiet, folder, _CALIBRATION_FRAMES, 8, lambda: None)
    told = Bench.load(folder / "bench.toml")
    camera = folder / "camera.fits" if bench.camera and run.use_camera else None
    result = calibrate_sensor(
        told, folder / "reference.fits", folder / "darks.fits", frames=folder / "frames.fits", camera=camera
    )
    result.sensor.save(folder / "calibration.npz", result.findings.values)
    return told.changed({**result.findings.values, "calibration.sensor": folder / "calibration.npz"})


def _open(simulator: Simulator, estimator: Estimator, bench: Bench, run: Run) -> Metrics:
    """An invalid estimate counts as a flat one."""
    size = int(np.clip(12 * bench.lenslets_across, 48, simulator.telescope.size))
    coarse, radians = Telescope(simulator.telescope.pupil, size), 2 * np.pi / bench.sh.wavelength_m
    sums = np.zeros(5)
    for _ in range(run.frames):
        exposure = simulator.step()
        estimate = estimator.update(exposure.frame, exposure.camera if run.use_camera else None)
        true, fitted = (
            radians * simulator.telescope.cell_means(exposure.opd_m, size),
            radians * np.nan_to_num(estimate.opd_m(size)),
        )
        sums += [
            coarse.variance(true),
            coarse.variance(fitted),
            coarse.variance(fitted - true),
            estimate.valid,
            bool(estimate.warning),
        ]
    signal, seen, error, valid, flagged = (sums / run.frames).tolist()
    metrics = {
        "error_rad2": error,
        "input_rad2": signal,
        "response": (signal + seen - error) / (2 * signal + 1e-30),
        "valid": valid,
        "flagged": flagged,
    }
    if simulator.scenario.atmosphere.enabled:
        strength = (bench.pupil.diameter_m / simulator.r0_m) ** (5 / 3)
        metrics["equivalent_modes"] = (_NOLL * strength / error) ** (2 / np.sqrt(3))
    return metrics


def _closed(log: LoopLog, settling: int) -> Metrics:
    metrics = {name: float(np.mean(getattr(log, name)[settling:])) for name in ("residual_rad2", "strehl")}
    if log.last and log.last.camera is not None:
        metrics["camera_rad2"] = float(np.mean([log.simulator.camera_rad2(opd) for opd in log.maps_after(settling)]))
    return metrics


def _recorded(estimator: Estimator, run: Run) -> Metrics:
    """Means over the valid frames. Without a truth, their scatter and misfit are what can be compared."""
    rows: list[Floats] = []
    count = 0
    for frame, camera in stored_frames(str(run.recorded), estimator.bench.sh):
        estimate, count = estimator.update(frame, camera if run.use_camera else None), count + 1
        if estimate.valid:
            rows.append(
                np.array([np.nanstd(estimate.opd_m(48)) * 1e9, estimate.misfit, *estimate.zernikes_m()[:10] * 1e9])
            )
    if not rows:
        return {"valid": 0.0}
    names = ["rms_nm", "misfit", *(f"z{noll}_nm" for noll in range(2, 12))]
    scatter = float(np.sqrt(np.var(rows, axis=0)[2:].sum()))
    return dict(zip(names, np.mean(rows, axis=0).tolist(), strict=True)) | {
        "scatter_nm": scatter,
        "valid": len(rows) / count,
    }
