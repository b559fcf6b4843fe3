"""Open loop, centroids and the full fit on the same turbulence, each loop at its best gain."""

import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..adapters import Kind, Network, Subscriber
from ..adapters.zeromq.runtime import percentiles_us
from ..report.progress import Progress
from ..sim import Scenario, Simulator
from ..wfs import Bench, Estimator
from ..wfs.arrays import Floats
from ..wfs.files.storage import read_archive
from ..wfs.model.mirror_matrices import MirrorModel
from .control.controller import Controller
from .services.closed_loop import LOG_KIND, SETTLING_FRAMES, LoopLog, close_loop
from .services.processes import Crew, endpoint_arguments, lecao_command
from .view.server import serve_view

DEMO_BENCH = Path(__file__).with_name("demo_bench.toml")
METHODS = ("centroid", "lec")
_GAINS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
_LEAKS = (0.002, 0.01, 0.03)
_TRIAL_FRAMES = 110
_LIVE_RATE_HZ = 60
Run = dict[str, Floats]


def best_settings(
    bench: Bench, scenario: Scenario, method: str, advance: Callable[[], None] = lambda: None
) -> tuple[float, float]:
    """The gain and leak with the least residual in short trials: downhill in gain, then in leak."""
    estimator, mirror, simulator = Estimator(bench, method), MirrorModel.of(bench), Simulator(bench, scenario)
    tried: dict[tuple[float, float], float] = {}

    def residual(settings: tuple[float, float]) -> float:
        if settings not in tried:
            simulator.restart()
            log = close_loop(simulator, estimator, Controller(bench, *settings, mirror), _TRIAL_FRAMES)
            tried[settings] = float(np.mean(log.residual_rad2[SETTLING_FRAMES:]))
            advance()
        return tried[settings]

    def descend(options: list[tuple[float, float]], at: int) -> tuple[float, float]:
        while (
            better := min(range(max(at - 1, 0), min(at + 2, len(options))), key=lambda i: residual(options[i]))
        ) != at:
            at = better
        return options[at]

    gain, _ = descend([(gain, _LEAKS[1]) for gain in _GAINS], 5)
    return descend([(gain, leak) for leak in _LEAKS], 1)


def start_loop(crew: Crew, bench: Path, method: str, gain: float, leak: float, simulate: list[str]) -> None:
    """The three processes, as a user would start them."""
    ends = crew.endpoints
    crew.start(
        "sensor",
        lecao_command("serve", str(bench), "--method", method, *endpoint_arguments(ends, "frames", "modes", "sensor")),
    )
    law = ["--gain", str(gain), "--leak", str(leak)]
    crew.start(
        "controller",
        lecao_command("control", str(bench), *law, *endpoint_arguments(ends, "frames", "modes", "commands", "control")),
    )
    crew.start(
        "simulator",
        lecao_command(
            "simulate", str(bench), "--publish", *simulate, *endpoint_arguments(ends, "frames", "commands", "truth")
        ),
    )


def run_in_processes(
    bench: Bench, scenario: Scenario, method: str, gain: float, leak: float, frames: int, reached: Callable[[int], None]
) -> Run:
    """One run of the demo's loop, with the simulator, the sensor and the controller as processes."""
    with Crew() as crew, Network() as network:
        bench.save(crew.folder / "bench.toml")
        scenario.save(crew.folder / "scenario.toml")
        arguments = [
            "--scenario",
            str(crew.folder / "scenario.toml"),
            "--count",
            str(frames),
            "--out",
            str(crew.folder),
        ]
        start_loop(crew, crew.folder / "bench.toml", method, gain, leak, arguments)
        truth, simulator = Subscriber(network, crew.endpoints.truth, Kind.TRUTH), crew.children["simulator"]
        while simulator.process.poll() != 0:
            if message := truth.receive(0):
                reached(message.frame + 1)
            if simulator.process.poll() != 0:
                crew.check()
            time.sleep(0.1)
        reached(frames)
        return read_archive(crew.folder / "loop.npz", LOG_KIND)


def _open_loop(bench: Bench, scenario: Scenario, frames: int, folder: Path) -> Run:
    log = LoopLog(Simulator(bench, scenario))
    for _ in range(frames):
        log.add(log.simulator.step())
    log.save(folder / "open.npz")
    return read_archive(folder / "open.npz", LOG_KIND)


def compare(bench: Bench, scenario: Scenario, frames: int, progress: Progress) -> tuple[dict[str, Any], dict[str, Run]]:
    """The figures, and each run's record."""
    settings, runs = {}, {}
    for method in METHODS:
        with progress.task(f"Tuning the {method} loop", 6) as task:
            settings[method] = best_settings(bench, scenario, method, task.advance)
    with Crew() as scratch:
        runs["open"] = _open_loop(bench, scenario, frames, scratch.folder)
    for method in METHODS:
        with progress.task(f"Closing it over ZeroMQ: {method}", frames) as task:
            runs[method] = run_in_processes(bench, scenario, method, *settings[method], frames, task.reach)
    settled = slice(min(SETTLING_FRAMES, frames // 2), None)
    figures: dict[str, Any] = {
        name: {method: float(run[name][settled].mean()) for method, run in runs.items()}
        for name in ("residual_rad2", "strehl")
    }
    for name in ("latency", "estimate"):
        figures[f"{name}_us"] = {method: percentiles_us(runs[method][f"{name}_s"][settled]) for method in METHODS}
    figures["gain"], figures["leak"] = ({method: pair[part] for method, pair in settings.items()} for part in (0, 1))
    return figures | {"frames": frames, "delay_frames": scenario.mirror.delay_frames}, runs


def show_live(bench: Bench, scenario: Scenario, port: int, stop: threading.Event, ready: Callable[[str], None]) -> None:
    """Run the loop and its live view until `stop` is set. `ready` gets the view's address."""
    with Crew() as crew, Network() as network:
        bench.save(crew.folder / "bench.toml")
        scenario.save(crew.folder / "scenario.toml")
        simulate = ["--scenario", str(crew.folder / "scenario.toml"), "--rate-hz", str(_LIVE_RATE_HZ)]
        start_loop(crew, crew.folder / "bench.toml", "lec", 0.5, 0.01, simulate)
        serve_view(bench, network, crew.endpoints, port, stop, ready, crew.check)
