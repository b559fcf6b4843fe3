"""What the benchmarks share: data, timing and the place for results."""

import json
import os
import platform
import time
from pathlib import Path

import numpy as np

from lecao.hil.demo import DEMO_BENCH
from lecao.wfs import Bench
from lecao.wfs.compiled.simd import LANES
from lecao.wfs.compiled.team import usable_cores

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
DATA = Path(os.environ.get("LECAO_DATA", ROOT.parent / "shared" / "data"))
SMALL_FIELD = {"field_widths": 48, "last_zernike": 0, "granule_widths": 6, "photons": 2e4}
"""Conditions of the schemes' demos: 96² pixels, and turbulence of every order."""


def bench_of(lenslets, **changes):
    """The demo's sensor with 16 pixels a lenslet, at any size, publishing the default modes."""
    size = {"sh.lenslets": lenslets, "pupil.diameter_m": lenslets * 300e-6, "sh.pixel_m": 300e-6 / 16}
    optics = {"sh.detector_distance_m": 18.75e-3, "sh.focal_length_m": 15.77e-3, "modes": None, "dm": None}
    return Bench.load(DEMO_BENCH).changed({**size, **optics, **changes})


def seconds(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def interleaved(functions, inputs, rounds):
    """Median seconds of each function. They take turns in short bursts, so all meet the same machine."""
    times = {name: [] for name in functions}
    for _ in range(rounds + 1):
        for name, function in functions.items():
            times[name] += [seconds(function, item)[0] for item in inputs]
    return {name: float(np.median(values[len(inputs) :])) for name, values in times.items()}


def in_step(functions, inputs, burst, skipped):
    """The same for functions with a memory, which see each input once and in order. The first are `skipped`."""
    times = {name: [] for name in functions}
    for first in range(0, len(inputs), burst):
        for item in inputs[first : first + burst]:
            item.max()  # so that none pays for bringing it from main memory
        for name, function in functions.items():
            times[name] += [seconds(function, item)[0] for item in inputs[first : first + burst]]
    return {name: float(np.median(values[skipped:])) for name, values in times.items()}


def machine():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    name = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.processor())
    return f"{name}, {usable_cores()} cores, {LANES} lanes, Python {platform.python_version()}"


def publish(name, rows):
    """Print rows as a Markdown table, and keep them as JSON."""
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.json").write_text(json.dumps({"machine": machine(), "rows": rows}, indent=1))
    columns = list(dict.fromkeys(key for row in rows for key in row))
    print(f"\n## {name} ({machine()})\n")
    for cells in [columns, ["---"] * len(columns)] + [[_cell(row.get(key, "")) for key in columns] for row in rows]:
        print("| " + " | ".join(cells) + " |", flush=True)


def _cell(value):
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)
