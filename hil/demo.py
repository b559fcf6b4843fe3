"""Open loop, the best centroid integrator and the default loop, on the same turbulence."""

import threading
import time
from collections.abc import Callable
from functools import partial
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
from .control.controller import Controller
from .services.closed_loop import LOG_KIND, SETTLING_FRAMES, LoopLog, close_loop
from .services.processes import Crew, endpoint_arguments, lecao_command
from .services.tuning import best_integrator, mean_residual
from .view.server import serve_view

DEMO_BENCH = Path(__file__).with_name("demo_bench.toml")
METHODS = ("centroid", "lec")
_TRIAL_FRAMES, _TRIAL_SETTLING = 110, 40
_USUAL_TRIALS = 7
_LIVE_RATE_HZ = 60
Run = dict[str, Floats]
Law = tuple[float, float] | None
"""An integrator's gain and leak, or the default controller."""


def best_law(bench: Bench, scenario: Scenario, advance: Callable[[], None] = lambda: None) -> tuple[float, float]:
    """The centroid integrator's gain and leak, from short trials."""
    score = partial(mean_residual, settling=_TRIAL_SETTLING)
    return best_integrator(bench, Simulator(bench, scenario), _TRIAL_FRAMES, score, advance)[:2]


def start_loop(crew: Crew, bench: Path, method: str, law: Law, simulate: list[str]) -> None:
    """The three processes, as a user would start them."""
    ends = crew.endpoints
    crew.start(
        "sensor",
        lecao_command(
            "serve",
            str(bench),
            "--method",
            method,
            *endpoint_arguments(ends, "frames", "modes", "commands", "control", "sensor"),
        ),
    )
    options = ["--gain", str(law[0]), "--leak", str(law[1])] if law else []
    crew.start(
        "controller",
        lecao_command(
            "control", str(bench), *options, *endpoint_arguments(ends, "frames", "modes", "commands", "control")
        ),
    )
    crew.start(
        "simulator",
        lecao_command(
            "simulate", str(bench), "--publish", *simulate, *endpoint_arguments(ends, "frames", "commands", "truth")
        ),
    )


def run_in_processes(
    bench: Bench, scenario: Scenario, method: str, law: Law, frames: int, reached: Callable[[int], None]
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
        start_loop(crew, crew.folder / "bench.toml", method, law, arguments)
        truth, simulator = Subscriber(network, crew.endpoints.truth, Kind.TRUTH), crew.children["simulator"]
        while simulator.process.poll() != 0:
            if message := truth.receive(0):
                reached(message.frame + 1)
            for child in crew.children.values():
                if child is not simulator or child.process.poll():  # it may end well at any moment
                    child.check()
            time.sleep(0.1)
        reached(frames)
        return read_archive(crew.folder / "loop.npz", LOG_KIND)


def _open_loop(bench: Bench, scenario: Scenario, frames: int, folder: Path) -> Run:
    log = LoopLog(Simulator(bench, scenario))
    for _ in range(frames):
        log.add(log.simulator.step())
    log.save(folder / "open.npz")
    return read_archive(folder / "open.npz", LOG_KIND)


def _in_focus(bench: Bench, scenario: Scenario, frames: int, advance: Callable[[], None]) -> dict[str, Floats]:
    """Each method's residuals [frame], with lenslets that focus on the detector."""
    focused = bench.changed({"sh.focal_length_m": bench.sh.distance_m})
    controllers = Controller(focused, *best_law(focused, scenario, advance)), Controller(focused)
    residuals = {}
    for method, controller in zip(METHODS, controllers, strict=True):
        log = close_loop(Simulator(focused, scenario), Estimator(focused, method), controller, frames)
        residuals[method] = np.array(log.residual_rad2)
        advance()
    return residuals


def compare(bench: Bench, scenario: Scenario, frames: int, progress: Progress) -> tuple[dict[str, Any], dict[str, Run]]:
    """The figures, and each run's record. Those of the loops have the residuals of the same bench in focus too."""
    with progress.task("Tuning the centroids' integrator", _USUAL_TRIALS) as task:
        law = best_law(bench, scenario, task.advance)
    with Crew() as scratch:
        runs = {"open": _open_loop(bench, scenario, frames, scratch.folder)}
    for method, own_law in zip(METHODS, (law, None), strict=True):
        with progress.task(f"Closing the loop over ZeroMQ: {method}", frames) as task:
            runs[method] = run_in_processes(bench, scenario, method, own_law, frames, task.reach)
    with progress.task("The same with the detector in focus", _USUAL_TRIALS + len(METHODS)) as task:
        for method, residuals in _in_focus(bench, scenario, frames, task.advance).items():
            runs[method]["in_focus_rad2"] = residuals
    settled = slice(min(SETTLING_FRAMES, frames // 2), None)
    figures: dict[str, Any] = {
        name: {method: float(run[name][settled].mean()) for method, run in runs.items() if name in run}
        for name in ("residual_rad2", "strehl", "in_focus_rad2")
    }
    for name in ("latency", "estimate"):
        figures[f"{name}_us"] = {method: percentiles_us(runs[method][f"{name}_s"][settled]) for method in METHODS}
    default = Controller(bench)
    figures["law"] = {"centroid": "integrator", "lec": "predictor"}
    figures["gain"] = {"centroid": law[0], "lec": float(default.gains[0])}
    figures["leak"] = {"centroid": law[1], "lec": default.leak}
    return figures | {"frames": frames, "delay_frames": scenario.mirror.delay_frames}, runs


def show_live(bench: Bench, scenario: Scenario, port: int, stop: threading.Event, ready: Callable[[str], None]) -> None:
    """Run the loop and its live view until `stop` is set. `ready` gets the view's address."""
    with Crew() as crew, Network() as network:
        bench.save(crew.folder / "bench.toml")
        scenario.save(crew.folder / "scenario.toml")
        simulate = ["--scenario", str(crew.folder / "scenario.toml"), "--rate-hz", str(_LIVE_RATE_HZ)]
        start_loop(crew, crew.folder / "bench.toml", "lec", None, simulate)
        serve_view(bench, network, crew.endpoints, port, stop, ready, crew.check)
