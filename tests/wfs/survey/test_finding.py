"""Finding the grid and the pupil."""

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image
from scipy import ndimage

from lecao.offline import init_bench
from lecao.offline.sources import agreeing
from lecao.wfs import Bench, Estimator, InputError
from support import bench, error_rad2, simulator, with_reference

SHEET = {"wavelength_m": 600e-9, "pitch_m": 300e-6, "focal_length_m": 20e-3, "pixel_m": 20e-6}
IN_FOCUS = {"sh.detector_distance_m": None, "sh.focal_length_m": 20e-3}
STILL = {"atmosphere.enabled": False}
ROOMY = {"sh.frame_px": (180, 180), "sh.lenslets": 12}


def error(described, sim, tilt=True):
    exposure = sim.step()
    estimate = Estimator(described, effort="converged").update(exposure.frame)
    assert estimate.valid, estimate.reason
    return error_rad2(estimate, exposure, sim, tilt=tilt), estimate


def init(folder, frame, dark=None, flat=True, **sheet):
    found = init_bench(frame, dark=dark, flat=flat, **SHEET, **sheet)
    found.save(folder / "bench.toml")
    return found.summary, Bench.load(folder / "bench.toml")


@pytest.mark.parametrize(
    ("truth", "named", "tilt"),
    [
        ({"truth.sh.lenslets": 11}, "grid_origin_px", True),
        ({"truth.sh.grid_origin_px": (86.0, 95.5)}, "grid_origin_px", False),
        ({"truth.pupil.center_px": (94.0, 87.5)}, "center_px", True),
        ({"truth.sh.rotation_deg": 3.0}, "rotation_deg = 3", True),
        ({"truth.sh.rotation_deg": 40.0}, "rotation_deg = 40", True),
    ],
)
def test_a_described_grid_is_held_to_the_spots(truth, named, tilt):
    described = bench(8, ROOMY)
    variance, estimate = error(
        described, simulator(described, truth | {"atmosphere.r0_m": 6e-4, "atmosphere.outer_scale_m": 3e-3}), tilt
    )
    assert variance < 0.03 and named in estimate.warning


def test_another_kind_of_grid_is_refused_by_name():
    described = bench(8, ROOMY)
    estimator, sim = Estimator(described), simulator(described, {"truth.sh.grid": "hexagonal"})
    assert all("hexagonal grid" in estimator.update(sim.step().frame).reason for _ in range(3))


@pytest.mark.parametrize("reference", [False, True])
def test_a_beam_wider_than_the_pupil(tmp_path, reference):
    described, amounts = bench(7, ROOMY), {4: 150e-9, 8: 60e-9}
    sim = simulator(described, STILL | {"truth.pupil.diameter_m": 3e-3, "aberrations.zernikes_m": amounts})
    estimate = Estimator(with_reference(described, sim, tmp_path) if reference else described).update(sim.step().frame)
    # On 0.7 of the radius, defocus shrinks by its square and coma by its cube. Off centre, coma would make astigmatism.
    np.testing.assert_allclose(estimate.zernikes_m(7)[2:], [150e-9 * 0.49, 0, 0, 0, 60e-9 * 0.343], atol=3e-9)


def test_a_beam_that_the_chip_cuts(tmp_path):
    true = bench(12, IN_FOCUS | {"sh.lenslets": 14, "sh.frame_px": (210, 150), "pupil.center_px": (108.0, 68.0)})
    sim = simulator(true, STILL | {"aberrations.zernikes_m": {4: 200e-9, 6: 90e-9}})
    found, described = init(tmp_path, sim.expose().frame)
    estimate = Estimator(described).update(sim.step().frame)
    assert found["diameter_m"] == pytest.approx(3.6e-3, rel=0.015)
    np.testing.assert_allclose(estimate.zernikes_m(5)[2:], [200e-9, 0, 90e-9], atol=8e-9)


@pytest.mark.parametrize("shape", ["ellipse", "rectangle", "mask"])
def test_pupils_that_are_not_round(tmp_path, shape):
    y, x = np.indices((60, 90))
    Image.fromarray(((abs(x - 45) < 14) | (abs(y - 30) < 17)).astype(np.uint8) * 255).save(tmp_path / "cross.png")
    outline = {"mask": tmp_path / "cross.png"} if shape == "mask" else {"shape": shape}
    described = bench(8, ROOMY | {"pupil": outline | {"size_m": (2.7e-3, 1.8e-3), "angle_deg": 20}})
    sim = simulator(described)
    variance, estimate = error(described, sim)
    assert variance < 0.06 and not estimate.warning
    assert np.isfinite(estimate.opd_m(64)).mean() == pytest.approx(sim.telescope.transmission.mean(), abs=0.04)
    if shape != "mask":
        assert f"--shape {shape}" in init(tmp_path, sim.expose().frame)[0]["notes"][0]
        pupil = init(tmp_path, sim.expose().frame, shape=shape)[1].pupil
        assert [*pupil.size_m, pupil.angle_deg / 1e4] == pytest.approx([2.7e-3, 1.8e-3, 2e-3], rel=0.03)


def test_a_mask_that_its_circle_would_cut_is_refused(tmp_path):
    np.save(tmp_path / "square.npy", np.ones((20, 20)))
    with pytest.raises(InputError, match=r"pupil\.size_m"):
        Estimator(bench(6, {"pupil.mask": tmp_path / "square.npy"}))


@pytest.mark.parametrize("side", [8, 120, 32])
def test_a_mask_leaves_lenslets_out(tmp_path, side):
    """One pixel a lenslet, the frame's own shape, or any size across the pupil."""
    mask = np.ones((8, 8))
    mask[2, 4] = mask[5, 3] = 0
    np.save(tmp_path / "valid.npy", np.kron(mask, np.ones((side // 8,) * 2)))
    described = bench(8, {"sh.lenslet_mask": tmp_path / "valid.npy"})
    frame, estimator = simulator(described).step().frame, Estimator(described)
    expected, spoilt = estimator.update(frame).coefficients_m, frame.copy()
    spoilt[32:43, 62:73] = np.roll(spoilt[32:43, 62:73], 3, axis=1)
    estimator.reset()
    np.testing.assert_allclose(estimator.update(spoilt).coefficients_m, expected, atol=1e-3 * np.abs(expected).max())
    assert np.abs(Estimator(bench(8)).update(spoilt).coefficients_m - expected).max() > 0.03 * np.abs(expected).max()


def test_crop_and_datasec(tmp_path):
    sim = simulator(bench(6))
    described, frame = with_reference(bench(6), sim, tmp_path), sim.step().frame
    expected, padded = (
        Estimator(described).update(frame).coefficients_m,
        np.pad(frame, ((0, 4), (12, 8)), constant_values=7),
    )
    with pytest.raises(InputError, match="crop_px"):
        Estimator(described).update(padded)
    with pytest.raises(InputError, match="does not hold crop_px"):
        Estimator(described.changed({"sh.crop_px": (30, 0, 90, 90)})).update(padded)
    for name, section in (("good", "[13:102, 1:90]"), ("other", "[1:100,1:90]")):
        fits.writeto(tmp_path / f"{name}.fits", padded, fits.Header({"DATASEC": section}))
    assert agreeing(described, str(tmp_path / "other.fits")) is described
    np.testing.assert_array_equal(
        Estimator(agreeing(described, str(tmp_path / "good.fits"))).update(padded).coefficients_m, expected
    )
    # The reference may be the file with the overscan.
    np.save(tmp_path / "frame.npy", frame)
    swapped = agreeing(described.changed({"sh.reference": tmp_path / "good.fits"}), str(tmp_path / "frame.npy"))
    assert np.abs(Estimator(swapped).update(frame).coefficients_m).max() < 2e-10


def test_a_bench_from_an_aberrated_frame_says_what_is_unknown(tmp_path):
    truth = {"sh.rotation_deg": 4.0, "sh.grid_origin_px": (81.3, 96.2), "pupil.center_px": (93.0, 85.0)}
    amounts = {4: 500e-9, 5: -150e-9, 7: 80e-9}
    frame = simulator(bench(8, ROOMY | IN_FOCUS | truth), STILL | {"aberrations.zernikes_m": amounts}).step().frame
    found, described = init(tmp_path, frame, flat=False)
    estimate = Estimator(described, effort="converged").update(frame)
    assert (
        described.sh.reference is None
        and "Tilt" in found["notes"][0]
        and found["notes"][1] in (tmp_path / "bench.toml").read_text()
    )
    np.testing.assert_allclose(estimate.zernikes_m(7)[2:], [amounts.get(noll, 0) for noll in range(4, 9)], atol=15e-9)


def doubled(light, share, shift):
    return light + share * ndimage.shift(light, shift, order=1)


@pytest.mark.parametrize(
    "flaw",
    ["near twins", "far twins", "faint twins", "stripes", "spots outside", "dark with spots", "dark too bright"],
)
def test_init_survives(tmp_path, flaw):
    true, random = bench(10, IN_FOCUS | {"sh.lenslets": 16}), np.random.default_rng(0)
    light, dark = simulator(true).expose().frame - 100.0, None
    everywhere = simulator(true, {"truth.pupil.diameter_m": 7e-3}).expose().frame - 100.0
    y, x = np.indices(light.shape)
    if "twins" in flaw:
        light = doubled(light, *{"near": (1, (1, 3.5)), "far ": (0.95, (2, 5.5)), "fain": (0.5, (7, 7))}[flaw[:4]])
    elif flaw == "stripes":
        light += random.exponential(120, (len(light), 1)) + random.exponential(60, len(light))
    elif flaw == "spots outside":
        light += 0.25 * everywhere * (np.hypot(x - 119.5, y - 119.5) > 70)
    elif flaw == "dark with spots":
        dark = 100 + 0.3 * np.roll(everywhere, (3, 4), (0, 1)) + 40 * np.sin(x / 9) ** 2
    else:
        dark = 400 + 3000 * np.exp(-((x - 130) ** 2 + (y - 100) ** 2) / 300) + random.normal(0, 20, light.shape)
    found, described = init(tmp_path, light + 100, dark)
    assert [found["diameter_m"], found["pitch_px"]] == pytest.approx([3e-3, 15], rel=0.05) and found["grid"] == "square"
    assert np.abs(Estimator(described).update(light + 100).coefficients_m).max() < 2e-9


@pytest.mark.parametrize("seed", [0, 1])
def test_stripes_that_cross_are_no_spots_and_the_reference_reads_zero(tmp_path, seed):
    random, (y, x) = np.random.default_rng(seed), np.indices((560, 640)) - np.array([280, 320])[:, None, None]

    def ridges(along, period, width):
        return np.exp(-0.5 * (((along + period / 2) % period - period / 2) / width) ** 2)

    beam = np.hypot(np.round(x / 32), np.round(y / 32)) < 5.4
    light = beam * (4 + 11 * ridges(x, 32, 3) * ridges(y, 32, 3)) + 3 * (ridges(x, 31, 4) + ridges(y + 5, 33, 4))
    np.save(tmp_path / "flat.npy", frame := random.normal(40 + light, 1.2).round().astype(np.uint8))
    first = init_bench(tmp_path / "flat.npy", wavelength_m=800e-9, pitch_m=240e-6, focal_length_m=7e-3, pixel_m=7.5e-6)
    assert first.summary["lenslets"] == pytest.approx(beam.sum() / 32**2, abs=3)
    assert not any("zero" in note for note in first.summary["notes"])
    assert np.abs(Estimator(first.bench, effort="converged").update(frame).zernikes_m()).max() < 1e-9
