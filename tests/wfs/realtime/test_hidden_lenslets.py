"""Predictions of hidden lenslets, beside dense linear algebra and beside the truth."""

import numpy as np
import pytest

from lecao.wfs import Estimator
from support import bench, simulator


def test_a_stencil_is_the_best_linear_prediction_from_the_neighbours():
    estimator, sim = Estimator(bench(8), "centroid"), simulator(bench(8))
    estimator.update(sim.step().frame)
    history = estimator._supervisor.history
    stencils, shifts = history.reconstructor.stencils(history.last.weighing), []
    for _ in range(400):
        estimator.update(sim.step().frame)
        shifts.append(history.fit.shifts.measured.copy())
    shifts, middle = np.array(shifts), len(stencils.hidden) // 2
    around = shifts[:, :, stencils.heard[stencils.neighbours[middle]]].swapaxes(1, 2).reshape(len(shifts), -1)
    wanted = shifts[:, :, stencils.hidden[middle]]
    heard = around[:, stencils.weights[middle].any(axis=0)]
    least = np.linalg.lstsq(heard, wanted, rcond=None)[1].sum() / (len(shifts) - heard.shape[1])
    assert ((around @ stencils.weights[middle].T - wanted) ** 2).sum(axis=1).mean() < 1.2 * least
    assert np.mean([stencils.misses(one) for one in shifts]) == pytest.approx(stencils.expected[0], rel=0.2)


def test_light_that_passes_the_gaps_is_in_each_lenslets_model():
    """Its interference with the spot's wings is what shows the phase at the lenslets' edges."""
    gaps = {"fill": 0.93, "gap_light": 1.0, "coherent": True}
    told = bench(6, {f"sh.{key}": value for key, value in gaps.items()})
    sim = simulator(told, {"atmosphere.r0_m": 6e-4})
    frames = [sim.step().frame for _ in range(4)]
    bright, dark = (
        np.mean([estimator.update(frame).misfit for frame in frames])
        for estimator in (Estimator(told), Estimator(told.changed({"sh.gap_light": 0.0})))
    )
    assert bright < 0.7 * dark
