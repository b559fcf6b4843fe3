"""Benches and helpers that many tests share."""

import json
import os
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from lecao.hil.demo import DEMO_BENCH
from lecao.hil.services.processes import lecao_command
from lecao.sim import Scenario, Simulator
from lecao.sim.telescope import Telescope
from lecao.wfs import Bench

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("LECAO_DATA", ROOT.parent / "shared" / "data"))
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason=f"the outside data are not in {DATA}")
POSIX = os.name == "posix"
needs_posix = pytest.mark.skipif(not POSIX, reason="it uses signals, ipc or a POSIX shell")
GRANULATION = {"light.scene": "granulation", "light.photons": 2e7}
SCENE_SENSOR = {
    "source.kind": "unknown",
    "sh.pixel_m": 12.5e-6,
    "sh.detector_distance_m": 12.5e-3,
    "sh.focal_length_m": 11.04e-3,
    "sh.gain_e_per_adu": 2.0,
}


def bench(lenslets=6, changes=None):
    """The demo's optics, smaller."""
    size = {
        "sh.lenslets": lenslets,
        "pupil.diameter_m": lenslets * 300e-6,
        "dm.actuators": 2 * lenslets + 1,
        "modes": None,
    }
    return Bench.load(DEMO_BENCH).changed(size | (changes or {}))


def simulator(described, changes=None, independent=True):
    return Simulator(described, Scenario().changed({"atmosphere.independent": independent, **(changes or {})}))


def error_rad2(estimate, exposure, sim, wavelength_m=600e-9, tilt=True):
    """The variance of an estimate's error over the pupil."""
    weight = Telescope(sim.telescope.pupil, 48).transmission
    lit = weight > 0
    error = (estimate.opd_m(48) - sim.telescope.cell_means(exposure.opd_m, 48))[lit] * 2 * np.pi / wavelength_m
    free = np.column_stack([np.ones(lit.sum()), *([] if tilt else np.nonzero(lit))]) * np.sqrt(weight[lit])[:, None]
    return float(np.linalg.lstsq(free, error * np.sqrt(weight[lit]), rcond=None)[1][0] / weight.sum())


def mean_error(estimator, sim, exposures, **options):
    return np.mean([error_rad2(estimator.update(one.frame, one.camera), one, sim, **options) for one in exposures])


def lecao(*arguments, cwd=None, status=0):
    done = subprocess.run(lecao_command(*map(str, arguments)), capture_output=True, text=True, cwd=cwd, timeout=400)
    assert done.returncode == status, done.stderr
    return done


def lecao_json(*arguments, **options):
    return json.loads(lecao(*arguments, "--json", **options).stdout)


def wait_for(condition, timeout_s=120):
    """The first true value of `condition`; silence from a process that is still starting counts as false."""
    deadline = time.monotonic() + timeout_s
    while time.monotonic() < deadline:
        try:
            if value := condition():
                return value
        except TimeoutError:
            pass
        time.sleep(0.02)
    pytest.fail("the condition never held")


class DirectLink:
    """A mirror probe's link to a simulator and an estimator in this process."""

    in_flight = 0

    def __init__(self, sim, estimator):
        self.sim, self.estimator = sim, estimator

    def exchange(self, command_m):
        answered = self.sim.frame_number - 1
        self.frame = self.sim.step(command_m).frame
        estimate = self.estimator.update(self.frame)
        return answered, answered + 1, estimate.coefficients_m if estimate.valid else None

    def pixels(self):
        return self.frame


def with_reference(described, sim, folder, frames=8):
    """The bench with a reference from the simulator."""
    np.save(folder / "flat.npy", [sim.expose().frame for _ in range(frames)])
    return described.changed({"sh.reference": folder / "flat.npy"})
