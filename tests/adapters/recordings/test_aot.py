import struct

import aotpy
import numpy as np
import pytest

import support
from lecao.adapters import Kind, LoopState, Message, Recording
from lecao.adapters.recordings.aot import export_aot
from lecao.adapters.zeromq.protocol import encode

BENCH = support.bench(4, {"dm": {"count": 19, "layout": "hexagonal"}, "tip_tilt": {}})
FIRST = 2**25 + 1


def exported(folder, states):
    """A loop at 250 Hz that loses its third frame, and ends with a command that answers none."""
    messages = []
    for number, state in zip(FIRST + np.array([0, 1, 3, 4, 5]), states, strict=True):
        taken_ns = 1_700_000_000 * 10**9 + 4_000_000 * int(number - FIRST)
        frame = Message(Kind.FRAME, np.zeros((4, 4), np.uint16), 9, int(number), taken_ns, sent_time_ns=taken_ns)
        messages += [frame, frame.reply(Kind.MODES, np.zeros(3)), frame.reply(Kind.COMMAND, np.full(21, number % 7))]
        messages[-1].state, messages[-1].sent_time_ns = state, taken_ns + 1000
    messages.append(Message(Kind.COMMAND, np.zeros(21), state=LoopState.FLAT, sent_time_ns=taken_ns + 2000))
    bench = BENCH.model_dump_json(exclude_unset=True, exclude_none=True).encode()
    records = (struct.pack("<IQ", len(raw), 0) + raw for raw in map(encode, messages))
    (folder / "run.lecao").write_bytes(b"LCAOTLM\n" + struct.pack("<II", 1, len(bench)) + bench + b"".join(records))
    export_aot(Recording(folder / "run.lecao"), folder / "run.fits")
    return aotpy.AOSystem.read_from_file(str(folder / "run.fits"))


@pytest.mark.parametrize(
    ("states", "closed"),
    [([LoopState.CLOSED] * 5, True), ([LoopState.CLOSED] + [LoopState.OPEN] * 4, False), ([LoopState.NONE] * 5, True)],
)
def test_the_state_numbers_rate_and_layout_are_the_true_ones(tmp_path, states, closed):
    loop, tilting = exported(tmp_path, states).loops
    assert loop.closed == closed and loop.framerate == pytest.approx(250)
    assert (np.array(loop.commands.time.frame_numbers) - FIRST).tolist() == [0, 1, 3, 4, 5, 5]
    assert loop.commands.data.shape == (6, 19) and tilting.commands.data.shape == (6, 2)
    places = loop.commanded_corrector.actuator_coordinates
    assert len(places) == 19 and max(place.x for place in places) == pytest.approx(6e-4)
