"""A damaged or full cache only costs time."""

import time

import numpy as np
import pytest

from lecao.wfs import InputError
from lecao.wfs.files.cache import cached
from lecao.wfs.files.storage import read_archive, write_archive

ARRAYS = {"basis": np.arange(1500.0).reshape(30, 50), "count": np.array(3)}


def slow():
    time.sleep(0.06)
    return ARRAYS


def test_no_flipped_bit_alters_an_archive(tmp_path):
    write_archive(path := tmp_path / "a.npz", "cache", ARRAYS)
    whole, refused = path.read_bytes(), 0
    for place in [*range(900), 6000, *range(len(whole) - 500, len(whole))]:
        data = bytearray(whole)
        data[place] ^= 1 << place % 7
        path.write_bytes(data)
        try:
            np.testing.assert_equal(read_archive(path, "cache"), ARRAYS)
        except InputError as error:
            refused += "a.npz" in str(error)
    assert refused > 800


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data.replace(b"(30, 50)", b"(20, 50)")])
def test_a_damaged_entry_is_computed_again(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("LECAO_CACHE", str(tmp_path))
    cached("key", slow)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    np.testing.assert_equal(cached("key", slow), ARRAYS)
    np.testing.assert_equal(cached("key", dict), ARRAYS)


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("LECAO_CACHE", str(tmp_path / "file/cache"))
    np.testing.assert_equal(cached("key", slow), ARRAYS)
