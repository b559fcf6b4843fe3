"""Time and memory on simulated benches: kernels, scale, the camera, unknown scenes and start-up."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from dataclasses import replace

import baselines
import numpy as np
from common import bench_of, interleaved, publish, seconds
from threadpoolctl import threadpool_limits

from lecao.sim import Scenario, Simulator
from lecao.wfs import Estimator
from lecao.wfs.bench.detector import Pixels
from lecao.wfs.bench.lenslet_layout import grid_shape
from lecao.wfs.compiled.simd import aligned
from lecao.wfs.model.lenslet_channels import EFFORTS, LensletModel
from lecao.wfs.model.prior import WavefrontPrior
from lecao.wfs.survey.conditions import Conditions, nominal_layout
from lecao.wfs.survey.flat_frame import drawn_flat
from lecao.wfs.terms.point import PointTerm
from lecao.wfs.terms.spot_finder import FlatSpots


def exposures(bench, count=12, **changes):
    simulator = Simulator(bench, Scenario().changed({"atmosphere.independent": True, **changes}))
    return [simulator.step() for _ in range(count)]


def efforts():
    bench = bench_of(10)
    updates = {effort: Estimator(bench, effort=effort).update for effort in ("fast", "realtime")}
    updates["pyRTC centroids and 300 modes"] = baselines.with_product(baselines.pyrtc_slopes(10, 16), 10)
    rows = []
    for label, independent in (("independent", True), ("consecutive", False)):
        times = interleaved(
            updates, [one.frame for one in exposures(bench, 24, **{"atmosphere.independent": independent})], 40
        )
        rows += [
            {"frames": label, "what": name, "µs": value * 1e6, "× pyRTC": value / min(times.values())}
            for name, value in times.items()
        ]
    publish("efforts", rows)


def kernels():
    """Counts only the multiplications and additions of the matrix products, but times the whole gradient."""
    square = np.ones((768, 768), np.float32)
    sgemm = 2 * 768**3 / min(seconds(np.matmul, square, square)[0] for _ in range(40))
    rows = []
    for window in (6, 8, 10, 12, 14, 16, 20, 24, 28, 32):
        bench = bench_of(
            10, **{"sh.pixel_m": 300e-6 / 32, "sh.detector_distance_m": 9.375e-3, "sh.focal_length_m": 8.57e-3}
        )
        fidelity = replace(EFFORTS["realtime"], window_widths=window / 2, samples=max(6, window // 2))
        model = LensletModel(nominal_layout(bench, None, grid_shape(bench)), fidelity)
        shape, layout = grid_shape(bench), model.layout
        conditions = Conditions(layout, Pixels.holding(np.zeros(shape), 1.0), layout.axes_px, 1.0)
        flat = FlatSpots(conditions, drawn_flat(layout, shape))
        term = PointTerm(WavefrontPrior(model, 1.0), 1.0, flat)
        term.load(flat.finder, flat.flux)
        imager, (state, gradient) = term._imager, aligned((2, model.basis.count * model.padded_count))
        n, w = imager.pupil_side, imager.field_side
        uses = [
            (imager.to_field, n + w),
            (imager.from_field, n + w),
            *((matrix, w) for matrix in imager[1:5]),
            *((matrix, 1) for matrix in term._expansion[:2]),
        ]
        flops = (
            2
            * model.padded_count
            * sum(4 * int((matrix.spans[:, 2] - matrix.spans[:, 1]).sum()) * columns for matrix, columns in uses)
        )
        elapsed = interleaved(
            {"gradient": lambda _, term=term, a=state, b=gradient: term.evaluate(a, b)}, range(50), 6
        )["gradient"]
        rows.append(
            {
                "window": model.window,
                "pupil samples": n,
                "µs": elapsed * 1e6,
                "GFLOP/s": flops / elapsed / 1e9,
                "share of sgemm": flops / elapsed / sgemm,
            }
        )
    publish("kernels", rows)


def scale():
    rows = []
    for across in (5, 10, 20, 40):
        bench = bench_of(across)
        frames = [one.frame for one in exposures(bench, 4)]
        with tempfile.TemporaryDirectory() as cache:
            os.environ["LECAO_CACHE"] = cache
            cold = seconds(Estimator, bench)[0]
            cached = seconds(Estimator, bench)[0]
            tracemalloc.start()
            estimator = Estimator(bench)
            estimator.update(frames[0])
            memory = tracemalloc.get_traced_memory()[0]
            tracemalloc.stop()
            updates = {"realtime": estimator.update, "fast": Estimator(bench, effort="fast").update}
            times = interleaved(updates, frames, 30) | interleaved(
                {"converged": Estimator(bench, effort="converged").update}, frames, 1
            )
            del os.environ["LECAO_CACHE"]
        lenslets = len(nominal_layout(bench, None, grid_shape(bench)))
        rows.append(
            {
                "across": across,
                "lenslets": lenslets,
                **{f"{name}, µs a lenslet": value * 1e6 / lenslets for name, value in times.items()},
            }
        )
        rows[-1] |= {"kB a lenslet": memory / 1e3 / lenslets, "set-up, s": cold, "cached, s": cached}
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
        for part in (efforts, kernels, channels, start_up, scale):
            if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                part()
