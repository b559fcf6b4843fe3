"""Imperfect simulated sensors, known only by their datasheets: the true gain beside what `lecao check` finds."""

import tempfile
from pathlib import Path

import numpy as np
from common import bench_of, publish
from threadpoolctl import threadpool_limits

from lecao.sim import Scenario, Simulator
from lecao.sim.telescope import Telescope
from lecao.wfs import Estimator
from lecao.wfs.calibration.procedure import calibrate_sensor
from lecao.wfs.checking.check import check_sensor
from lecao.wfs.coordinates import midpoints, square_points
from lecao.wfs.model.bases import zernikes
from lecao.wfs.survey.sensor import Sensor

IN_FOCUS = {"sh.detector_distance_m": None, "sh.focal_length_m": 18.75e-3}
LASER = {"coherent": True}
LAB = {
    "truth.sh": LASER | {"blur_px": 0.5, "fill": 15 / 16, "gap_light": 1.0},
    "aberrations.figure_rms_m": 25e-9,
    "light.falloff": 0.7,
    "light.ghost": 0.03,
}
SENSORS = {
    "ideal laser": ({}, {"truth.sh": LASER}),
    "ideal laser, in focus": (IN_FOCUS, {"truth.sh": LASER}),
    "lab: gaps, blur, ghost, figure errors": ({}, LAB),
    "the same, in focus": (IN_FOCUS, LAB),
    "halo, stripes, excess noise": (
        {},
        {"truth.sh.stray_light": 0.4, "detector.stripes_e": 15, "detector.excess_noise": 1.4},
    ),
    "crowded laser spots": (IN_FOCUS | {"sh.focal_length_m": 28e-3}, {"truth.sh": LASER}),
    "elongated at 35°": (IN_FOCUS, {"truth.sh": {"blur_px": 0.6, "elongation_px": 1.8, "elongation_deg": 35}}),
    "half-pixel spots": (IN_FOCUS | {"sh.pixel_m": 37.5e-6, "sh.focal_length_m": 9.4e-3}, {}),
    "wrong side of focus": ({}, {"truth.sh.focal_length_m": 23.1e-3}),
}
FRAMES, SIZE = 8, 60


def judge(bench, simulator, exposures):
    """The fit's error variance over the centroids', its errors over its error bars, and the check's ratio."""
    weight = Telescope(simulator.telescope.pupil, SIZE).transmission
    lit, variances = weight > 0, {}
    truth = np.array([simulator.telescope.cell_means(one.opd_m, SIZE)[lit] for one in exposures])
    for method in ("centroid", "lec"):
        estimator = Estimator(bench, method, "converged")
        estimates = [estimator.update(one.frame) for one in exposures]
        errors = np.array([one.opd_m(SIZE)[lit] for one in estimates]) - truth
        variances[method] = np.mean([np.cov(error, aweights=weight[lit], ddof=0) for error in errors])
    root = np.sqrt(weight[lit])
    shapes = zernikes(22, square_points(midpoints(SIZE))[lit.ravel()], first=1) * root
    misses = np.linalg.lstsq(shapes.T, (errors * root).T, rcond=None)[0].T[:, 3:]
    sigmas = np.sqrt(np.mean((misses / [one.zernike_sigma_m()[2:] for one in estimates]) ** 2))
    found = check_sensor(Sensor.of(bench), [one.frame for one in exposures], "converged").summary["ratio"]
    return float(variances["lec"] / variances["centroid"]), float(sigmas), found


def measure(name, folder):
    changes, flaws = SENSORS[name]
    bench = bench_of(10, **changes, **{"sh.lenslets": 12, "prior": None})
    simulator = Simulator(bench, Scenario().changed({"atmosphere.independent": True, **flaws}))
    np.save(folder / "flat.npy", [simulator.expose().frame for _ in range(16)])
    np.save(folder / "others.npy", [simulator.step().frame for _ in range(FRAMES)])
    described = bench.changed({"sh.reference": folder / "flat.npy"})
    result = calibrate_sensor(described, frames=folder / "others.npy")
    result.sensor.save(folder / "calibration.npz", result.findings.values)
    calibrated = described.changed({"calibration.sensor": folder / "calibration.npz"})
    exposures, row = [simulator.step() for _ in range(FRAMES)], {"sensor": name}
    for stage, one in (("described", described), ("calibrated", calibrated)):
        row |= zip((stage, f"{stage}: sigmas", f"{stage}: check"), judge(one, simulator, exposures), strict=True)
    return row


if __name__ == "__main__":
    with threadpool_limits(1), tempfile.TemporaryDirectory() as scratch:
        publish("flawed", [measure(name, Path(scratch)) for name in SENSORS])
