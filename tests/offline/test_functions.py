"""The offline commands as functions: arrays give what files give, and results save, draw and display."""

import subprocess
import sys
import tomllib
from html.parser import HTMLParser

import numpy as np
import pytest

import support
from lecao import offline
from lecao.offline.restoration import demos
from lecao.wfs import Bench, Estimator, InputError, Scheme


@pytest.fixture(scope="module")
def taken():
    bench = support.bench(6)
    simulator = support.simulator(bench, {"atmosphere.independent": True})
    sheet = {key: getattr(bench.sh, key) for key in ("wavelength_m", "pitch_m", "focal_length_m", "pixel_m")}
    flat = np.array([simulator.expose().frame for _ in range(8)])
    return bench, sheet, flat, np.array([simulator.step().frame for _ in range(3)])


def shown(result):
    """The tags of its notebook page. Its picture must be a PNG, and its text must be short."""
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.append(tag)
    parser.feed(result._repr_html_())
    assert result.plot()._repr_png_().startswith(b"\x89PNG") and 0 < len(repr(result).splitlines()) < 60
    return set(tags)


def test_arrays_give_what_their_files_give(taken, tmp_path):
    bench, _, _, frames = taken
    bench.save(tmp_path / "bench.toml")
    np.save(tmp_path / "frames.npy", frames)
    found = offline.estimate(bench, frames)
    offline.estimate(tmp_path / "bench.toml", tmp_path / "frames.npy", out=tmp_path / "from-files.npz")
    found.save(tmp_path / "from-arrays.npz")
    files, arrays = (np.load(tmp_path / f"from-{name}.npz") for name in ("files", "arrays"))
    for name in files:
        np.testing.assert_array_equal(files[name], arrays[name])
    np.testing.assert_array_equal(found.zernikes_m(), files["zernike_m"])
    alone = Estimator(bench, effort="converged").update(frames[0])
    np.testing.assert_array_equal(offline.estimate(bench, frames[0])[0].coefficients_m, alone.coefficients_m)
    assert found.valid.all() and found.opd_m(9).shape == (3, 9, 9) and len(found) == 3 and "img" in shown(found)


def test_estimates_that_go_to_a_callback_are_not_kept(taken, tmp_path):
    bench, _, _, frames = taken
    seen = []
    found = offline.estimate(bench, [0 * frames[0], *frames], each=seen.append)
    assert [one.valid for one in seen] == [False, True, True, True] and found.summary["valid_frames"] == 3
    assert "dark" in repr(found) and "img" in shown(found)
    with pytest.raises(InputError, match="not kept"):
        found.save(tmp_path / "nothing.npz")


def test_what_was_made_from_arrays_outlives_the_process(taken, tmp_path):
    bench, sheet, flat, frames = taken
    np.savez(tmp_path / "given.npz", flat=flat, frames=frames)
    program = f"""
import numpy as np
from lecao import offline
given = np.load("given.npz")
first = offline.init_bench(given["flat"], **{sheet})
calibration = offline.calibrate(first)
first.save("first/bench.toml"), calibration.save("calibrated"), calibration.bench.save("plain/bench.toml")
np.save("then.npy", [offline.estimate(one, given["frames"]).coefficients_m for one in (first, calibration)])
assert calibration._repr_html_().count("<img") == 3 and "<img" in first._repr_html_()
"""
    subprocess.run([sys.executable, "-P", "-c", program], cwd=tmp_path, check=True)
    described, calibrated = np.load(tmp_path / "then.npy")
    for folder, then in (("first", described), ("calibrated", calibrated), ("plain", calibrated)):
        moved = (tmp_path / folder).rename(tmp_path / f"{folder} moved")
        now = offline.estimate(moved / "bench.toml", frames).coefficients_m
        np.testing.assert_allclose(now, then, atol=1e-3 * np.abs(then).max())
    assert Bench.load(moved / "bench.toml").pupil.diameter_m == pytest.approx(bench.pupil.diameter_m, rel=0.03)


def test_a_check_of_arrays(taken, tmp_path):
    bench, _, _, frames = taken
    checked = offline.check(bench, frames, effort="realtime")
    assert checked.passed and checked.summary["ratio"] < 1 and "img" in shown(checked)
    assert checked.save(tmp_path / "check.svg")[0].read_text(encoding="utf-8").count("<svg") == 1
    dark = offline.check(bench, 0 * frames, effort="realtime")
    assert dark.verdict == "invalid" and not dark.passed and "dark" in dark._repr_html_()


def test_a_restoration_of_arrays(tmp_path):
    trial = demos.simulate("pd", demos.Conditions())
    tables = tomllib.loads((demos.FOLDER / "pd.toml").read_text(encoding="utf-8"))
    restored = offline.restore(Scheme.from_dict(tables), [trial.files[table["file"]] for table in tables["images"]])
    true, fitted = demos.compare(trial, restored.patches[0])
    assert demos.rms(fitted - true, trial.weight) < 0.3 * demos.rms(true, trial.weight)
    assert all(file.stat().st_size for file in restored.save(tmp_path)) and "img" in shown(restored)


def test_a_study_without_files(taken, tmp_path):
    bench, _, _, frames = taken
    plan = {"methods": ["centroid", "fast"], "seeds": 1, "sweep": {"label.day": ["<b>one</b>"]}}
    swept = offline.study(plan, bench=bench, frames=frames, workers=0)
    assert [(row["day"], row["method"]) for row in swept.rows] == [("<b>one</b>", "centroid"), ("<b>one</b>", "fast")]
    assert swept.summary["failed"] == 0 and shown(swept) >= {"img", "table"} and "b" not in shown(swept)
    assert [file.suffix for file in swept.save(tmp_path)] == [".csv", ".html", ".png"]
    with pytest.raises(InputError, match="no metric height"):
        swept.plot("height")


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda bench, sheet: offline.estimate(bench, np.zeros(5)), "the frames array must be real numbers"),
        (lambda bench, sheet: offline.estimate(bench, [np.ones((2, 2)), np.ones((3, 3))]), "of one shape"),
        (lambda bench, sheet: offline.estimate(bench, np.ones((9, 9))), "the frames array: the frame has shape"),
        (lambda bench, sheet: offline.estimate(bench, np.ones((2, 9, 9)), np.ones((9, 9))), "camera array has 1"),
        (lambda bench, sheet: offline.estimate(bench, np.ones((9, 9)), unit="inch"), "unit must be one of"),
        (lambda bench, sheet: offline.check({"pupil": {}}, np.ones((9, 9))), "not dict"),
        (lambda bench, sheet: offline.init_bench(np.ones((99, 99)), **sheet), "^the reference array cannot serve"),
        (lambda bench, sheet: offline.init_bench(np.ones((99, 99)), **sheet, shape="star"), "shape must be one of"),
        (lambda bench, sheet: offline.calibrate(bench, out=f"{__file__}/below"), "not a folder"),
    ],
)
def test_bad_input_is_named(taken, call, said):
    with pytest.raises(InputError, match=said):
        call(*taken[:2])
