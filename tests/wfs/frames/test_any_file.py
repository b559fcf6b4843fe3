"""Random frames in every format, and damaged files of the formats that lecao parses itself."""

import subprocess
import sys
import tracemalloc
import zlib

import numpy as np
import pytest

from frame_files import WRITERS, grids, pgm, saved, ser, spots
from lecao.wfs import Frames, InputError


@pytest.mark.filterwarnings("error::lecao.wfs.FileWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_random_frames_come_back_exactly(tmp_path_factory, name):
    rng, bits = np.random.default_rng(zlib.crc32(name.encode())), WRITERS[name][0]
    for trial in range(4):
        count, shape = int(rng.integers(1, 6)), rng.integers(16, 70, 2)
        cube = spots(count, shape, bits, rng.integers(1 << 30), rng.uniform(0.4, 2.5))
        if trial == 0:
            cube = rng.integers(0, 2**bits, cube.shape).astype(cube.dtype)
        frames = Frames(saved(tmp_path_factory.mktemp("random"), name, cube))
        assert len(frames) == count
        np.testing.assert_array_equal(list(frames), cube)
        order = rng.integers(0, count, 4)
        np.testing.assert_array_equal(list(frames.picked(order)), cube[order])


SMALL = spots(2, (12, 14))
PAM = b"P7\nWIDTH 14\nHEIGHT 12\nDEPTH 1\nMAXVAL 4095\nENDHDR\n" + SMALL[0].astype(">u2").tobytes()
OURS = {
    "a.pgm": pgm(SMALL, 4095),
    "plain.pgm": pgm(SMALL, 4095, plain=True),
    "a.pam": PAM,
    "a.pbm": b"P4\n14 12\n" + bytes(range(24)),
    "a.ser": ser(SMALL, 12),
    "a.csv": f"Spots\n{grids(SMALL, ';')}Exposure;0,5\n".encode(),
    "a.raw:14x12,mono12p": bytes(range(252)) * 2,
}
INSERTS = (b"\xff\xff\xff\x7f", b"\0\0\0\0", b"99999", b"8000 8000", b"-", b"#", b'"', b"\n", b" ", b";", b"9" * 5000)


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(min(len(data), 48 if rng.random() < 0.7 else len(data)) + 1))
        kind, insert = rng.integers(5), INSERTS[rng.integers(len(INSERTS))]
        end = [at, at + 1, at + len(insert), at + rng.integers(20), len(data)][kind]
        data[at:end] = [insert, rng.bytes(1), insert, b"", b""][kind]
    return bytes(data)


@pytest.mark.filterwarnings("ignore::lecao.wfs.FileWarning")
@pytest.mark.parametrize("source", OURS)
def test_mutated_files_give_frames_or_a_clear_error(tmp_path, source):
    """The work is capped by counting calls, which a busy machine does not change."""
    rng, path, refused, calls = np.random.default_rng(1), tmp_path / source.partition(":")[0], 0, 0

    def count(*_):
        nonlocal calls
        calls += 1
        assert calls < 50_000

    tracemalloc.start()
    try:
        for _ in range(150):
            path.write_bytes(mutated(OURS[source], rng))
            calls = 0
            sys.setprofile(count)
            try:
                assert all(frame.ndim == 2 for frame in Frames(tmp_path / source))
            except InputError as error:
                # With a cause, it is Python's or NumPy's complaint and not one of ours.
                assert error.__cause__ is None and path.name in str(error) and "\n" not in str(error)
                assert len(str(error)) < 400 + len(str(path))
                refused += 1
            finally:
                sys.setprofile(None)
        assert refused > 30 and tracemalloc.get_traced_memory()[1] < 8 << 20
    finally:
        tracemalloc.stop()


SHORT_OF_MEMORY = """
import resource, sys, psutil
from lecao.cli import main
room = psutil.Process().memory_info().vms + (400 << 20)
resource.setrlimit(resource.RLIMIT_AS, (room, room))
main()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space")
def test_a_frame_that_memory_cannot_hold_gets_one_line(tmp_path):
    np.lib.format.open_memmap(tmp_path / "large.npy", "w+", np.float64, (8192, 8192))
    sheet = ["--wavelength-m", "6e-7", "--pitch-m", "1e-4", "--focal-length-m", "4e-3", "--pixel-m", "5e-6"]
    command = [sys.executable, "-P", "-c", SHORT_OF_MEMORY, "init", "large.npy", *sheet]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode == 2 and ended.stderr.count("\n") == 1 and "not enough memory" in ended.stderr
