import hashlib
import threading
import time
from functools import partial

import numpy as np
import pytest

import support
from lecao.adapters import Kind, LoopState, Message, MirrorFacts, Network
from lecao.adapters.zeromq.network import Endpoints
from lecao.hil.control.controller import RAMP_STEPS
from lecao.hil.services.command_port import CommandPort
from lecao.hil.services.mirror_service import MirrorService, suited_to
from lecao.hil.services.mirror_state import device_state
from lecao.wfs import InputError
from lecao.wfs.bench.limits import Limits
from lecao.wfs.errors import NoResponse

BENCH = support.bench(4, {"dm": {"count": 5, "stroke_m": 5e-7, "slew_m": 5e-8, "full_scale_m": 2e-6}})


class Device:
    """A transfer that fails has arrived all the same."""

    def __init__(self, actuators=5, failing=()):
        self.actuators, self._failing, self.shares = actuators, failing, []

    def apply(self, shares):
        self.shares.append(shares)
        if len(self.shares) in self._failing:
            raise OSError("the USB transfer\ntimed out")


def drive(device, bench=BENCH, command=(1e-5,) * 5, hold_on_exit=False, **more):
    """Thirty commands, and then a stop."""
    stop, messages = threading.Event(), [Message(Kind.COMMAND, np.array(command))] * 30

    class Commands:
        stale, limit_s = 0, getattr(device, "limit_s", 1e3)

        def receive(self, timeout_s):
            return messages.pop() if messages else stop.set()

    return MirrorService(device, bench, **more).run(Commands(), 1e3, stop, hold_on_exit)


def largest_step(*shares):
    return np.abs(np.diff(np.vstack(shares), axis=0)).max()


@pytest.fixture(autouse=True)
def quick_ramps(monkeypatch, tmp_path):
    monkeypatch.setattr("lecao.hil.services.mirror_service._POLL_S", 0)
    monkeypatch.setenv("LECAO_STATE", str(tmp_path))


def test_a_failed_transfer_is_retried_and_the_stroke_is_a_share_of_the_full_scale(caplog):
    assert drive(device := Device(failing=[5]))["retried"] == 1 and len(caplog.records) == 1
    assert np.max(device.shares) == pytest.approx(0.25, rel=1e-5) and not device.shares[-1].any()


@pytest.mark.parametrize(
    ("failing", "outcome"), [(range(6, 14), "brought to flat"), (range(6, 10**6), "keeps its shape")]
)
def test_a_driver_that_keeps_failing_is_flattened_if_it_can_be_reached(failing, outcome, monkeypatch):
    monkeypatch.setattr("lecao.hil.services.mirror_service._RESCUE_S", 0.3)
    with pytest.raises(NoResponse, match=f"USB transfer timed out.*{outcome}"):
        drive(device := Device(failing=failing))
    assert np.abs(np.diff(device.shares, axis=0)).max() <= 0.025 and device.shares[-1].any() == ("keeps" in outcome)


def test_the_flat_is_reached_without_a_jump_and_left_for_rest(tmp_path):
    (tmp_path / "flat.txt").write_text("55\n55\n60\n55\n50\n")
    bench = BENCH.changed({"dm.flat": tmp_path / "flat.txt", "dm.device_range": (0, 100)})
    drive(device := Device(), bench)
    assert device.shares[RAMP_STEPS] == pytest.approx([0.1, 0.1, 0.2, 0.1, 0]) and np.max(device.shares) <= 0.25
    assert largest_step(np.zeros(5), device.shares) <= 0.025 and not device.shares[-1].any()
    drive(device := Device(), bench, np.zeros(5), hold_on_exit=True)
    assert device.shares[-1] == pytest.approx([0.1, 0.1, 0.2, 0.1, 0])


@pytest.mark.parametrize(
    ("keys", "facts", "rest"),
    [
        ({}, MirrorFacts(-1.0), -1),
        ({"dm.rest": "lowest"}, MirrorFacts(0.0), -1),
        ({"dm.law": "quadratic"}, MirrorFacts(), -1),
        ({"dm.slew_m": 1e-8}, MirrorFacts(0.6), 0.6),
    ],
)
def test_a_device_is_ramped_from_its_rest_and_parked_there(keys, facts, rest):
    device, bench = Device(), BENCH.changed(keys)
    device.facts = facts
    drive(device, bench)
    surfaces = Limits(bench).dm.units.surface_m(np.array(device.shares))
    assert [*device.shares[0], *device.shares[-1]] == pytest.approx([rest] * 10)
    assert largest_step(surfaces) <= bench.dm.slew_m and np.abs(surfaces).max(axis=1).min() < 1e-15


def known_by(options, place="here"):
    return {"remember": partial(device_state, "acme", options, place)}


@pytest.mark.parametrize(
    ("options", "place", "same"),
    [
        ({"serial": "1", "log": "a"}, "there", True),
        ({"serial": "1", "log": "b"}, "here", True),
        ({"serial": "2", "log": "a"}, "here", False),
    ],
)
def test_the_next_process_ramps_from_the_shape_that_a_device_was_left_in(tmp_path, options, place, same):
    drive(first := Device(), hold_on_exit=True, **known_by({"serial": "1", "log": "a"}))
    drive(second := Device(), **known_by(options, place))
    assert first.shares[-1].min() > 0.24 and not second.shares[-1].any()
    assert largest_step(first.shares[-1] * same, second.shares) <= 0.025
    assert len(list(tmp_path.iterdir())) == (not same)


def test_a_device_that_resets_when_closed_is_never_left_with_a_shape(caplog):
    device = Device()
    device.facts = MirrorFacts(resets_on_close=True)
    drive(device, hold_on_exit=True)
    assert not device.shares[-1].any() and "cannot hold its shape" in caplog.text


def test_a_devices_own_limit_on_its_total_drive_holds():
    device = Device()
    device.facts = MirrorFacts(most_total_share=0.8)
    drive(device)
    assert 0.79 < np.abs(device.shares).sum(axis=1).max() <= 0.8
    assert suited_to(tighter := BENCH.changed({"dm.total_m": 1e-6}), device) is tighter
    with pytest.raises(InputError, match="limits its total drive"):
        drive(device, BENCH.changed({"dm.law": "quadratic"}))


def test_a_command_is_not_tried_again_once_it_is_stale():
    class Hanging(Device):
        limit_s = 1.0

        def apply(self, shares):
            time.sleep(1.05 * (len(self.shares) == 3))
            super().apply(shares)

    counts = drive(device := Hanging(failing=[4]))
    assert counts["stale"] == 1 and device.shares[4] == pytest.approx(device.shares[2])


def test_each_device_gets_its_part_of_a_command():
    bench, command = BENCH.changed({"tip_tilt": {"stroke_m": 1e-6}}), [1e-7] * 5 + [5e-7, -2e-6]
    drive(dm := Device(), bench, command)
    drive(tilting := Device(2), bench, command, tip_tilt=True)
    assert [*dm.shares[20], *tilting.shares[20]] == pytest.approx([0.05] * 5 + [0.5, -1], rel=1e-5)


def test_a_shape_is_remembered_under_any_spelling_and_any_flat(tmp_path, monkeypatch):
    monkeypatch.setenv("LECAO_STATE", str(tmp_path))
    endpoint, shape = Endpoints.free_ports().commands, np.linspace(0, 2e-7, 5)
    named = endpoint.replace("127.0.0.1", "localhost")
    # As the first release left it.
    (tmp_path / f"mirror-{hashlib.sha256(named.encode()).hexdigest()[:16]}-5").write_bytes(np.r_[1, 7, shape].tobytes())
    (tmp_path / "flat.txt").write_text("0.05\n" * 5)
    with Network() as network:
        port = CommandPort(Limits(BENCH), network, endpoint)
        assert port.command_m == pytest.approx(shape, abs=1e-15)
        port.send(2 * shape, None, LoopState.CLOSED)
    with Network() as network:
        flattened = BENCH.changed({"dm.flat": tmp_path / "flat.txt", "dm.device_range": (-1, 1)})
        assert CommandPort(Limits(flattened), network, named).command_m == pytest.approx(2 * shape - 1e-7, abs=1e-15)
