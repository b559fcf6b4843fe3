"""From frame sent to command received at 1 kHz, the service's memory, and the free-running simulator's deadlines.

Usage: latency.py [SECONDS [MINUTES FOR THE MEMORY]]
"""

import itertools
import json
import subprocess
import sys
import time

import numpy as np
import psutil
import zmq
from common import bench_of, publish, seconds
from threadpoolctl import threadpool_limits

from lecao.adapters import Client, Kind, Message
from lecao.adapters.zeromq.protocol import decode, encode
from lecao.adapters.zeromq.runtime import Pacer, percentiles_us
from lecao.hil.services.processes import Crew, endpoint_arguments, lecao_command
from lecao.sim import Scenario, Simulator

RATE_HZ, ACTUATORS, WARMING_S = 1000, 21, 3
BENCH = bench_of(10, **{"dm.actuators": ACTUATORS})
COARSE = Scenario().changed({"rendering.samples_per_lenslet": 8, "rendering.spill": False})
# It answers with a command of zeros, and does nothing else.
BARE_RELAY = """
import sys, zmq
context, answer = zmq.Context(), bytes.fromhex(sys.argv[3])
frames, commands = context.socket(zmq.SUB), context.socket(zmq.PUB)
frames.conflate = 1; frames.subscribe(b""); frames.connect(sys.argv[1]); commands.bind(sys.argv[2])
while True:
    commands.send(answer[:16] + frames.recv()[16:24] + answer[24:])
"""
ENDS = {
    "serve": ("frames", "modes", "commands", "control", "sensor"),
    "control": ("frames", "modes", "commands", "control"),
    "loop": ("frames", "modes", "commands", "control", "sensor"),
}


def play_bench(crew, duration_s, each_second=time.monotonic):
    """Be camera and mirror. Returns the seconds to each answer and of its `update`, how many frames got none,
    the last residual, and what `each_second` gave.

    A frame is rendered coarsely, and only once the last has its answer, so that the loop has the cores meanwhile.
    """
    simulator, ends, sent, times, marks = Simulator(BENCH, COARSE), crew.endpoints, {}, [], []
    with zmq.Context() as context, context.socket(zmq.PUB) as out, context.socket(zmq.SUB) as back:
        out.linger = 0
        out.bind(ends.frames)
        back.subscribe(b"")
        back.connect(ends.commands)
        frame, numbers = simulator.step().frame, itertools.count(1)

        def exchange(patience_ms):
            raw, command = encode(Message(Kind.FRAME, frame, 1, number := next(numbers), time.time_ns())), None
            sent[number] = sent_at = time.perf_counter()
            out.send(raw)
            while number in sent and time.perf_counter() < sent_at + patience_ms / 1e3 and back.poll(patience_ms):
                raw, now = back.recv(), time.perf_counter()
                if (answer := decode(raw)).frame in sent:
                    command = answer.data
                    times.append((now - sent.pop(answer.frame), answer.compute_s))
            return command

        while exchange(200) is None:
            crew.check()
        pacer = Pacer(RATE_HZ)
        for tick in range(-WARMING_S * RATE_HZ, int(duration_s * RATE_HZ)):
            if tick == 0:
                sent.clear(), times.clear()
            if tick >= 0 and tick % RATE_HZ == 0:
                marks.append(each_second())
            pacer.wait()
            exposure = simulator.step(exchange(1))
            frame = exposure.frame
    return np.array(times).T, len(sent), exposure.residual_rad2, marks


def start(crew, commands, flags):
    BENCH.save(path := str(crew.folder / "bench.toml"))
    ends = crew.endpoints
    if not commands:
        answer = encode(Message(Kind.COMMAND, np.zeros(ACTUATORS**2))).hex()
        return [crew.start("relay", [sys.executable, "-c", BARE_RELAY, ends.frames, ends.commands, answer])]
    return [
        crew.start(name, lecao_command(name, path, *flags, *endpoint_arguments(ends, *ENDS[name]))) for name in commands
    ]


def latency(duration_s):
    rows = []
    for commands, flags in (
        ((), ()),
        (("loop",), ()),
        (("loop",), ("--busy-poll", "--cpu", "1")),
        (("serve", "control"), ()),
    ):
        with Crew() as crew:
            start(crew, commands, flags)
            (times, updates), missed, residual, marks = play_bench(crew, duration_s)
        row = {"what": " ".join([" and ".join(commands) or "a bare relay", *flags]), **percentiles_us(times)}
        row["Hz held"] = RATE_HZ / float(np.mean(np.diff(marks)))
        row["dropped, %"] = 100 * missed / (duration_s * RATE_HZ)
        if commands:
            update, bare = float(np.median(updates)) * 1e6, rows[0]["p50"]
            row |= {"update": update, "p50 / (1.25 × update + relay)": row["p50"] / (1.25 * update + bare)}
        rows.append(row | {"residual, rad²": residual})
    publish("latency", rows)


def memory(minutes):
    with Crew() as crew:
        service = psutil.Process(start(crew, ["loop"], ())[0].process.pid)
        *_, residual, sizes = play_bench(crew, 60 * minutes + 1, lambda: service.memory_info().rss / 2**20)
    row = {f"MiB at {at / 60:g} min": f"{sizes[at]:.1f}" for at in range(0, len(sizes), 60)}
    publish("memory", [row | {"last residual, rad²": residual}])


def free_running():
    """The simulator has one core, and the loop the other."""
    rows = []
    for closed in (False, True):
        with Crew() as crew:
            ends = crew.endpoints
            BENCH.save(path := str(crew.folder / "bench.toml"))
            if closed:
                start(crew, ["loop"], ("--cpu", "1"))
                with Client(sensor=ends.sensor, timeout_s=300) as client:
                    client.sensor_status()
            timing = "--rate-hz", str(RATE_HZ), "--count", str(20 * RATE_HZ), "--cpu", "0", "--json"
            command = lecao_command("simulate", path, *timing, *endpoint_arguments(ends, "frames", "commands", "truth"))
            result = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        rows.append(
            {"loop": closed, "Hz": RATE_HZ}
            | {key: result[key] for key in ("frames", "missed_deadlines", "residual_rad2")}
        )
    simulator, commands = Simulator(BENCH), 1e-8 * np.random.default_rng(0).normal(size=(2000, ACTUATORS**2))
    rows[0]["µs a frame"] = 1e6 * float(np.median([seconds(simulator.step, command)[0] for command in commands]))
    publish("free-running", rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        latency(float(sys.argv[1]) if len(sys.argv) > 1 else 30)
        free_running()
        memory(float(sys.argv[2]) if len(sys.argv) > 2 else 10)
