import json
import shutil
import time

import numpy as np
import pytest
import zmq

import support
from lecao.adapters import Kind, Message, Network, Publisher, Subscriber
from lecao.adapters.zeromq.network import Endpoints, LoopSubscriber, make_keys
from lecao.adapters.zeromq.protocol import MAX_MESSAGE_BYTES
from lecao.adapters.zeromq.requests import Responder, ask
from lecao.wfs import InputError
from support import wait_for


def modes(frame):
    return Message(Kind.MODES, np.zeros(3), frame=frame)


def heard(publisher, subscriber, frame=0):
    return publisher.send(modes(frame)) or subscriber.receive(0.02)


@pytest.mark.parametrize("reader", [Subscriber, LoopSubscriber])
def test_a_late_reader_gets_the_newest_message(crew, reader):
    with Network() as network:
        publisher = Publisher(network, crew.endpoints.modes)
        late = reader(network, crew.endpoints.modes, Kind.MODES)
        prompt = Subscriber(network, crew.endpoints.modes, Kind.MODES, keep_all=True)
        wait_for(lambda: heard(publisher, late) and heard(publisher, prompt))
        for frame in range(1, 30):
            publisher.send(modes(frame))
            wait_for(lambda frame=frame: (message := prompt.receive(0.1)) and message.frame == frame)
        time.sleep(0.3)
        assert late.receive(1).frame == 29 and late.receive(0) is None


@pytest.mark.parametrize("reader", [Subscriber, LoopSubscriber])
def test_reading_goes_on_after_garbage_and_an_oversized_message(crew, reader):
    with Network() as network:
        publisher, subscriber = (
            Publisher(network, crew.endpoints.modes),
            reader(network, crew.endpoints.modes, Kind.MODES),
        )
        wait_for(lambda: heard(publisher, subscriber))
        wait_for(lambda: publisher.send_bytes(b"garbage") or subscriber.receive(0.02) is None and subscriber.malformed)  # noqa: RUF021
        publisher.send_bytes(bytes(MAX_MESSAGE_BYTES + 1))
        assert wait_for(lambda: (message := heard(publisher, subscriber, 5)) and message.frame == 5)


@pytest.mark.parametrize(
    "endpoint",
    [
        "tcp://*:5561",
        "tcp://0.0.0.0:5561",
        "tcp://192.0.2.1:5561",
        "tcp://bench.invalid:5561",
        "tcp://127.0.0.1:1;192.0.2.1:5561",
    ],
)
def test_other_machines_need_keys_or_a_flag(endpoint, monkeypatch):
    monkeypatch.setattr(zmq.Context, "socket", lambda *_: pytest.fail("a socket was made"))
    with Network() as network:
        for attempt in (lambda: Publisher(network, endpoint), lambda: Subscriber(network, endpoint, Kind.MODES)):
            with pytest.raises(InputError, match="--keys"):
                attempt()


def test_an_endpoint_in_use_is_not_taken_over(crew):
    with Network() as network:
        for endpoint in (crew.endpoints.commands, Endpoints.free_ports().commands):
            Publisher(network, endpoint)
            with pytest.raises(InputError, match="in use"):
                Publisher(network, endpoint)


def test_without_the_key_a_client_can_neither_read_nor_command(tmp_path):
    make_keys(tmp_path / "ours")
    make_keys(tmp_path / "theirs")
    shutil.copy(tmp_path / "ours/server.key", tmp_path / "theirs")
    assert not support.POSIX or (tmp_path / "ours/client.key_secret").stat().st_mode & 0o077 == 0
    ends, calls = Endpoints.free_ports(), []
    with (
        Network(tmp_path / "ours") as server,
        Network(tmp_path / "ours") as friend,
        Network(tmp_path / "theirs") as forger,
        Network() as stranger,
    ):
        publisher = Publisher(server, ends.modes)
        responder = Responder(
            server, ends.control, {name: lambda name=name: calls.append(name) or {} for name in ("friend", "intruder")}
        )
        intruders = [Subscriber(network, ends.modes, Kind.MODES) for network in (forger, stranger)]
        for network, name in ((forger, "intruder"), (stranger, "intruder"), (friend, "friend")):
            network.open(zmq.REQ, ends.control, False, {}).send_json({"request": name})
        welcome = Subscriber(friend, ends.modes, Kind.MODES)
        wait_for(lambda: responder.attend() or (calls and heard(publisher, welcome)))
        for _ in range(15):
            responder.attend()
            assert [heard(publisher, intruder) for intruder in intruders] == [None, None]
        assert calls == ["friend"]
        with pytest.raises(TimeoutError, match="same keys"):
            ask(stranger, ends.control, {"request": "intruder"}, 0.1)
    with pytest.raises(InputError, match="already holds keys"):
        make_keys(tmp_path / "ours")


@pytest.mark.parametrize(
    "raw",
    [
        b"",
        b"\xff",
        b"[]",
        b"[" * 9000,
        b'{"request": []}',
        b'{"request": "x"}',
        b'{"request": "leak"}',
        b'{"request": "leak", "leak": NaN}',
        b'{"request": "leak", "leak": 1, "z": 1}',
    ],
)
def test_a_bad_request_gets_an_error(crew, raw):
    def leak(leak: float):
        return {}

    with Network() as network:
        responder, line = (
            Responder(network, crew.endpoints.control, {"leak": leak}),
            network.open(zmq.REQ, crew.endpoints.control, False, {}),
        )
        line.send(raw)
        wait_for(lambda: responder.attend() or line.poll(10))
        assert line.recv_json()["error"]


def test_safety_goes_first_and_what_expired_or_was_overtaken_never_runs(crew):
    done, finished = [], []

    def handler(name):
        return lambda: done.append(name) or {}

    handlers = {name: handler(name) for name in ("close", "flatten", "gains", "leak")}
    with Network() as network:
        responder = Responder(
            network,
            crew.endpoints.control,
            handlers | {"slow": lambda: lambda: {} if finished else None},
            {"flatten": ("close",)},
        )
        line, answers = network.open(zmq.DEALER, crew.endpoints.control, False, {}), {}
        requests = [("slow", 99), ("close", 99), ("gains", 0.1), ("leak", 99), ("flatten", 99)]
        for name, patience_s in requests:
            request = {"request": name, "expires_s": time.perf_counter() + patience_s}
            line.send_multipart([name.encode(), b"", json.dumps(request).encode()])

        def answered(count):
            responder.attend()
            if line.poll(10):
                name, _, answer = line.recv_multipart()
                answers[name.decode()] = json.loads(answer).get("error", "")
            return len(answers) == count

        wait_for(lambda: answered(2))
        assert done == ["flatten"] and "overtaken" in answers["close"]
        time.sleep(0.1)
        finished.append(True)
        wait_for(lambda: answered(5))
        assert done == ["flatten", "leak"] and "expired" in answers["gains"]


def test_messages_of_two_parts_are_survived_and_named(crew):
    with Network() as network:
        publisher, subscriber = (
            Publisher(network, crew.endpoints.modes),
            Subscriber(network, crew.endpoints.modes, Kind.MODES, True),
        )
        wait_for(lambda: publisher.send_bytes([b"topic", b"modes"]) or subscriber.receive(0.02) or subscriber.malformed)
        assert "several parts" in subscriber.last_problem and wait_for(lambda: heard(publisher, subscriber))
