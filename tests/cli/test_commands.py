import csv
import json

import numpy as np
import pytest
import typer
from astropy import units
from astropy.io import fits

import support
from lecao.cli.app import app
from lecao.wfs import Estimator

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_and_json(run, name):
    status, out, _ = run(name, "--help")
    assert (
        status == 0
        and "Example" in out
        and f"lecao {name}" in out
        and any("--json" in option.opts for option in COMMANDS[name].params)
    )


def test_estimate_writes_the_same_numbers_in_every_format(run):
    outputs = [
        run("estimate", "bench.toml", "frames.npy", "--opd-size", "20", "--out", f"r.{kind}", "--json")
        for kind in ("npz", "fits", "csv")
    ]
    frames, result = json.loads(outputs[0][1])["frames"], np.load("r.npz")
    assert [status for status, _, _ in outputs] == [0, 0, 0] and result["format_version"] == 1
    assert [frame["valid"] for frame in frames] == result["valid"].tolist() == [True, False, True] and "dark" in frames[
        1
    ]["reason"]
    assert list(frames[0]["zernike_nm"]) == [str(noll) for noll in range(2, 23)] and result["opd_m"].shape == (
        3,
        20,
        20,
    )
    expected = Estimator(support.bench(4), effort="converged").update(np.load("frames.npy")[0])
    np.testing.assert_array_equal(result["coefficients_m"][0], expected.coefficients_m)
    with fits.open("r.fits") as units, open("r.csv", encoding="utf-8") as file:  # noqa: PTH123
        np.testing.assert_array_equal(units["opd_m"].data, result["opd_m"])
        assert units["frames"].data["valid"].tolist() == [True, False, True]
        assert float(next(csv.DictReader(file))["z4_m"]) * 1e9 == pytest.approx(frames[0]["zernike_nm"]["4"], abs=1e-3)


def test_zernikes_in_another_order_and_unit_join_nolls(run):
    arguments = "estimate", "bench.toml", "frames.npy", "--zernikes", "osa", "--unit", "waves"
    first = json.loads(run(*arguments, "--out", "r.npz", "--plot", "first.png", "--json")[1])["frames"][0]
    assert first["zernike_osa_waves"]["5"] * 600 == pytest.approx(first["zernike_nm"]["6"], abs=1)
    assert np.load("r.npz")["zernike_osa_waves"][0, 4] == pytest.approx(first["zernike_osa_waves"]["5"], abs=1e-6)
    assert "osa order, waves RMS" in run(*arguments, "--out", "r.csv")[1]
    with open("r.csv", encoding="utf-8") as file:  # noqa: PTH123
        assert float(next(csv.DictReader(file))["osa5_waves"]) == pytest.approx(
            first["zernike_osa_waves"]["5"], abs=1e-6
        )


def test_no_valid_frame_is_status_one_and_is_still_drawn(run, tmp_path):
    np.save("dark.npy", np.load("frames.npy")[1])
    assert (
        run("estimate", "bench.toml", "dark.npy", "--plot", "dark.png")[0] == 1
        and (tmp_path / "dark.png").stat().st_size > 5000
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("estimate none.toml frames.npy", "none.toml"),
        ("estimate bench.toml none.fits", "no such file: none.fits"),
        ("estimate frames.npy bench.toml", "not a text file"),
        ("estimate bench.toml small.npy --out r.npz", "shape (50, 50)"),
        ("estimate bench.toml frames.npy --camera small.npy", "has 3 frames, but"),
        ("estimate bench.toml frames.npy --effort hard", "hard"),
        ("estimate bench.toml frames.npy --opd-size 99999", "1024"),
        ("estimate bench.toml frames.npy --out r.xlsx", "results go to"),
        ("estimate bench.toml frames.npy --out bench.toml/r.npz", "cannot write"),
        ("estimate bench.toml frames.npy --calibration frames.npy", "not a lecao sensor-calibration"),
        ("simulate bench.toml --out .", "would overwrite"),
        ("simulate --out sim --set light.fotons=3", "light.photons"),
        ("calibrate bench.toml", "--reference"),
        ("calibrate bench.toml --reference small.npy", "cannot serve as a reference"),
        ("init frames.npy --wavelength-m 6e-7 --pitch-m 3e-4 --focal-length-m 2e-2 --pixel-m 2e-5", "exists already"),
        (
            "init frames.npy --wavelength-m 6e-7 --pitch-m 3e-4 --focal-length-m 2e-2 --pixel-m 1e-5 --out b.toml",
            "pixels apart",
        ),
        ("calibrate bench.toml --known frames.npy", "--known-tilt-rad"),
        ("check bench.toml small.npy", "shape (50, 50)"),
        ("check bench.toml frames.npy --plot check.doc", "cannot draw"),
        ("demo pdq", "no demo named pdq"),
        ("telemetry frames.npy", "not a lecao recording"),
        ("ctl leak", "takes one value"),
        ("estimat", "estimat"),
    ],
)
def test_bad_input_gets_one_line_and_loses_nothing(run, tmp_path, arguments, message):
    np.save("small.npy", np.zeros((50, 50)))
    (tmp_path / "r.npz").write_text("an earlier result")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, out, err = run(*arguments.split(), "--json")
    assert (
        status == 2
        and message in json.loads(out)["error"]
        and err.splitlines()[-1] == f"lecao: {json.loads(out)['error']}"
    )
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_schemes_demo_leaves_files_that_restore_reads(run):
    result = json.loads(run("demo", "pd", "--out", "pd", "--json")[1])
    assert result["error_rad"] < 0.25 * result["input_rad"] and result["input_rad"] == pytest.approx(1, abs=0.05)
    assert run("restore", "pd/pd.toml", "--out", "again")[0] == 0
    for name, shape in (("wavefronts", (2, 64, 64)), ("psfs", (2, 64, 64)), ("object0", (128, 128))):
        assert fits.getdata(f"again/{name}.fits").shape == shape
        np.testing.assert_array_equal(fits.getdata(f"again/{name}.fits"), fits.getdata(f"pd/{name}.fits"))
    assert fits.getdata("again/psfs.fits").sum(axis=(1, 2)) == pytest.approx(1, abs=0.03)


def test_a_file_that_ends_early_is_not_taken_for_ctrl_c(run, monkeypatch):
    def ended(*arguments, **options):
        raise EOFError("Ran out of input")

    monkeypatch.setattr("lecao.offline.estimate", ended)
    status, _, said = run("estimate", "bench.toml", "frames.npy")
    assert status == 1 and "ended too early: Ran out of input" in said


@pytest.mark.parametrize("unit", ["waves", "um"])
def test_the_units_in_a_fits_result_are_those_of_the_standard(run, unit):
    assert run("estimate", "bench.toml", "frames.npy", "--unit", unit, "--out", "a.fits")[0] == 0
    with fits.open("a.fits") as file:
        stated = {one.name: units.Unit(one.header["BUNIT"], format="fits") for one in file if "BUNIT" in one.header}
    assert set(stated.values()) == {units.m, units.Unit(unit.replace("waves", ""))}
