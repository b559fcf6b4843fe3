"""The record of a simulated loop, and a loop run inside one process."""

import time
from dataclasses import dataclass, field

import numpy as np

from ...adapters.zeromq.following import KnownMirror, Shown
from ...adapters.zeromq.runtime import percentiles_us
from ...sim import Exposure, Simulator
from ...wfs import Estimator
from ...wfs.arrays import Floats
from ...wfs.files.storage import StrPath, write_archive
from ..control.controller import Controller

SETTLING_FRAMES = 100
LOG_KIND = "loop"
_LONGEST_LOG = 1_000_000
_MAP_EVERY = 10


@dataclass
class LoopLog:
    """The truth of a simulated loop, frame by frame."""

    simulator: Simulator
    residual_rad2: list[float] = field(default_factory=list)
    strehl: list[float] = field(default_factory=list)
    latency_s: list[float] = field(default_factory=list)
    """From a frame's sending to its command's arrival."""
    estimate_s: list[float] = field(default_factory=list)
    recent_opd_m: list[Floats] = field(default_factory=list)
    last: Exposure | None = None
    missed_deadlines: int = 0

    def add(self, exposure: Exposure) -> None:
        """Note one frame's residual."""
        self.last = exposure
        if len(self.residual_rad2) < _LONGEST_LOG:
            self.residual_rad2.append(exposure.residual_rad2)
            self.strehl.append(self.simulator.strehl(exposure))
            if len(self.strehl) % _MAP_EVERY == 0:
                self.recent_opd_m = [*self.recent_opd_m[-19:], exposure.opd_m]

    def maps_after(self, settling: int) -> list[Floats]:
        """Those of the kept wavefronts [y, x] that came after the first frames; at least the last one."""
        assert self.last
        count = len(self.strehl) // _MAP_EVERY - settling // _MAP_EVERY
        return self.recent_opd_m[-count:] if count > 0 else [self.last.opd_m]

    def timed(self, latency_s: float, estimate_s: float) -> None:
        """Note how long one frame took."""
        if len(self.latency_s) < _LONGEST_LOG:
            self.latency_s.append(latency_s)
            self.estimate_s.append(estimate_s)

    def summary(self) -> dict[str, object]:
        """Means after the loop has settled."""
        settled = slice(min(SETTLING_FRAMES, len(self.strehl) // 2), None)
        return {
            "frames": len(self.strehl),
            "residual_rad2": float(np.mean(self.residual_rad2[settled] or [np.nan])),
            "strehl": float(np.mean(self.strehl[settled] or [np.nan])),
            "latency_us": percentiles_us(self.latency_s[settled]),
            "estimate_us": percentiles_us(self.estimate_s[settled]),
            "missed_deadlines": self.missed_deadlines,
        }

    def save(self, path: StrPath) -> None:
        """Write its series and its last frame as an archive."""
        series = {
            name: getattr(self, name) for name in ("residual_rad2", "strehl", "latency_s", "estimate_s", "recent_opd_m")
        }
        last = {"frame": self.last.frame, "opd_m": self.last.opd_m} if self.last else {}
        write_archive(path, LOG_KIND, {**series, **last, "weight": self.simulator.telescope.transmission})


def close_loop(
    simulator: Simulator,
    estimator: Estimator,
    controller: Controller,
    frames: int,
    use_camera: bool = True,
) -> LoopLog:
    """The same steps as three processes in lock-step take, and so the same residuals."""
    log, command, mirror = LoopLog(simulator), None, KnownMirror(estimator.bench, estimator.method)
    estimator.reset()
    for number in range(frames):
        exposure, start = simulator.step(command), time.perf_counter()
        shown = Shown(controller.shape_seen_by(number), controller.predicting, controller.mirror.identity)
        estimate = estimator.update(exposure.frame, exposure.camera if use_camera else None, mirror.usable(shown))
        estimated = time.perf_counter()
        modes = estimate.coefficients_m.astype(np.float32) if estimate.valid else None
        command = controller.update(modes, estimate.reason, number).astype(np.float32)
        log.add(exposure)
        log.timed(time.perf_counter() - start, estimated - start)
    return log
