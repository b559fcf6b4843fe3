"""Ways to describe the same images, and images that need preparing."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from lecao.sim.speckle import SpeckleBench
from lecao.wfs import FileWarning, InputError, Scheme, restore
from lecao.wfs.schemes.apertures import Aperture
from lecao.wfs.schemes.reading import SchemeFrames, read_series
from lecao.wfs.schemes.unknowns import Unknowns
from restoring import REAL, relative_error, trial, with_tables

QUICK = {"solver.restarts": 0, "modes.count": 44}


def test_darks_flats_and_saturation(tmp_path):
    made, random = trial("pd", **REAL), np.random.default_rng(0)
    dark, flat = random.uniform(90, 110, (96, 96)), random.uniform(0.8, 1.2, (96, 96))
    flat[3, 4] = 0
    np.save(tmp_path / "dark.npy", [dark - 1, dark + 1])
    np.save(tmp_path / "flat.npy", dark + 500 * flat)
    raw = dark + flat * made.cubes[0]
    raw[0, 9, 9] = 65535
    keys = {"dark": tmp_path / "dark.npy", "flat": tmp_path / "flat.npy", "saturation_adu": 65535}
    frames = read_series(with_tables(made.scheme, keys, {}), [raw, made.cubes[1]])[0].frames
    assert np.argwhere(np.isnan(frames[0])).tolist() == [[3, 4], [9, 9]]
    np.testing.assert_allclose(
        frames[np.isfinite(frames)], np.median(flat) * made.cubes[0][np.isfinite(frames)], rtol=1e-4
    )
    with pytest.raises(InputError, match="the dark has shape"):
        read_series(with_tables(made.scheme, keys, {}), [raw[:, 1:], made.cubes[1]])


def test_arcseconds_in_place_of_lambda_over_d():
    made = trial("pd", **REAL)
    keys = {"pixels_per_lambda_over_d": None, "pixel_arcsec": 0.0618794}
    metre = with_tables(made.scheme.changed({"pupil.diameter_m": 1.0}), keys, keys)
    assert read_series(metre, made.cubes)[0].pixel == pytest.approx(0.5, rel=1e-5)
    with pytest.raises(InputError, match=r"needs the telescope's pupil\.diameter_m"):
        with_tables(made.scheme, keys, keys)
    with pytest.raises(InputError, match=r"give 0\.02 pixels"):
        metre.changed({"pupil.diameter_m": 100.0})


@pytest.mark.parametrize(("angle_deg", "scale", "flip"), [(-107.0, 1.06, True), (1.3, 0.99, False)])
def test_a_channel_is_aligned_as_stated_or_as_measured(angle_deg, scale, flip):
    made, shift = trial("pd", **REAL), np.array([3.0, -2.0])
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    back = np.linalg.inv(scale * np.array([[cos, -sin], [sin, cos]]) @ np.diag([-1 if flip else 1, 1]))[::-1, ::-1]
    middle = np.full(2, 47.5)
    seen = ndimage.affine_transform(
        made.cubes[1][0], back, middle - back @ (middle + shift[::-1]), order=5, mode="mirror"
    )
    cubes, keys = [made.cubes[0], seen[None]], {"rotation_deg": angle_deg, "scale": scale, "flip": flip}
    stated = read_series(with_tables(made.scheme, {}, {**keys, "shift_px": shift.tolist()}), cubes)[1].frames
    assert (
        np.nanstd((stated - made.cubes[1])[:, 8:-8, 8:-8]) < 0.5 * np.sqrt(REAL["photons"]) and np.isnan(stated).any()
    )
    scheme = with_tables(made.scheme, {}, {"align": True})
    found = SchemeFrames(scheme, cubes).tables[1].alignment
    assert found.flip == flip and found.rotation_deg == pytest.approx(angle_deg, abs=0.3)
    assert found.scale == pytest.approx(scale, abs=0.005)
    if flip:
        assert relative_error(made, restore(scheme.changed({"solver.restarts": 0}), cubes)) < 0.6


def test_unrelated_images_cannot_be_aligned():
    made = trial("pd", **REAL)
    with pytest.raises(InputError, match="does not match"):
        read_series(
            with_tables(made.scheme, {}, {"align": True}), [made.cubes[0], trial("pd", seed=1, **REAL).cubes[1]]
        )


def test_diversity_that_is_not_defocus(tmp_path):
    """hcipy's astigmatism and coma, stated as Zernikes and as a map."""
    made = trial("pd", **REAL)
    bench, amounts = SpeckleBench(made.scheme.pupil, 600e-9, 1), {5: 130e-9, 6: -60e-9, 8: 30e-9}
    air, known = bench.turbulence(1, 0.7, 21), bench.telescope.zernikes(amounts)
    scene = bench.scene("granulation", 48, 0.25, 4)
    cubes = [bench.images(scene, 0.25, air + own, 600e-9, 0.5, 3e4) for own in (0, known)]
    np.save(tmp_path / "plate.npy", np.where(bench.telescope.transmission > 0, known * 1e9, np.nan))
    plain = {"defocus_m": None, "fit_defocus": None}
    true = bench.telescope.cell_means(air[0] - bench.fitted(air, 3)[0], 64)
    for keys in ({"diversity_m": amounts}, {"diversity_file": tmp_path / "plate.npy", "diversity_unit": "nm"}):
        found = restore(with_tables(made.scheme, {}, plain | keys).changed(QUICK), cubes).opd_m[0]
        lit = made.weight > 0.99
        planes = np.column_stack([np.ones(lit.sum()), *np.nonzero(lit)])
        assert np.sqrt(np.linalg.lstsq(planes, (found - true)[lit])[1][0] / lit.sum()) < 0.3 * true[lit].std()


def test_modes_and_pupil_from_files(tmp_path):
    made = trial("pd", last_zernike=15, field_widths=48)
    telescope = SpeckleBench(made.scheme.pupil, 600e-9, 0).telescope
    np.save(tmp_path / "modes.npy", [7 * telescope.zernikes({noll: 1.0}) for noll in range(1, 16)])
    np.save(tmp_path / "pupil.npy", telescope.transmission)
    own, named = (
        restore(made.scheme.changed({"solver.restarts": 0, **changes}), made.cubes)
        for changes in (
            {"modes.basis": tmp_path / "modes.npy", "pupil.mask": tmp_path / "pupil.npy"},
            {"modes.basis": "zernike", "modes.count": 14},
        )
    )
    assert own.verdict["modes"] == 14 and relative_error(made, own) < 0.2
    np.testing.assert_allclose(own.coefficients_m[:, 2:14], named.coefficients_m[:, 2:14], atol=3e-9)


def test_a_phase_plate_with_a_step_needs_no_fine_pupil(tmp_path):
    made = trial("pd", **REAL)
    np.save(tmp_path / "step.npy", np.repeat([[0.0, 0.25]], 64, axis=0).repeat(32, axis=1))
    keys = {"diversity_file": tmp_path / "step.npy", "diversity_unit": "waves", "defocus_m": None}
    scheme = with_tables(made.scheme, {}, keys)
    series = read_series(scheme, made.cubes)
    phase = Aperture.of(Unknowns(scheme, series), series[1], 24).known_phase[0]
    assert len(phase) <= 48 and phase[len(phase) // 2, -4] - phase[len(phase) // 2, 3] == pytest.approx(
        np.pi / 2, abs=0.02
    )


def test_channels_whose_pixels_have_no_common_period():
    made = trial("pd", **REAL)
    at = 47.5 + (np.arange(83) - 41) * 2 / 1.83
    coarse = ndimage.map_coordinates(made.cubes[1][0], np.meshgrid(at, at, indexing="ij"), order=5)
    scheme = with_tables(made.scheme, {}, {"pixels_per_lambda_over_d": 1.83}).changed({"solver.restarts": 0})
    restoration = restore(scheme, [made.cubes[0], coarse[None]])
    assert relative_error(made, restoration) < 0.6 and restoration.residuals[1].shape == (1, 83, 83)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"wavelength_m": None}, "wavelength_m is missing"),
        ({"pixel_arcsec": 0.1}, "either pixels_per_lambda_over_d or pixel_arcsec"),
        ({"dark": "d.fits", "bias_adu": 1}, "only one of dark and bias_adu"),
        ({"diversity_file": "d.fits"}, "diversity_unit"),
        ({"lenslets": 4, "flip": True}, "lenslets cannot be combined with flip"),
        ({"bench": "bench.toml"}, "cannot be combined with bench"),
        ({"basis": "legendre"}, "not kl, zernike or the name of an image file"),
        ({"align": True}, "what the others align to"),
    ],
)
def test_keys_that_do_not_go_together(keys, message):
    with pytest.raises(InputError, match=message):
        with_tables(trial("pd", **REAL).scheme, keys, {})


def test_a_scheme_with_every_kind_of_key_is_saved_and_loaded(tmp_path):
    keys = {
        "diversity_m": {5: 1e-7},
        "shift_px": [1, 2],
        "basis": tmp_path / "modes.fits",
        "flat": tmp_path / "flat.fits",
    }
    scheme = with_tables(
        trial("pd", **REAL).scheme, {"file": tmp_path / "a.fits"}, keys | {"file": tmp_path / "b.fits"}
    )
    scheme.save(tmp_path / "scheme.toml")
    assert Scheme.load(tmp_path / "scheme.toml").images == scheme.images


def test_the_tables_of_a_scheme_are_read_one_way_up(tmp_path):
    made = trial("pd", **REAL)
    fits.writeto(tmp_path / "a.fits", made.cubes[0], fits.Header({"ROWORDER": "BOTTOM-UP"}))
    fits.writeto(tmp_path / "b.fits", made.cubes[1][:, ::-1], fits.Header({"ROWORDER": "TOP-DOWN"}))
    with pytest.warns(FileWarning, match="b.fits: its ROWORDER is top-down"):
        read = read_series(with_tables(made.scheme, {"file": tmp_path / "a.fits"}, {"file": tmp_path / "b.fits"}))
    np.testing.assert_allclose(read[1].frames, made.cubes[1], rtol=1e-6)
