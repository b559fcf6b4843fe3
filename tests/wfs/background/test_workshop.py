"""Slow work in another process: what goes there and comes back, and what happens when that process does not."""

import io
import os
import subprocess
import sys
import warnings

import numpy as np
import psutil
import pytest

import support
from lecao.wfs import Bench, Estimator, FileWarning, InputError
from lecao.wfs.background.parcel import receive, send
from lecao.wfs.background.workshop import Workshop, WorkshopFailed
from lecao.wfs.compiled.simd import aligned
from support import wait_for

CAMERA = {"camera": {"wavelength_m": 8e-7, "pixels_per_lambda_over_d": 2.2, "frame_px": (48, 48)}}


def copied(value):
    send(value, pipe := io.BytesIO())
    pipe.seek(0)
    return receive(pipe)


@pytest.fixture
def shop():
    yield (own := Workshop())
    own.close()


def test_arrays_arrive_as_the_same_views_of_aligned_memory():
    whole = aligned(np.arange(48.0).reshape(6, 8))
    views = [whole, whole[2], whole.T[::-2, 1:], np.broadcast_to(whole[0], (3, 8)), np.asfortranarray(whole), whole[:0]]
    arrived = copied([np.ones(3, bool), *views, np.array(2.5), np.frombuffer(b"abc", "u1")])[1:]
    np.testing.assert_equal(arrived[:-2], views)
    assert arrived[0].ctypes.data % 64 == 0 and not arrived[3].flags.writeable and arrived[-2] == 2.5
    arrived[0][:] = -1
    assert all((view == -1).all() for view in arrived[1:4]) and whole.max() == 47


@pytest.mark.parametrize(
    ("changes", "choice"),
    [
        ({}, ("lec", "realtime")),
        ({}, ("centroid", "realtime")),
        (support.SCENE_SENSOR, ("lec", "fast")),
        (CAMERA | {"modes.petals": 4}, ("lec", "realtime")),
        ({"sh.coherent": True}, ("lec", "converged")),
    ],
)
def test_an_estimator_goes_on_from_where_it_was_sent(changes, choice):
    bench = support.bench(4, changes)
    sim, estimator, shape_m = support.simulator(bench, independent=False), Estimator(bench, *choice), np.zeros(81)
    exposures = [sim.step() for _ in range(6)]

    def modes(one, some):
        return [one.update(x.frame, x.camera, shape_m if k else None).coefficients_m for k, x in enumerate(some)]

    modes(estimator, exposures[:3])
    other = copied(estimator)
    np.testing.assert_array_equal(found := modes(other, exposures[3:]), modes(estimator, exposures[3:]))
    assert np.any(found, axis=1).all()


def test_results_errors_and_warnings_reach_whoever_ordered(shop, tmp_path, monkeypatch):
    assert shop.order(os.getpid).result() != os.getpid() and shop.order(print, "no answer").result() is None
    monkeypatch.chdir(tmp_path)
    support.bench(4).save("bench.toml")
    assert shop.order(Bench.load, "bench.toml").result() == support.bench(4)
    with pytest.raises(InputError, match=r"missing\.toml"):
        shop.order(Bench.load, "missing.toml").result()
    with pytest.warns(FileWarning, match="lossy"):
        shop.order(warnings.warn, "lossy", FileWarning).result()
    with pytest.raises(TypeError, match="cannot be sent"):
        shop.order(open, "bench.toml").result()


def test_a_process_that_is_lost_is_replaced(shop):
    first = shop.order(os.getpid).result()
    with pytest.raises(WorkshopFailed, match="status 7"):
        shop.order(os._exit, 7).result()
    assert shop.order(os.getpid).result() not in (first, os.getpid())


def test_without_a_second_python_the_work_is_done_on_a_copy(shop, monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "nothing"))
    values = np.zeros(3)
    assert shop.order(np.add, values, 1, values).result().all() and not values.any()
    assert shop.order(os.getpid).result() == os.getpid() and "no second Python" in caplog.text


def test_the_process_ends_with_a_program_that_is_killed():
    program = (
        "import os, time; from lecao.wfs.background.workshop import workshop; "
        "print(workshop().order(os.getpid).result(), flush=True); workshop().order(time.sleep, 600); time.sleep(600)"
    )
    with subprocess.Popen([sys.executable, "-P", "-c", program], stdout=subprocess.PIPE) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.kill()

    def ended():
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(ended)
