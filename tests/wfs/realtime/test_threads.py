"""The same results on any number of threads and any width of vector, and frames that wait for nothing."""

import itertools
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

from lecao.hil import Controller
from lecao.offline import batch
from lecao.wfs import Estimator, InputError, ModeSet
from lecao.wfs.compiled import team
from lecao.wfs.model import factor
from lecao.wfs.realtime import slow_work
from support import bench, error_rad2, simulator, wait_for, with_reference

several_cores = pytest.mark.skipif(team.usable_cores() < 2, reason="there is only one core")


@several_cores
def test_threads_do_not_change_a_loop_even_when_estimators_compete_for_them():
    described = bench(10, {"dm.actuators": 11})

    def commands(threads):
        sim, controller, command = simulator(described, independent=False), Controller(described), None
        estimator = Estimator(described, threads=threads)
        for _ in range(100):
            estimate = estimator.update(sim.step(command).frame, mirror_m=controller.shape_m)
            command = controller.update(estimate.coefficients_m)
        return command, estimator._supervisor.history.reconstructor.team.members

    alone, members = commands(1)
    assert members == 1 and alone.any()
    with ThreadPoolExecutor(2) as pool:
        for command, members in pool.map(commands, (2, 64)):
            assert 1 < members <= team.usable_cores()
            np.testing.assert_array_equal(command, alone)
    assert "lecao worker" in [thread.name for thread in threading.enumerate()]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system has no affinity")
def test_the_affinity_limits_the_threads(monkeypatch):
    cores = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, {min(cores)})
        assert team.team_of(8).members == team.spare_cores() == 1
    finally:
        os.sched_setaffinity(0, cores)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert team.spare_cores() == 1 and team.team_of(8).members == min(8, len(cores))
    with pytest.raises(InputError, match="threads"):
        Estimator(bench(4), threads=0)


@several_cores
def test_frames_side_by_side_give_what_they_give_in_turn(monkeypatch):
    described, fitted_beside = bench(6, {"sh.lenslets": 8}), []
    still, moved = (simulator(described, changes) for changes in ({}, {"truth.pupil.center_px": (70, 56)}))
    frames = [sim.step().frame for sim in [still] * 22 + [moved] * 22]
    frames[9], frames[12] = 0 * frames[9], frames[12][:50]
    beside = batch.BatchEstimator._beside
    monkeypatch.setattr(batch, "PATIENCE_S", 0.0)
    monkeypatch.setattr(batch.BatchEstimator, "_beside", lambda *pair: fitted_beside.append(1) or beside(*pair))
    serial, parallel = (list(batch.BatchEstimator(described, threads).update_each(frames)) for threads in (1, 2))
    assert (
        len(fitted_beside) > 30 and isinstance(parallel.pop(12), InputError) and isinstance(serial.pop(12), InputError)
    )
    assert [one.valid for one in parallel] == [at != 9 for at in range(43)]
    np.testing.assert_array_equal(*([one.coefficients_m for one in run] for run in (serial, parallel)))


@pytest.mark.parametrize(("method", "following"), [("lec", True), ("lec", False), ("centroid", True)])
def test_in_a_hurry_no_frame_surveys_or_factors_and_the_loop_recovers(tmp_path, monkeypatch, method, following):
    described = bench(6, {"sh.lenslets": 8})
    described = with_reference(described, simulator(described, {"truth.pupil.diameter_m": 2.4e-3}), tmp_path)
    estimator, controller = Estimator(described, method), Controller(described, None if following else 0.4)
    estimator.prepare(mirror=following)
    estimator.update(simulator(described).step().frame)
    workers, reasons, clock = [], set(), itertools.count()

    def noting(slow):
        return lambda *arguments: workers.append(slow.__name__) or slow(*arguments)

    monkeypatch.setattr(factor, "_assembled", noting(factor._assembled))
    monkeypatch.setattr(slow_work, "survey", noting(slow_work.survey))

    def run(changes, settled):
        sim, command, errors = simulator(described, changes, independent=False), controller.command_m, [np.inf] * 20

        sim.command(controller.shape_m)

        def step():
            nonlocal command
            sim.frame_number = next(clock)
            exposure, shape = sim.step(command), controller.shape_m if following else None
            estimate = estimator.update(exposure.frame, mirror_m=shape, hurry=True)
            command = controller.update(estimate.coefficients_m if estimate.valid else None)
            errors.append(exposure.residual_rad2 if estimate.valid and not estimate.warning else np.inf)
            reasons.add(estimate.reason)
            return settled(errors, estimate)

        wait_for(step)

    run({}, lambda errors, _: np.mean(errors[-20:]) < 0.4)
    run({"light.photons": 700}, lambda errors, _: len(errors) > 70 and np.mean(errors[-20:]) < 0.5)
    run({"light.photons": 0}, lambda errors, estimate: len(errors) > 30 and "dark" in estimate.reason)
    run({"truth.pupil.center_px": (70, 56)}, lambda errors, _: np.mean(errors[-20:]) < 0.5)
    np.testing.assert_allclose(estimator._supervisor.history.conditions.layout.centre_px, (70, 56), atol=1)
    assert any("has moved" in reason for reason in reasons)
    assert workers == []


@pytest.mark.parametrize("hurry", [False, True])
def test_a_pupil_that_moved_in_the_dark_is_surveyed_at_once(tmp_path, hurry):
    described = bench(6, {"sh.lenslets": 8})
    described = with_reference(described, simulator(described, {"truth.pupil.diameter_m": 2.4e-3}), tmp_path)
    estimator = Estimator(described, "centroid")
    estimator.update(simulator(described).step().frame)
    dark = simulator(described, {"light.photons": 0}).step().frame
    assert not any(estimator.update(dark).valid for _ in range(40))
    estimate = estimator.update(simulator(described, {"truth.pupil.center_px": (70, 56)}).step().frame, hurry=hurry)
    assert estimate.valid is not hurry and not estimate.warning


def test_in_a_hurry_a_wrong_model_gets_centroids_at_once():
    estimator, centroids, right = Estimator(bench(10)), Estimator(bench(10), "centroid"), simulator(bench(10))
    estimator.prepare()
    estimator.update(right.step().frame)
    sim = simulator(bench(10), {"truth.sh.blur_px": 0.7})
    exposure = sim.step()
    estimate = estimator.update(exposure.frame, hurry=True)
    assert estimate.trust < 0.01 and "centroids" in estimate.warning
    assert error_rad2(estimate, exposure, sim) < 1.15 * error_rad2(centroids.update(exposure.frame), exposure, sim)


def test_the_way_to_the_actuators_is_sparse_and_is_their_least_squares_fit():
    described = bench(18, {"dm.actuators": 19, "modes.basis": "dm", "sh.pixel_m": 37.5e-6})
    sim, estimator = simulator(described, {"aberrations.zernikes_m": {2: 2e-6}}), Estimator(described, effort="fast")
    estimate, modes = estimator.update(sim.step().frame), ModeSet(described)
    lit, points, weights = modes.lit_grid()
    shapes = modes.at(points)
    shapes, opd = (shapes - (shapes @ weights)[:, None]) * np.sqrt(weights), estimate.opd_m(len(lit))[lit]
    gram = shapes @ shapes.T
    gram += modes.damping * gram.diagonal().max() * np.eye(len(gram))
    expected = np.linalg.solve(gram, shapes @ (opd * np.sqrt(weights)))
    assert np.linalg.norm((estimate.coefficients_m - expected) @ shapes) * 2 * np.pi / 600e-9 < 0.03
    projection = estimator._supervisor.history.reconstructor.readout.projection
    assert projection.entries < 0.4 * projection.matrix().size


ELSEWHERE = """
import sys, numpy as np
from lecao.wfs import Bench, Estimator
from lecao.wfs.compiled.simd import LANES
bench, frame = Bench.load("bench.toml"), np.load("frame.npy")
np.save("modes.npy", [Estimator(bench, method).update(frame).coefficients_m for method in ("lec", "centroid")])
print(LANES)
"""


@pytest.mark.skipif(not hasattr(numba.config, "CACHE_LOCATOR_CLASSES"), reason="this numba cannot be denied its cache")
def test_a_plain_processor_with_no_folder_to_cache_in_says_so_and_gets_the_same(tmp_path):
    described = bench(6, {"sh.saturation_adu": 1500})
    frame = simulator(described).step().frame
    described.save(tmp_path / "bench.toml")
    np.save(tmp_path / "frame.npy", frame)
    # numba may then cache only in the folder that is named, which is inside a file.
    nowhere = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CPU_NAME": "generic"}
    nowhere |= dict.fromkeys(("NUMBA_CACHE_DIR", "LECAO_CACHE"), str(tmp_path / "frame.npy" / "cache"))
    done = subprocess.run(
        [sys.executable, "-c", ELSEWHERE], cwd=tmp_path, env=os.environ | nowhere, capture_output=True, text=True
    )
    assert done.stdout == "8\n" and done.stderr.count("\n") == 1, done.stderr
    assert "compiling" in done.stderr and "NUMBA_CACHE_DIR" in done.stderr
    here = [Estimator(described, method).update(frame).coefficients_m for method in ("lec", "centroid")]
    np.testing.assert_allclose(np.load(tmp_path / "modes.npy"), here, atol=1e-10)
