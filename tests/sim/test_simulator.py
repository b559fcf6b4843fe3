import hcipy
import numpy as np
import pytest

import support
from lecao.sim.lenslets import CoherentArray, LensletArray, SeparateLenslets
from lecao.sim.telescope import Telescope
from lecao.wfs import InputError
from support import bench, simulator

QUIET = {"atmosphere.enabled": False, "detector.noise": False}
CAMERA = {"camera": {"wavelength_m": 8e-7, "pixels_per_lambda_over_d": 3}}


def centroid(image):
    light = image - image.min() * 1.0
    return np.array([(light * axis).sum() for axis in np.indices(image.shape)[::-1]]) / light.sum()


def test_a_seed_fixes_everything():
    first, again, other = (simulator(bench(4, CAMERA), {"seed": seed}, independent=False).step() for seed in (1, 1, 2))
    assert (
        (first.frame == again.frame).all()
        and (first.camera == again.camera).all()
        and (first.frame != other.frame).any()
    )


@pytest.mark.parametrize("coherent", [False, True])
def test_opd_that_rises_with_x_moves_light_toward_plus_x(coherent):
    described = bench(4, CAMERA | {"sh.coherent": coherent, "sh.frame_px": (120, 120)})
    flat, tilted = (
        simulator(described, QUIET | {"aberrations.zernikes_m": {2: amount}, "light.photons": 2e5}).step()
        for amount in (0, 3e-7)
    )
    slope = 4 * 3e-7 / 1.2e-3
    # The phase of the spots' own period is a centroid that the far wings do not bias.
    turns = np.fft.fft2(tilted.frame)[[0, 8], [8, 0]] / np.fft.fft2(flat.frame)[[0, 8], [8, 0]]
    np.testing.assert_allclose(-np.angle(turns) / (2 * np.pi) * 15, [slope * 20e-3 / 20e-6, 0], atol=0.03)
    np.testing.assert_allclose(
        centroid(tilted.camera) - centroid(flat.camera), [3 * slope * 1.2e-3 / 8e-7, 0], atol=0.12
    )
    assert (flat.frame - 100.0).sum() == pytest.approx(2e5 * np.pi * 4, rel=0.05)


@pytest.mark.parametrize(("samples", "tolerance"), [(64, 0.01), (16, 0.02), (8, 0.04)])
def test_the_fast_renderer_is_hcipys_fresnel_propagation(samples, tolerance):
    """With one lenslet lit there is nothing to interfere with."""
    described = bench(1, {"sh.lenslets": 3, "dm": None})
    array, fine, own = (
        LensletArray(described, 0, 0, np.random.default_rng(0)),
        Telescope(described.pupil, 64),
        Telescope(described.pupil, samples),
    )
    amounts = {2: 8e-8, 5: 4e-8, 7: -3e-8}
    expected = CoherentArray(array, fine, 600e-9).image(fine.zernikes(amounts))[15:30, 15:30]
    rendered = SeparateLenslets(array, own, 600e-9, spill=False).image(own.zernikes(amounts))[15:30, 15:30]
    assert np.abs(rendered - expected).max() < tolerance * expected.max()


def test_turbulence_has_its_r0_and_is_frozen():
    described = bench(6)
    sim = simulator(described)
    phases = np.array([sim.step().opd_m for _ in range(150)]) * 2 * np.pi / 600e-9
    grid = hcipy.CartesianGrid(hcipy.UnstructuredCoords([[300e-6], [0.0]]))
    expected = hcipy.phase_structure_function_von_karman(300e-6, 3 * 1.8e-3)(grid)[0]
    assert np.mean((phases[..., 16:] - phases[..., :-16]) ** 2) == pytest.approx(expected, rel=0.12)
    sim = simulator(
        described, {"atmosphere.layers": [{}], "atmosphere.wind_pitches_per_frame": 0.25}, independent=False
    )
    first, second = sim.step().opd_m, sim.step().opd_m
    np.testing.assert_allclose(second[:, 4:], first[:, :-4], atol=1e-12)


def test_the_mirror_is_hcipys_with_stroke_and_delay():
    sim, command = simulator(bench(4), QUIET | {"mirror.delay_frames": 3}), np.random.default_rng(0).normal(0, 2e-6, 81)
    sim.step()
    assert not sim.step(command).opd_m.any() and not sim.step().opd_m.any()
    mirror = hcipy.DeformableMirror(
        hcipy.make_gaussian_influence_functions(sim.telescope.grid, 9, 1.2e-3 / 8, crosstalk=0.2, cutoff=5)
    )
    mirror.actuators = command.clip(-2e-6, 2e-6)
    np.testing.assert_allclose(sim.step().opd_m.ravel(), mirror.opd, atol=1e-10)
    with pytest.raises(InputError, match="81 finite values"):
        sim.command(command * np.nan)


def test_the_detector():
    sim = simulator(
        bench(4, {"sh.gain_e_per_adu": 2, "sh.read_noise_e": 6, "sh.saturation_adu": 500}),
        {"atmosphere.enabled": False},
    )
    frames = np.array([sim.step().frame for _ in range(60)], float)
    signal, variance = frames.mean(axis=0) - 100, frames.var(axis=0, ddof=1)
    assert frames.max() == 500
    assert np.polyfit(signal[signal < 300], variance[signal < 300], 1) == pytest.approx([0.5, 9.08], rel=0.06)


def test_simulate_writes_a_bench_that_reads_its_frames(tmp_path):
    bench(4, CAMERA).save(tmp_path / "bench.toml")
    support.lecao(
        "simulate",
        "bench.toml",
        "--out",
        "sim",
        "--count",
        3,
        "--opd-size",
        32,
        "--set",
        "atmosphere.r0_m=6e-4",
        cwd=tmp_path,
    )
    support.lecao(
        "estimate",
        "sim/bench.toml",
        "sim/frames.fits",
        "--camera",
        "sim/camera.fits",
        "--opd-size",
        32,
        "--out",
        "r.npz",
        cwd=tmp_path,
    )
    truth = np.load(tmp_path / "sim/truth.npz")
    lit = truth["weight"] > 0
    assert (
        (np.load(tmp_path / "r.npz")["opd_m"] - truth["opd_m"])[:, lit].std(axis=1)
        < 0.2 * truth["opd_m"][:, lit].std(axis=1)
    ).all()


def light(described, changes=None):
    return simulator(described, QUIET | {"light.photons": 2e5} | (changes or {})).step().frame - 100.0


def test_elongation_and_a_ghost_move_the_moments_of_a_spot():
    described = bench(1, {"sh.lenslets": 5, "dm": None})
    places = np.indices((75, 75))[::-1].reshape(2, -1)

    def moments(image):
        weights = image.ravel().clip(0)
        return np.average(places, axis=1, weights=weights), np.cov(places, aweights=weights, ddof=0)

    middle, spread = moments(light(described))
    longer = moments(light(described.changed({"sh.elongation_px": 2.0, "sh.elongation_deg": 30})))[1]
    direction = np.array([np.sqrt(0.75), 0.5])
    np.testing.assert_allclose(longer - spread, 4 * np.outer(direction, direction), atol=0.15)
    haunted = moments(light(described, {"light.ghost": 0.25, "light.ghost_px": (10, -5)}))[0]
    np.testing.assert_allclose(haunted - middle, [2, -1], atol=0.03)


@pytest.mark.parametrize("coherent", [False, True])
def test_gaps_stop_their_light_or_pass_it_unfocused(coherent):
    described = bench(4, {"sh.coherent": coherent, "sh.frame_px": (120, 120)})
    whole, opaque, clear = (
        light(described.changed({"sh.fill": fill, "sh.gap_light": gaps}), {"rendering.samples_per_lenslet": 40})
        for fill, gaps in ((1, 0), (0.8, 0), (0.8, 1))
    )
    assert [opaque.sum() / whole.sum(), clear.sum() / whole.sum()] == pytest.approx([1, 1 / 0.64], rel=0.1)
    between = np.s_[44:46, 44:76]
    assert clear[between].sum() > 3 * opaque[between].sum()


def test_excess_noise_and_stripes():
    described = bench(4)
    noisy = simulator(described, {"light.background_e": 400, "detector.excess_noise": 1.41}).expose(brightness=0).frame
    assert [noisy.mean() - 100, noisy.var()] == pytest.approx([400, 800], rel=0.06)
    sim = simulator(described, QUIET | {"detector.stripes_e": 20})
    striped = sim.expose(brightness=0).frame * 1.0
    assert striped.std() == pytest.approx(20, rel=0.3) and np.abs(np.diff(np.diff(striped), axis=0)).max() <= 2


def test_pupils_of_other_shapes(tmp_path):
    np.save(tmp_path / "mask.npy", np.tril(np.ones((50, 50))))
    areas = {"ellipse": np.pi / 4, "rectangle": 1, "mask": 0.51}
    for shape, area in areas.items():
        table = {"mask": tmp_path / "mask.npy"} if shape == "mask" else {"shape": shape}
        pupil = bench(changes={"pupil": table | {"size_m": (1.5e-3, 1e-3), "angle_deg": 90}}).pupil
        lit = Telescope(pupil, 90).transmission
        assert lit.mean() * pupil.diameter_m**2 == pytest.approx(area * 1.5e-6, rel=0.02)
        assert lit.any(axis=1).sum() / lit.any(axis=0).sum() == pytest.approx(1.5, rel=0.05)
