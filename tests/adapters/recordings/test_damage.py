"""A damaged recording gives all that is whole, nothing that is not, and says what was lost."""

import json
import struct
import threading
import zlib

import numpy as np
import pytest

import support
from lecao.adapters import Kind, Message, Network, Recording
from lecao.adapters.recordings.telemetry import record
from lecao.adapters.zeromq.network import Endpoints
from lecao.adapters.zeromq.protocol import encode
from lecao.wfs import FileWarning, InputError

pytestmark = pytest.mark.filterwarnings("error::lecao.wfs.FileWarning")
FRAMES = np.random.default_rng(0).integers(1, 4000, (120, 24, 24)).astype(np.uint16)
RECORD_BYTES = 1250


def written(path, version, described=None):
    """As docs/protocol.md describes it. Also returns where the records begin."""
    described = described or support.bench(4)
    if version == 3:
        (stop := threading.Event()).set()
        with Network() as network:
            record(path, described, network, Endpoints.free_ports(), stop)
        header = path.read_bytes()
    else:
        settings = described.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        text = json.dumps({"bench": settings, "files": {}} if version == 2 else settings).encode()
        header = b"LCAOTLM\n" + struct.pack("<II", version, len(text)) + text
    messages = [encode(Message(Kind.FRAME, frame, 7, number)) for number, frame in enumerate(FRAMES)]
    records = [struct.pack("<IQ", len(raw), 5) + raw for raw in messages]
    records = [struct.pack("<I", zlib.crc32(one)) * (version == 3) + one for one in records]
    path.write_bytes(header + b"".join(records))
    return bytearray(path.read_bytes()), len(header)


def numbers_in(recording):
    """Of the frames, each of which must be as it was sent."""
    messages = list(recording.messages())
    np.testing.assert_array_equal([one.data for one in messages], FRAMES[[one.frame for one in messages]])
    return [one.frame for one in messages]


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("filling", [bytes(4096), b"\xff" * 4096, b"LCAO" * 1024])
def test_reading_goes_on_after_damage(tmp_path, version, filling):
    data, _ = written(path := tmp_path / "run.lecao", version)
    assert Recording(path).summary().keys() == {"frames", "modes", "commands"}
    for start in (len(data) // 3, 2 * len(data) // 3):
        data[start : start + 4096] = filling
    path.write_bytes(data)
    with pytest.warns(FileWarning, match="at 2 place"):
        summary, numbers = (recording := Recording(path)).summary(), numbers_in(recording)
    assert summary["frames"] == {"messages": len(numbers), "gaps": 2, "missing": 120 - len(numbers)}
    assert len(numbers) >= 110 and 8192 <= summary["damage"]["bytes"] <= 10 * RECORD_BYTES


def test_any_flipped_bit_costs_one_message_at_most(tmp_path):
    whole, start = written(path := tmp_path / "run.lecao", 3)
    for place in [*range(start, start + 90), *np.random.default_rng(0).integers(start, len(whole), 40)]:
        data = whole.copy()
        data[place] ^= 1 << place % 8
        path.write_bytes(data)
        with pytest.warns(FileWarning, match="at 1 place"):
            assert len(numbers_in(Recording(path))) == 119


@pytest.mark.parametrize("version", [2, 3])
def test_a_cut_is_no_damage_but_zeros_at_the_end_are(tmp_path, version):
    data, _ = written(path := tmp_path / "run.lecao", version)
    for cut in (1, 600, 1210, 1220):
        path.write_bytes(data[:-cut])
        assert numbers_in(Recording(path)) == list(range(119))
    path.write_bytes(data[:-600] + bytes(4096))
    with pytest.warns(FileWarning, match="at 1 place"):
        assert numbers_in(Recording(path)) == list(range(119))


@pytest.mark.parametrize("version", [2, 3])
def test_the_messages_outlast_their_header(tmp_path, version):
    data, _ = written(path := tmp_path / "run.lecao", version)
    path.write_bytes(bytes(4096) + data[4096:])
    with pytest.warns(FileWarning, match="the header of .* is damaged"):
        assert numbers_in(recording := Recording(path)) == list(range(4, 120))
    assert recording.summary()["damage"]["bench"]
    with pytest.raises(InputError, match="with the bench's own file"):
        assert recording.bench


@pytest.mark.parametrize("part", ["settings", "dark"])
def test_an_altered_bench_is_never_used(tmp_path, part):
    np.save(tmp_path / "dark.npy", FRAMES[0])
    described = support.bench(4).changed({"sh.dark": tmp_path / "dark.npy"})
    data, start = written(path := tmp_path / "run.lecao", 3, described)
    data[data.index(b'"lenslets": 4') + 12 if part == "settings" else start - 2000] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match="is damaged"):
        assert Recording(path).bench
    with pytest.warns(FileWarning, match="is damaged"):
        assert len(numbers_in(Recording(path))) == 120
