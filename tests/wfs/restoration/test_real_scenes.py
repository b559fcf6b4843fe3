"""Scenes, noise and seeing as telescopes give them, and the verdict on what goes wrong."""

import numpy as np
import pytest
from scipy import linalg, ndimage

from lecao.wfs import restore
from lecao.wfs.paper.metrics import power_of
from lecao.wfs.restoration.completion import complete
from lecao.wfs.restoration.fit import Fit
from lecao.wfs.restoration.schedule import Schedule
from lecao.wfs.schemes.reading import read_series
from restoring import REAL, object_error, relative_error, trial, with_tables

NO_SEARCH = {"solver.restarts": 0}


@pytest.mark.parametrize(("name", "scene"), [("pd", "planet"), ("pd", "stars"), ("pds", "threads")])
def test_scenes_that_do_not_fill_the_field_evenly(name, scene):
    made = trial(name, scene=scene, frames=1 if name == "pd" else 3, **REAL)
    restoration = restore(made.scheme, made.cubes)
    assert relative_error(made, restoration) < 0.45 and object_error(made, restoration.objects[0]) < 0.55
    assert restoration.warnings == []


def test_poor_seeing_is_measured_and_gets_more_modes():
    made = trial("pds", frames=4, rms_rad=2.0, **REAL)
    restoration = restore(made.scheme, made.cubes)
    assert relative_error(made, restoration) < 0.4 and object_error(made, restoration.objects[0]) < 0.4
    assert restoration.verdict["rms_rad"] == pytest.approx(2.0, rel=0.1) and restoration.verdict["modes"] == 209
    assert restoration.coefficients_m.shape == (8, 65 + 3)


def test_a_scheme_that_names_modes_or_seeing_keeps_them():
    made = trial("pd", **REAL)
    rules = [one.model_dump(exclude_unset=True) for one in made.scheme.constraint] + [{"rule": "zero", "mode": 64}]
    scheme = made.scheme.changed({"constraint": rules, "modes.rms_rad": 0.8, **NO_SEARCH})
    fit = Fit(scheme, read_series(scheme, made.cubes))
    Schedule(fit).run()
    assert (fit.count, fit.rms_rad) == (65, 0.8)


def test_each_channels_noise_has_its_own_colour():
    made = trial("pd", **REAL)
    cubes = [made.cubes[0], ndimage.convolve1d(made.cubes[1], [0.5, 0.5], axis=2)]
    fit = Fit(made.scheme.changed(NO_SEARCH), read_series(made.scheme, cubes))
    Schedule(fit).run()
    scene = fit.scenes[0]
    middle, columns = len(scene.band.rows) // 2, scene.band.columns / 2
    used = (columns > 0.2) & (columns < 0.4)
    expected = np.array([np.ones(used.sum()), np.cos(np.pi * columns[used]) ** 2]) / REAL["photons"]
    np.testing.assert_allclose(scene.uncertainty.noise_variance()[:, middle, used], expected, rtol=0.3)
    assert object_error(made, restore(made.scheme.changed(NO_SEARCH), cubes).objects[0]) < 0.5


@pytest.mark.parametrize("stated", ["noise_adu", "noise_frames"])
def test_stated_noise_is_used_as_it_is(stated, tmp_path):
    made, sigma = trial("pd", **REAL), 400.0
    np.save(tmp_path / "noise.npy", 50 + np.random.default_rng(0).normal(0, sigma, (4, 60, 70)))
    keys = {stated: sigma if stated == "noise_adu" else tmp_path / "noise.npy"}
    scheme = with_tables(made.scheme, keys, {})
    fit = Fit(scheme, read_series(scheme, made.cubes))
    for _ in range(3):
        fit.refresh(20, 3)
    first, second = np.median(fit.scenes[0].uncertainty.noise_variance(), axis=(1, 2)) * made.cubes[0].mean() ** 2
    assert first == pytest.approx(sigma**2, rel=0.1) and second == pytest.approx(REAL["photons"], rel=0.3)


def test_the_completed_images_have_the_likelihood_of_the_seen_pixels():
    """Dense linear algebra on a small field: the Gaussian quadratic form of the pixels that were seen."""
    made = trial("pd", **REAL)
    cubes = [cube[:, :12, :12].copy() for cube in made.cubes]
    cubes[0][0, 5, 7] = np.nan
    scheme = with_tables(made.scheme, *[{"noise_adu": 1000.0}] * 2)
    fit = Fit(scheme, read_series(scheme, cubes))
    scene = fit.scenes[0]
    (run,), power = scene.runs, scene.spectrum.power() * (scene.counts > 0)
    transfer = run.from_band(scene.transfer(fit.alpha), registered=True)
    noise = np.full(transfer.shape, 1e-3, np.float32)

    def covariance(images):
        spectra = run.spectra(images)
        return run.pixels(noise * spectra + transfer * run.from_band(power) * (transfer.conj() * spectra).sum(axis=0))

    whole = np.array([covariance(unit.reshape(run.values.shape)).ravel() for unit in np.eye(run.values.size)])
    seen, before = run.missing.ravel() == 0, run.values.ravel().astype(float)
    exact = before[seen] @ linalg.solve(whole[np.ix_(seen, seen)], before[seen])
    assert before @ linalg.solve(whole, before) > 1.2 * exact
    complete([run], [transfer], [noise], power, 200)
    after = run.values.ravel().astype(float)
    assert after @ linalg.solve(whole, after) == pytest.approx(exact, rel=0.03)


def test_bad_pixels_and_cosmic_rays_are_left_out():
    made, random = trial("pd", **REAL), np.random.default_rng(0)
    cubes = [cube.copy() for cube in made.cubes]
    cubes[0][random.random(cubes[0].shape) < 0.03] = np.nan
    cubes[0][0, 40, 50] = cubes[1][0, 20, 30] = 2e5
    clean, marred = (restore(made.scheme.changed(NO_SEARCH), own) for own in (made.cubes, cubes))
    assert object_error(made, marred.objects[0]) < 1.15 * object_error(made, clean.objects[0])
    assert marred.residuals[1][0, 20, 30] == pytest.approx(1.8e5, rel=0.1) and marred.warnings == []
    assert np.array_equal(np.isnan(marred.residuals[0]), np.isnan(cubes[0]))
    assert np.std(clean.residuals[0]) == pytest.approx(np.sqrt(REAL["photons"]), rel=0.2)


def test_a_frame_that_the_camera_dropped_is_left_out():
    made = trial("pds", frames=3, **REAL)
    cubes = [cube.copy() for cube in made.cubes]
    cubes[0][1] = 0
    restoration = restore(made.scheme.changed(NO_SEARCH), cubes)
    assert object_error(made, restoration.objects[0]) < 0.4 and "1 of the images are blank" in restoration.warnings[0]


def test_the_filters_of_the_output():
    made = trial("pd", scene="stars", **REAL)
    plain, positive, smoother, cut = (
        restore(made.scheme.changed({"output": output, "modes.count": 65, **NO_SEARCH}), made.cubes).objects[0]
        for output in ({}, {"positive": True}, {"noise_filter": 1e3}, {"cutoff": [0.3, 0.4]})
    )
    assert plain.min() < -0.02 * plain.max() and positive.min() == 0 and positive.argmax() == plain.argmax()
    assert positive.sum() == pytest.approx(plain.sum(), rel=0.1) and smoother.max() < 0.9 * plain.max()
    window, radius = np.outer(*[np.hanning(96)] * 2), np.hypot(*np.meshgrid(*[np.fft.fftfreq(96, 0.5)] * 2))
    kept = power_of(np.fft.fft2(cut * window)), power_of(np.fft.fft2(plain * window))
    assert kept[0][radius > 0.45].sum() < 1e-3 * kept[1][radius > 0.45].sum()
    assert kept[0][radius < 0.25].sum() == pytest.approx(kept[1][radius < 0.25].sum(), rel=0.02)


def test_a_quick_fit_needs_few_evaluations():
    made = trial("pds", frames=3, **REAL)
    restoration = restore(made.scheme.changed({"solver.effort": "quick"}), made.cubes)
    assert restoration.evaluations < 40 and relative_error(made, restoration) < 0.5


def noise_alone(cube):
    return np.random.default_rng(int(cube.sum())).normal(100, 3, cube.shape)


@pytest.mark.parametrize(
    ("spoil", "changes", "warning"),
    [
        (lambda cubes: [cubes[0], cubes[1][..., ::-1]], {}, "the model does not fit"),
        (lambda cubes: [cubes[0], ndimage.rotate(cubes[1], 0.6, (1, 2), False, mode="mirror")], {}, "may be biased"),
        (lambda cubes: list(map(noise_alone, cubes)), {}, "too little detail"),
        (lambda cubes: cubes, {"solver.steps": 1}, "ran out of steps"),
    ],
)
def test_what_went_wrong_is_said(spoil, changes, warning):
    made = trial("pd", **REAL)
    assert warning in " ".join(restore(made.scheme.changed(NO_SEARCH | changes), spoil(made.cubes)).warnings)


def test_halves_that_show_different_scenes_disagree():
    made = trial("mfbd", frames=4, rms_rad=0.3, **REAL)
    cube = made.cubes[0].copy()
    cube[1::2] = 0.5 * (cube[1::2] + cube[1::2, ::-1])
    same, changed = (restore(made.scheme.changed(NO_SEARCH), [own]) for own in (made.cubes[0], cube))
    assert same.warnings == [] and any("halves" in warning for warning in changed.warnings)
