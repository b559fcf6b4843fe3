"""`lecao check`, which has no truth, beside the truth."""

import numpy as np
import pytest

from lecao.wfs import Estimator
from lecao.wfs.checking.check import check_sensor, verdict
from lecao.wfs.checking.plain import PlainCentroids
from lecao.wfs.survey.conditions import nominal_layout
from lecao.wfs.survey.sensor import Sensor
from support import bench, lecao, lecao_json, mean_error, simulator, with_reference

BENCHES = {
    "ideal": ({}, {}),
    "in focus": ({"sh.detector_distance_m": None}, {}),
    "blurred": ({}, {"truth.sh.blur_px": 0.8}),
    "faint": ({}, {"light.photons": 100}),
    "wrong side": ({}, {"truth.sh.focal_length_m": 25.4e-3}),
}


def test_the_verdict_follows_the_true_ratio(tmp_path):
    true, found = [], {}
    for name, (changes, scenario) in BENCHES.items():
        described = bench(9, changes)
        sim = simulator(described, scenario)
        described, exposures = with_reference(described, sim, tmp_path, 30), [sim.step() for _ in range(5)]
        fit, centroids = (
            mean_error(Estimator(described, method, "converged"), sim, exposures) for method in ("lec", "centroid")
        )
        true.append(fit / centroids)
        found[name] = check_sensor(Sensor.of(described), [one.frame for one in exposures], "converged").summary
    ratios = np.array([summary["ratio"] for summary in found.values()])
    assert (
        np.corrcoef(true, ratios)[0, 1] > 0.9
        and np.abs(ratios - true).max() < 0.3
        and (ratios > np.array(true) - 0.15).all()
    )
    assert [found[name]["verdict"] for name in ("ideal", "wrong side")] == ["much better", "no gain"]
    assert found["faint"]["ratio"] > 0.75
    assert all(
        0.5 < one["error_bars"]["hidden_misses_over_sigma"] < 2 and one["self_test"]["passed"] for one in found.values()
    )
    assert found["ideal"]["limits"] == []
    for name, word in (
        ("in focus", "in focus"),
        ("faint", "electrons"),
        ("wrong side", "unexplained"),
        ("blurred", "unexplained"),
    ):
        assert word in found[name]["limits"][0]


def test_a_steady_series_scatters_as_its_repeatability_says():
    described = bench(8)
    sim = simulator(described, {"atmosphere.enabled": False, "aberrations.zernikes_m": {4: 1e-7}, "light.photons": 300})
    summary = check_sensor(Sensor.of(described), [sim.step().frame for _ in range(12)], "realtime").summary
    assert summary["error_bars"]["scatter_over_sigma"] == pytest.approx(0.9, abs=0.35)


def test_the_command(tmp_path):
    described = bench(6)
    sim = simulator(described)
    described.save(tmp_path / "bench.toml")
    np.save(tmp_path / "frames.npy", [sim.expose(brightness=0).frame, sim.step().frame, sim.step().frame])
    np.save(tmp_path / "dark.npy", sim.expose(brightness=0).frame)
    result = lecao_json("check", "bench.toml", "frames.npy", cwd=tmp_path)
    assert (result["frames"], result["valid_frames"]) == (3, 2) and result["explained"]["by_model"] > 0.98
    assert result["scale"]["tilt_per_px_rad"] == pytest.approx(1e-3) and (tmp_path / "check.png").stat().st_size > 20000
    assert "is dark" in lecao("check", "bench.toml", "dark.npy", cwd=tmp_path, status=1).stdout


def test_noise_is_judged_beside_the_quietest_plain_centroids(tmp_path):
    described = bench(8, {"sh.lenslets": 10, "sh.pixel_m": 10e-6})
    sim = simulator(described, {"atmosphere.enabled": False, "detector.row_noise_e": 3, "truth.sh.read_noise_e": 8})
    sensor = Sensor.of(with_reference(described.changed({"sh.read_noise_e": None}), sim, tmp_path, 16))
    noise = check_sensor(sensor, [sim.step().frame for _ in range(12)], "realtime").summary["noise"]
    assert 0.2 < noise["ratio"] < 1
    noisier = {"ratio": 1.15, "ratio_error": 0.1}
    assert [verdict(0.4, 0.05, one) for one in (noise, noisier, noisier | {"ratio": 3})] == [
        "much better",
        "no gain",
        "worse",
    ]


def test_plain_centroids_read_a_known_wavefront():
    described, amounts_m = bench(10), {4: 100e-9, 7: -60e-9, 11: 30e-9}
    sim = simulator(described, {"atmosphere.enabled": False, "aberrations.zernikes_m": amounts_m})
    flat, frame = (one.frame - 100.0 for one in (sim.expose(), sim.step()))
    layout = nominal_layout(described, None, sim.shape)
    plain = PlainCentroids(layout, layout.axes_px, flat, frame)
    errors = plain.zernikes_m(plain.shifts_px(frame))[:, :21] - [amounts_m.get(noll, 0) for noll in range(2, 23)]
    assert np.median(np.linalg.norm(errors, axis=1)) < 15e-9
