"""Each scheme's error over seeds, the two solvers, the null space, and growth with the number of frames."""

import tracemalloc

import numpy as np
from common import SMALL_FIELD, publish, seconds
from threadpoolctl import threadpool_limits

from lecao.offline.restoration.demos import NAMES, Conditions, compare, rms, simulate
from lecao.wfs import Constraints, null_space, restore


def solved(name, changes=None, **conditions):
    trial = simulate(name, Conditions(**conditions))
    elapsed, restoration = seconds(restore, trial.scheme.changed(changes or {}), trial.cubes)
    true, fitted = compare(trial, restoration)
    return rms(fitted - true, trial.weight) / rms(true, trial.weight), elapsed


def schemes():
    rows = []
    for name in NAMES:
        errors, times = zip(*(solved(name, seed=seed, last_zernike=0) for seed in range(3)), strict=True)
        rows.append(
            {
                "scheme": name,
                "error / input": float(np.mean(errors)),
                "worst of 3": max(errors),
                "s": float(np.median(times)),
            }
        )
    publish("schemes", rows)


def scenes():
    """A small field, where edges matter, and each kind of scene and seeing."""
    rows = []
    for name, frames in (("pd", 1), ("pds", 6), ("mfbd", 8)):
        rows.append({"scheme": name})
        kinds = {scene: {"scene": scene} for scene in ("granulation", "threads", "planet", "stars")}
        for label, conditions in (kinds | {"granulation, D/r0 = 8": {"rms_rad": 2.07}}).items():
            errors, times = zip(
                *(solved(name, seed=seed, frames=frames, **SMALL_FIELD, **conditions) for seed in range(3)), strict=True
            )
            rows[-1][label] = f"{np.mean(errors):.2f}, {np.median(times):.1f} s"
    publish("scenes", rows)


def solvers():
    variants = {
        "default": {},
        "quick": {"solver.effort": "quick"},
        "newton": {"solver.method": "newton"},
        "no stages": {"solver.stages": False},
        "the paper's γ_obj = 1e-4": {"solver.gamma_obj": 1e-4},
    }
    rows = []
    for label, changes in variants.items():
        rows.append({"solver": label})
        for name in ("pd", "pds"):
            errors, times = zip(*(solved(name, changes, seed=seed) for seed in range(3)), strict=True)
            rows[-1] |= {f"{name} error": float(np.mean(errors)), f"{name}, s": float(np.median(times))}
    publish("solvers", rows)


def growth():
    rows = []
    for frames in (20, 100):
        trial = simulate("pds", Conditions(frames=frames))
        elapsed, restoration = seconds(restore, trial.scheme, trial.cubes)
        tracemalloc.start()
        restore(trial.scheme.changed({"solver.steps": 2}), trial.cubes)
        rows.append(
            {
                "pairs of frames": frames,
                "ms for each": elapsed / frames * 1e3,
                "evaluations": restoration.evaluations,
                "MB for each": tracemalloc.get_traced_memory()[1] / frames / 1e6,
            }
        )
        tracemalloc.stop()
    publish("restoration-growth", rows)


def sparsity():
    rules = Constraints({(0, time, channel): 50 for time in range(200) for channel in range(2)}).equal(
        "channel", mode=range(2, 50)
    )
    matrix = rules.constant_difference("channel", mode=(0, 1)).sum_to_zero(("time", "channel"), mode=(0, 1)).matrix()[0]
    timed = {orthonormal: seconds(null_space, matrix, orthonormal) for orthonormal in (False, True)}
    publish(
        "null-space",
        [
            {"orthonormal": key, "s": elapsed, "non-zeros a row": basis.nnz / basis.shape[0]}
            for key, (elapsed, basis) in timed.items()
        ],
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in (sparsity, schemes, scenes, solvers, growth):
            part()
