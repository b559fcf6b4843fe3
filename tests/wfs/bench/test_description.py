import pytest

import support
from lecao.hil.demo import DEMO_BENCH
from lecao.wfs import Bench, InputError

TEXT = DEMO_BENCH.read_text(encoding="utf-8") + "# 20 µm pixels\n"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends_do_not_matter(tmp_path, encoding):
    (tmp_path / "bench.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert Bench.load(tmp_path / "bench.toml") == Bench.load(DEMO_BENCH)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pitch_m", "pich_m", "unknown key sh.pich_m; the nearest valid key is sh.pitch_m"),
        ("[prior]", "[priors]", "nearest valid key is prior"),
        ("r0_m", "pixel_m", "nearest valid key is sh.pixel_m"),
        ("600e-9", "600", "sh.wavelength_m = 600"),
        ("600e-9", "nan", "finite"),
        ("lenslets = 10", "", "give sh.lenslets"),
        ("lenslets = 10", "lenslets = 100000", "less than or equal to 80"),
        ("20.0e-3", "20.0", "in metres"),
        ("diameter_m = 3.0e-3", "", "pupil.diameter_m is missing"),
        ('"dm"', '"legendre"', "not kl, zernike, dm"),
        ("[sh]", "[sh", "not valid TOML"),
        ("[pupil]", "format_version = 2\n[pupil]", "format version 2"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    (tmp_path / "bench.toml").write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        Bench.load(tmp_path / "bench.toml")


def test_a_saved_bench_moves_with_its_files(tmp_path):
    support.bench(changes={"sh.dark": tmp_path / "old" / "data" / "dark.npy"}).save(tmp_path / "old" / "bench.toml")
    (tmp_path / "old").rename(tmp_path / "new")
    assert Bench.load(tmp_path / "new" / "bench.toml").sh.dark == tmp_path / "new" / "data" / "dark.npy"


def test_file_names_in_old_code_pages_are_read_or_refused(tmp_path):
    def load(name, encoding):
        (tmp_path / "bench.toml").write_bytes(f'[calibration]\nsensor = "{name}"\n{TEXT}'.encode(encoding, "replace"))
        return Bench.load(tmp_path / "bench.toml")

    assert load("Größe.npz", "cp1252").calibration.sensor.name == "Größe.npz"
    with pytest.raises(InputError, match="save it as UTF-8"):
        load("калибровка.npz", "cp1251")
