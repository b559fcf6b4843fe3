"""Closed loops: the default beside two baselines on centroids, the best integrator and the same predictor."""

import numpy as np
from common import publish
from threadpoolctl import threadpool_limits

from lecao.hil import Controller
from lecao.hil.demo import DEMO_BENCH
from lecao.hil.services.closed_loop import close_loop
from lecao.hil.services.tuning import best_integrator, mean_residual
from lecao.sim import Scenario, Simulator
from lecao.wfs import Bench, Estimator

FRAMES, SETTLING = 400, 150
IN_FOCUS = {"sh.focal_length_m": 20e-3}
ONE_LAYER = {"atmosphere.layers": [{"direction_deg": 23}]}
SCENE = {
    "source.kind": "unknown",
    "sh.pixel_m": 12.5e-6,
    "sh.detector_distance_m": 12.5e-3,
    "sh.focal_length_m": 11.04e-3,
    "sh.gain_e_per_adu": 2.0,
}
CASES = {
    "the demo: out of focus, 25² actuators": ({}, {}),
    "out of focus, 11² actuators": ({"dm.actuators": 11}, {}),
    "in focus, 11² actuators": (IN_FOCUS | {"dm.actuators": 11}, {}),
    "in focus, 25² actuators": (IN_FOCUS, {}),
    "in focus, one layer at 0.1 pitch a frame": (IN_FOCUS, ONE_LAYER | {"atmosphere.wind_pitches_per_frame": 0.1}),
    "a tilt of 1 rad at 0.08 cycles a frame": (
        {},
        {"aberrations.vibrations": [{"rms_m": 95e-9, "cycles_per_frame": 0.08}]},
    ),
    "actuators 10% off, 10% hysteresis, 2% creep": (
        {},
        {"mirror": {"gain_scatter": 0.1, "hysteresis": 0.1, "creep": 0.02}},
    ),
    "granulation, 21² actuators, without tilt": (
        SCENE | {"dm.actuators": 21},
        {"light.scene": "granulation", "light.photons": 2e7},
    ),
}


def without_tilt(log, wavelength_m):
    """A loop on a scene holds it where it first saw it, which is not on the axis."""
    weight, maps = np.sqrt(log.simulator.telescope.transmission.ravel()), log.maps_after(SETTLING)
    planes = np.column_stack([weight, *(weight * axis.ravel() for axis in np.indices(maps[0].shape))])
    misses = np.linalg.lstsq(planes, (np.reshape(maps, (len(maps), -1)) * weight).T, rcond=None)[1]
    return float(misses.mean() / (weight @ weight) * (2 * np.pi / wavelength_m) ** 2)


def compare(name):
    changes, story = CASES[name]
    bench = Bench.load(DEMO_BENCH).changed(changes)
    simulator = Simulator(bench, Scenario().changed(story))

    def score(log):
        point = bench.source.kind == "point"
        return mean_residual(log, SETTLING) if point else without_tilt(log, bench.sh.wavelength_m)

    def predicted(method):
        simulator.restart()
        return score(close_loop(simulator, Estimator(bench, method), Controller(bench), FRAMES))

    gain, _, log = best_integrator(bench, simulator, FRAMES, score)
    integrator, centroids, default = score(log), predicted("centroid"), predicted("lec")
    return {
        "bench": name,
        "centroids, integrator": integrator,
        "its gain": gain,
        "centroids, predictor": centroids,
        "default": default,
        "default / integrator": default / integrator,
    }


if __name__ == "__main__":
    with threadpool_limits(1):
        publish("loops", [compare(name) for name in CASES])
