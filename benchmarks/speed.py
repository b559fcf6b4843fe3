"""Time and memory beside pyRTC: efforts, loops, lab cameras, kernels, other channels, start-up and scale.

Usage: speed.py [PART ...]
"""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from dataclasses import replace

import baselines
import numpy as np
from common import DATA, bench_of, in_step, interleaved, publish, seconds
from real_frames import WITHOUT_REFERENCE
from threadpoolctl import threadpool_limits

from lecao import offline
from lecao.hil import Controller
from lecao.offline import batch
from lecao.sim import Scenario, Simulator
from lecao.wfs import Bench, Estimator, Frames
from lecao.wfs.bench.detector import Pixels
from lecao.wfs.bench.lenslet_layout import grid_shape
from lecao.wfs.compiled.simd import aligned
from lecao.wfs.compiled.team import ALONE
from lecao.wfs.model.lenslet_channels import EFFORTS, LensletModel
from lecao.wfs.model.prior import WavefrontPrior
from lecao.wfs.survey.conditions import Conditions, nominal_layout
from lecao.wfs.survey.flat_frame import drawn_flat
from lecao.wfs.terms.point import PointTables
from lecao.wfs.terms.spot_finder import FlatSpots


def exposures(bench, count=12, **changes):
    simulator = Simulator(bench, Scenario().changed({"atmosphere.independent": True, **changes}))
    return [simulator.step() for _ in range(count)]


PATHS = {"centroid": ("centroid",), **{effort: ("lec", effort) for effort in EFFORTS}}
TARGETS = {"centroid": 1.5, "fast": 2.5, "realtime": 6, "converged": 40, 10: 4, 40: 2, "lab": 3}


def beside(times, name):
    return {
        "µs": times[name, None] * 1e6,
        "pyRTC, µs": times["pyRTC"] * 1e6,
        "× pyRTC": times[name, None] / times["pyRTC"],
        "on one thread": times[name, 1] / times["pyRTC"],
    }


def efforts():
    bench, rows = bench_of(10), []
    frames, peer = [one.frame for one in exposures(bench, 24)], baselines.pyrtc_slopes(10, 16)
    for name, path in PATHS.items():
        updates = {(name, threads): Estimator(bench, *path, threads=threads).update for threads in (None, 1)}
        updates["pyRTC"] = baselines.with_product(peer, 10)
        times = interleaved(updates, frames * 3, 10 if name == "converged" else 150)
        rows.append({"path": name, **beside(times, name), "target": TARGETS[name]})
    publish("efforts", rows)


def loop_on(bench, threads):
    estimator, controller = Estimator(bench, threads=threads), Controller(bench, threads=threads)
    return lambda frame: controller.update(estimator.update(frame, mirror_m=controller.shape_m).coefficients_m)


def loops():
    """A loop is the same whenever it gets the same frames, so those of one closed loop can be played to others."""
    rows = []
    for across, actuators, modes, count, burst in ((10, 21, 300, 4000, 50), (40, 41, 1000, 400, 10)):
        bench = bench_of(across, **{"dm.actuators": actuators, "modes.count": modes})
        simulator, loop, command, frames, residuals = Simulator(bench), loop_on(bench, None), None, [], []
        for _ in range(count):
            exposure = simulator.step(command)
            command = loop(exposure.frame)
            frames.append(exposure.frame), residuals.append(exposure.residual_rad2)
        updates = {("loop", threads): loop_on(bench, threads) for threads in (None, 1)}
        updates["pyRTC"] = baselines.with_product(baselines.pyrtc_slopes(across, 16), across, modes)
        row = {"lenslets": f"{across}²", "actuators": f"{actuators}²", "modes": modes}
        row |= beside(in_step(updates, frames, burst, 150), "loop")
        rows.append(row | {"target": TARGETS[across], "residual, rad²": float(np.mean(residuals[150:]))})
    publish("loop-times", rows)


def lab_cameras():
    """pyRTC gets the square grid of boxes around the pupil, since it has no other, and as many modes."""
    if not DATA.is_dir():
        return
    hexagonal, dense = Bench.load(DATA / "lab-hex/bench.toml"), "sensors/dense.png"
    # That frame was stored from 0 to 1, and its files are brought back to counts together.
    counts = {
        name: np.round(Frames(DATA / f"lab-hex/{name}.mat").mean() * 4000).astype(np.uint16)
        for name in ("img", "sh_flat", "sh_flat_bg")
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in counts.items():
            np.save(f"{folder}/{name}.npy", frame)
        files = {"sh.reference": f"{folder}/sh_flat.npy", "sh.dark": f"{folder}/sh_flat_bg.npy"}
        cases = {
            "lab-hex": (hexagonal.changed(files), counts["img"]),
            dense: (
                offline.init_bench(DATA / dense, **WITHOUT_REFERENCE[dense], flat=False).bench,
                Frames(DATA / dense).mean().astype(np.uint16),
            ),
        }
        for name, (bench, frame) in cases.items():
            estimators = {threads: Estimator(bench, effort="fast", threads=threads) for threads in (None, 1)}
            estimate, _ = (estimator.update(frame) for estimator in estimators.values())
            layout, across = estimators[1]._supervisor.history.conditions.layout, int(np.ceil(bench.lenslets_across))
            pitch = bench.sh.pitch_px
            corner = np.round(layout.centre_px - across * pitch / 2).clip(0).astype(int).tolist()
            slopes = baselines.pyrtc_slopes(across, int(pitch), float(np.median(frame)), pitch, corner)
            updates = {("fast", threads): estimator.update for threads, estimator in estimators.items()}
            updates["pyRTC"] = baselines.with_product(slopes, across, estimators[1].mode_count)
            row = {
                "frame": name,
                "pixels": "{1} × {0}".format(*frame.shape),
                "lenslets": int((layout.shares > 0).sum()),
            }
            row |= beside(interleaved(updates, [frame] * 30, 20), "fast")
            rows.append(row | {"target": TARGETS["lab"], "trust": estimate.trust})
    publish("lab-cameras", rows)


def stored_frames():
    rows, batch.PATIENCE_S = [], 0.0
    for name, changes, copies in (("incoherent", {}, 100), ("a laser", {"sh.coherent": True}, 8)):
        bench = bench_of(10, **changes)
        frames, row = [one.frame for one in exposures(bench, 24)], {"light": name}
        for threads in (1, None):
            estimator = batch.BatchEstimator(bench, threads)
            list(estimator.update_each(frames * 2))
            elapsed = seconds(list, estimator.update_each(frames * copies))[0]
            row[f"frames a second, {'one thread' if threads else 'all'}"] = 24 * copies / elapsed
        rows.append(row)
    publish("stored-frames", rows)


def kernels():
    """One value and gradient of the metric for 10 × 10 lenslets, on one thread."""
    rows = []
    for window in (6, 8, 12, 16, 24, 32):
        bench = bench_of(
            10, **{"sh.pixel_m": 300e-6 / 32, "sh.detector_distance_m": 9.375e-3, "sh.focal_length_m": 8.57e-3}
        )
        fidelity = replace(
            EFFORTS["realtime"], window_widths=window / 2, samples=max(6, window // 2), binned_width_px=np.inf
        )
        model = LensletModel(nominal_layout(bench, None, grid_shape(bench)), fidelity)
        shape, layout = grid_shape(bench), model.layout
        conditions = Conditions(layout, Pixels.holding(np.zeros(shape), 1.0), layout.axes_px, 1.0)
        flat = FlatSpots(conditions, drawn_flat(layout, shape))
        term = PointTables(WavefrontPrior(model, 1.0), 1.0, flat).term(ALONE)
        term.load(flat.finder, flat.flux)
        term.take_pixels()
        state, gradient = aligned((2, model.basis.count * model.padded_count))
        times = interleaved({"it": lambda _, term=term, a=state, b=gradient: term.evaluate(a, b)}, range(50), 20)
        rows.append(
            {"window": model.window, "pupil samples": model.channels.amplitude.shape[1], "µs": times["it"] * 1e6}
        )
    publish("kernels", rows)


def traced(bench, effort, frame):
    """An estimator that has seen a frame, and the bytes that it holds."""
    tracemalloc.start()
    estimator = Estimator(bench, effort=effort)
    estimator.update(frame)
    memory = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return estimator, memory


def scale():
    """Each size takes turns with the smallest, so that the two meet the same machine."""
    rows, small = [], bench_of(10)
    few = [one.frame for one in exposures(small, 24)]
    for across in (10, 20, 40, 80):
        bench = bench_of(across)
        frames, lenslets = (
            [one.frame for one in exposures(bench, 4)],
            len(nominal_layout(bench, None, grid_shape(bench))),
        )
        for effort in EFFORTS:
            set_up = seconds(Estimator, bench, "lec", effort)[0]
            (large, memory), (base, base_memory) = traced(bench, effort, frames[0]), traced(small, effort, few[0])
            rounds = [
                (interleaved({0: large.update}, frames, 2)[0], interleaved({0: base.update}, few, 2)[0])
                for _ in range(2 if effort == "converged" else 12)
            ]
            each, base_each = np.median(rounds, axis=0) / [lenslets, len(base._supervisor.history.conditions.layout)]
            growth = memory / lenslets / (base_memory / len(base._supervisor.history.conditions.layout))
            row = {"across": across, "effort": effort, "µs a lenslet": each * 1e6, "× at 10": each / base_each}
            rows.append(row | {"kB a lenslet": memory / 1e3 / lenslets, "× at 10 ": growth, "set-up, s": set_up})
    publish("scale", rows)


def channels():
    rows, camera = (
        [],
        {
            "camera": {
                "wavelength_m": 850e-9,
                "pixels_per_lambda_over_d": 2,
                "defocus_m": 1e-7,
                "bias_adu": 100,
                "gain_e_per_adu": 1,
                "read_noise_e": 1,
            }
        },
    )
    bench = bench_of(10, **camera, **{"prior.r0_m": 2e-3, "modes.petals": 4})
    alone, joint = Estimator(bench), Estimator(bench)
    pairs = exposures(bench, **{"aberrations.petal_rms_m": 50e-9})
    times = interleaved(
        {"base": lambda one: alone.update(one.frame), "it": lambda one: joint.update(one.frame, one.camera)}, pairs, 40
    )
    rows.append(
        {
            "realtime with": "a 64² camera",
            "µs": times["it"] * 1e6,
            "beside": "no camera",
            "ratio": times["it"] / times["base"],
        }
    )
    optics = {
        "sh.pixel_m": 12.5e-6,
        "sh.detector_distance_m": 12.5e-3,
        "sh.focal_length_m": 11.04e-3,
        "sh.gain_e_per_adu": 2.0,
    }
    bench = bench_of(10, **optics, **{"source.kind": "unknown"})
    frames = [
        one.frame
        for one in exposures(
            bench, **{"light.scene": "granulation", "light.photons": 2e7, "atmosphere.independent": False}
        )
    ]
    times = interleaved(
        {"base": baselines.pyrtc_correlation(frames[0], 10, 24), "it": Estimator(bench).update}, frames, 20
    )
    rows.append(
        {
            "realtime with": "an unknown scene, 24² pixels",
            "µs": times["it"] * 1e6,
            "beside": "pyRTC's correlation, ±4 pixels",
            "ratio": times["it"] / times["base"],
        }
    )
    publish("channels", rows)


def start_up():
    program = (
        "import sys; from lecao.wfs import *; import numpy; "
        "assert Estimator(Bench.load(sys.argv[1])).update(numpy.load(sys.argv[2])).valid"
    )
    with tempfile.TemporaryDirectory() as folder:
        bench_of(10).save(f"{folder}/bench.toml")
        np.save(f"{folder}/frame.npy", exposures(bench_of(10), 1)[0].frame)
        times = []
        for _ in range(6):
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, "-P", "-c", program, f"{folder}/bench.toml", f"{folder}/frame.npy"], check=True
            )
            times.append(time.perf_counter() - start)
    publish("start-up", [{"from a new process to its first estimate, s": float(np.median(times[1:]))}])


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in (efforts, loops, lab_cameras, stored_frames, kernels, channels, start_up, scale):
            if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                part()
