import hashlib
import threading

import numpy as np
import pytest

import support
from lecao.adapters import Kind, LoopState, Message, Network
from lecao.adapters.zeromq.network import Endpoints
from lecao.hil.services.command_port import CommandPort
from lecao.hil.services.mirror_service import MirrorService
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


def drive(device, bench=BENCH, command=(1e-5,) * 5, **part):
    """Thirty commands, and then a stop."""
    stop, messages = threading.Event(), [Message(Kind.COMMAND, np.array(command))] * 30

    class Commands:
        def receive(self, timeout_s):
            return messages.pop() if messages else stop.set()

    return MirrorService(device, Limits(bench), **part).run(Commands(), 10, stop)


def test_a_failed_transfer_is_retried_and_the_stroke_is_a_share_of_the_full_scale(capsys):
    assert drive(device := Device(failing=[5]))["retried"] == 1 and len(capsys.readouterr().err.splitlines()) == 1
    assert np.max(device.shares) == pytest.approx(0.25, rel=1e-5) and not device.shares[-1].any()


@pytest.mark.parametrize(
    ("failing", "outcome"), [(range(6, 14), "brought to flat"), (range(6, 10**6), "keeps its shape")]
)
def test_a_driver_that_keeps_failing_is_flattened_if_it_can_be_reached(failing, outcome, monkeypatch):
    monkeypatch.setattr("lecao.hil.services.mirror_service._RESCUE_S", 0.3)
    with pytest.raises(NoResponse, match=f"USB transfer timed out.*{outcome}"):
        drive(device := Device(failing=failing))
    assert np.abs(np.diff(device.shares, axis=0)).max() <= 0.025 and device.shares[-1].any() == ("keeps" in outcome)


def test_the_flat_is_reached_without_a_jump_and_kept(tmp_path):
    (tmp_path / "flat.txt").write_text("55\n55\n60\n55\n50\n")
    drive(device := Device(), BENCH.changed({"dm.flat": tmp_path / "flat.txt", "dm.device_range": (0, 100)}))
    assert device.shares[-1] == pytest.approx([0.1, 0.1, 0.2, 0.1, 0]) and np.max(device.shares) <= 0.25
    assert np.abs(np.diff(device.shares, axis=0, prepend=0)).max() <= 0.025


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
