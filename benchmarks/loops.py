"""Closed loops, each at its best gain and leak: the demo, its less favourable variants, and granulation."""

import numpy as np
from common import publish
from threadpoolctl import threadpool_limits

from lecao.hil import Controller
from lecao.hil.demo import DEMO_BENCH, METHODS, best_settings
from lecao.hil.services.closed_loop import SETTLING_FRAMES, close_loop
from lecao.sim import Scenario, Simulator
from lecao.wfs import Bench, Estimator

IN_FOCUS = {"sh.focal_length_m": 20e-3}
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
    "granulation, 21² actuators, without tilt": (
        SCENE | {"dm.actuators": 21},
        {"light.scene": "granulation", "light.photons": 2e7},
    ),
}


def without_tilt(simulator, maps, wavelength_m):
    """A loop on a scene holds it where it first saw it, which is not on the axis."""
    weight = np.sqrt(simulator.telescope.transmission.ravel())
    planes = np.column_stack([weight, *(weight * axis.ravel() for axis in np.indices(maps[0].shape))])
    misses = np.linalg.lstsq(planes, (np.reshape(maps, (len(maps), -1)) * weight).T, rcond=None)[1]
    return float(misses.mean() / (weight @ weight) * (2 * np.pi / wavelength_m) ** 2)


def residual(bench, scenario, method, gain, leak):
    simulator = Simulator(bench, scenario)
    log = close_loop(
        simulator, Estimator(bench, method), Controller(bench, gain, leak), 400 if bench.source.kind == "point" else 150
    )
    if bench.source.kind == "point":
        return float(np.mean(log.residual_rad2[SETTLING_FRAMES:]))
    return without_tilt(simulator, log.recent_opd_m[SETTLING_FRAMES // 10 :], bench.sh.wavelength_m)


if __name__ == "__main__":
    rows = []
    with threadpool_limits(1):
        for name, (changes, story) in CASES.items():
            bench, scenario, row = Bench.load(DEMO_BENCH).changed(changes), Scenario().changed(story), {"bench": name}
            for method in METHODS:
                choices = (
                    [(gain, 0.01) for gain in (0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)]
                    if story
                    else [best_settings(bench, scenario, method)]
                )
                row[f"{method}, rad²"], (row[f"{method} gain"], _) = min(
                    (residual(bench, scenario, method, *choice), choice) for choice in choices
                )
            rows.append(row | {"ratio": row["lec, rad²"] / row["centroid, rad²"]})
    publish("loops", rows)
