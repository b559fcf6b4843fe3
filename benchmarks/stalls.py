"""The slowest frames of a loop in trouble: a flux step, a blocked beam and a moved pupil, on the wall clock."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np
from common import bench_of, publish

from lecao.adapters.zeromq.runtime import Pacer, settle
from lecao.hil import Controller
from lecao.sim import Scenario, Simulator
from lecao.wfs import Estimator

RATE_HZ, TOO_SLOW = 500, 5
FRAME = {"sh.lenslets": 12, "dm.actuators": 21}
STORY = (
    ("calm", 2.0, {}),
    ("a tenth of the light", 2.0, {"light.photons": 1e3}),
    ("blocked beam", 0.5, {"light.photons": 0}),
    ("the beam is back", 2.0, {}),
    ("the pupil has moved", 8.0, {"truth.pupil.center_px": (106, 91)}),
)


def troubled_loop(hurry, folder):
    """For each part of the story: the seconds of each `update`, of a bare piece of work after it, and the residuals."""
    bench = bench_of(10, **FRAME)
    wide = Simulator(bench, Scenario().changed({"truth.pupil.diameter_m": 3.6e-3}))
    np.save(folder / "flat.npy", [wide.expose().frame for _ in range(8)])
    bench = bench.changed({"sh.reference": folder / "flat.npy"})
    simulators = [Simulator(bench, Scenario().changed(changes)) for _, _, changes in STORY]
    estimator, controller, command, number = Estimator(bench, threads=1), Controller(bench), None, 0
    estimator.prepare(mirror=True)
    estimator.update(simulators[0].step(controller.command_m).frame, mirror_m=controller.shape_m)
    settle()
    pacer, work, parts = Pacer(RATE_HZ), list(range(12000)), []
    for (_, duration_s, _), simulator in zip(STORY, simulators, strict=True):
        simulator.frame_number, rows = number, []
        simulator.command(controller.shape_m)
        for _ in range(int(duration_s * RATE_HZ)):
            pacer.wait()
            exposure, number = simulator.step(command), number + 1
            start = time.perf_counter()
            estimate = estimator.update(exposure.frame, mirror_m=controller.shape_m, hurry=hurry)
            middle = time.perf_counter()
            for _ in range(5):
                sum(work)
            rows.append((middle - start, time.perf_counter() - middle, exposure.residual_rad2))
            command = controller.update(estimate.coefficients_m if estimate.valid else None)
        parts.append(np.array(rows).T)
    return parts


def main():
    rows = []
    for hurry in (True, False):
        with tempfile.TemporaryDirectory() as os.environ["LECAO_CACHE"]:
            parts = troubled_loop(hurry, Path(os.environ["LECAO_CACHE"]))
        median, bare_median, _ = np.median(np.hstack(parts), axis=1)
        for (name, _, _), (update, bare, residual) in zip(STORY, parts, strict=True):
            rows.append(
                {
                    "slow work": "beside the frames" if hurry else "in their way",
                    "while": name,
                    "median, µs": float(np.median(update)) * 1e6,
                    "slowest / the run's median": update.max() / median,
                    f"over {TOO_SLOW}": int((update > TOO_SLOW * median).sum()),
                    "bare work, slowest": (bare.max() - bare_median) / median + 1,
                    f"bare, over {TOO_SLOW}": int((bare - bare_median > (TOO_SLOW - 1) * median).sum()),
                    "residual at its end, rad²": float(residual[-100:].mean()),
                }
            )
    publish("stalls", rows)


if __name__ == "__main__":
    main()
