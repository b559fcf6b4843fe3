"""From frame sent to modes received through ZeroMQ at 1 kHz, and the free-running simulator's deadlines.

Usage: latency.py [SECONDS]
"""

import json
import subprocess
import sys
import time

import numpy as np
import psutil
import zmq
from common import bench_of, interleaved, publish
from speed import exposures
from threadpoolctl import threadpool_limits

from lecao.adapters import Client, Kind, Message
from lecao.adapters.zeromq.network import Endpoints
from lecao.adapters.zeromq.protocol import encode
from lecao.adapters.zeromq.runtime import percentiles_us
from lecao.hil.services.processes import Crew, endpoint_arguments, lecao_command
from lecao.wfs import Estimator

RATE_HZ = 1000
# It answers with as many bytes as 300 modes take, and does nothing else.
BARE_RELAY = """
import sys, zmq
context = zmq.Context()
frames, modes = context.socket(zmq.SUB), context.socket(zmq.PUB)
frames.conflate = 1; frames.subscribe(b""); frames.connect(sys.argv[1]); modes.bind(sys.argv[2])
while True:
    modes.send(frames.recv()[:1264])
"""


def round_trips(ends, frames, duration_s, warmed=lambda: None):
    """Seconds for each frame that was answered, and how many were not."""
    with zmq.Context() as context, context.socket(zmq.PUB) as out, context.socket(zmq.SUB) as back:
        out.bind(ends.frames)
        back.subscribe(b"")
        back.connect(ends.modes)
        messages, number = [bytearray(encode(Message(Kind.FRAME, frame))) for frame in frames], 0

        def send():
            nonlocal number
            number += 1
            message = messages[number % len(messages)]
            message[16:24] = number.to_bytes(8, "little")
            sent_at = time.perf_counter()
            out.send(message)
            return sent_at

        for _ in range(200):
            while send() and not back.poll(100):
                pass
            back.recv()
        warmed()
        sent, times, start = {}, [], time.perf_counter()
        for tick in range(int(duration_s * RATE_HZ)):
            time.sleep(max(0, start + tick / RATE_HZ - time.perf_counter()))
            sent_at = send()
            sent[number] = sent_at
            while number in sent and back.poll(1):
                answered = int.from_bytes(back.recv()[16:24], "little")
                if answered in sent:
                    times.append(time.perf_counter() - sent.pop(answered))
        out.linger = 0
        return times, len(sent)


def latency(transport, flags, frames, update_s, duration_s):
    with Crew() as crew:
        ends = crew.endpoints if transport == "ipc" else Endpoints.free_ports()
        relay = crew.start("relay", [sys.executable, "-c", BARE_RELAY, ends.frames, ends.modes])
        bare = float(np.median(round_trips(ends, frames, min(duration_s, 10))[0]))
        relay.stop()
        bench_of(10).save(crew.folder / "bench.toml")
        server = crew.start(
            "sensor",
            lecao_command(
                "serve", str(crew.folder / "bench.toml"), *flags, *endpoint_arguments(ends, "frames", "modes", "sensor")
            ),
        )
        with Client(sensor=ends.sensor) as client:
            usage = []

            def note():
                usage.append(
                    (
                        client.sensor_status()["garbage_collections"],
                        psutil.Process(server.process.pid).memory_info().rss,
                    )
                )

            times, drops = round_trips(ends, frames, duration_s, note)
            note()
            paced_us = client.sensor_status()["estimate_us"]["p50"]
    collections, growth = np.diff(usage, axis=0)[0].tolist()
    row = {
        "transport": transport,
        "options": " ".join(flags),
        **percentiles_us(times),
        "drops": drops,
        "bare relay": bare * 1e6,
    }
    return row | {
        "update": update_s * 1e6,
        "median / sum": float(np.median(times)) / (bare + update_s),
        "update in the service": paced_us,
        "median / sum with that": float(np.median(times)) / (bare + paced_us / 1e6),
        "collections": collections,
        "growth, MiB": growth / 2**20,
    }


def free_running():
    """With the sensor and the controller on the same two cores."""
    rows = []
    for across, rate_hz in ((6, 500), (8, 500)):
        bench = bench_of(across, **{"sh.pixel_m": 25e-6, "dm.actuators": across + 1, "modes.count": across**2})
        with Crew() as crew:
            ends, path = crew.endpoints, str(crew.folder / "bench.toml")
            bench.save(path)
            crew.start(
                "sensor",
                lecao_command(
                    "serve", path, "--effort", "fast", *endpoint_arguments(ends, "frames", "modes", "sensor")
                ),
            )
            crew.start(
                "controller", lecao_command("control", path, *endpoint_arguments(ends, "modes", "commands", "control"))
            )
            with Client(sensor=ends.sensor, timeout_s=120) as client:
                client.sensor_status()
            quick = [
                "--set",
                "rendering.samples_per_lenslet=8",
                "--set",
                "rendering.spill=false",
                "--rate-hz",
                str(rate_hz),
                "--count",
                str(20 * rate_hz),
            ]
            command = lecao_command(
                "simulate", path, *quick, *endpoint_arguments(ends, "frames", "commands", "truth"), "--json"
            )
            result = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        rows.append(
            {
                "lenslets across": across,
                "Hz": rate_hz,
                **{key: result[key] for key in ("frames", "missed_deadlines", "residual_rad2")},
            }
        )
    publish("free-running", rows)


if __name__ == "__main__":
    duration = float(sys.argv[1]) if len(sys.argv) > 1 else 60
    with threadpool_limits(1):
        images = [one.frame for one in exposures(bench_of(10), 24)]
        update = interleaved({"update": Estimator(bench_of(10)).update}, images, 40)["update"]
    publish(
        "latency",
        [latency(transport, [], images, update, duration) for transport in ("ipc", "tcp")]
        + [latency("ipc", ["--busy-poll", "--cpu", "1"], images, update, duration / 3)],
    )
    free_running()
