from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from lecao.offline.restoration.demos import NAMES, compare, rms
from lecao.wfs import InputError, restore
from lecao.wfs.paper.solvers import minimise
from lecao.wfs.restoration.fit import Fit
from lecao.wfs.restoration.stages import Stage
from lecao.wfs.schemes.reading import read_series
from restoring import relative_error, trial


def small(name, changes=None):
    made = trial(name, frames=2, field_widths=32, last_zernike=15, rms_rad=0.6)
    scheme = made.scheme.changed({"modes.count": 14, **(changes or {})})
    return made, scheme


@pytest.mark.parametrize("name", NAMES)
def test_each_scheme_finds_its_wavefronts(name):
    made = trial(name, seed=3, frames={"mfbd": 12, "pd": 1}.get(name, 4))
    assert relative_error(made, restore(made.scheme, made.cubes)) < (0.5 if name == "mfbd" else 0.25)


def test_beams_that_show_different_objects_still_give_diversity():
    made = trial("objects", seed=3)
    assert relative_error(made, restore(made.scheme, made.cubes)) < 0.25


@pytest.mark.parametrize(
    ("name", "changes"),
    [("pds", {}), ("pds", {"solver.gamma_obj": 1e-3}), ("sh-camera", {}), ("mixed", {}), ("pds", {"source": "point"})],
)
def test_the_gradient_against_finite_differences(name, changes):
    (made, scheme), random = small(name, changes), np.random.default_rng(0)
    fit = Fit(scheme, read_series(scheme, made.cubes))
    fit.refresh(10, 1)
    problem, beta = fit.problem(Stage()), fit.beta + 0.1 * random.normal(size=len(fit.beta))
    gradient = problem.evaluate(beta)[1]
    for direction in (gradient, gradient * random.uniform(-0.5, 1, len(beta))):
        step = 5e-3 * direction / np.linalg.norm(direction)
        assert (problem.evaluate(beta + step)[0] - problem.evaluate(beta - step)[0]) / 2 == pytest.approx(
            gradient @ step, rel=0.01
        )


def test_equal_channels_are_classical_phase_diversity():
    """The paper's metric, written out for one shared wavefront and minimised by SciPy."""
    made = trial("pds", frames=1, field_widths=32, last_zernike=10, rms_rad=0.5)
    scheme = made.scheme.changed({"modes.count": 9, "solver.gamma_obj": 1e-3, "solver.gamma_wf": 0})
    fit = Fit(scheme, read_series(scheme, made.cubes))
    fit.refresh(20, 1)
    term = fit.problem(Stage()).terms[0]
    metric = replace(term.metric, weights=np.ones(2, np.float32))
    problem = replace(fit.problem(Stage()), terms=[replace(term, metric=metric)])

    def classical(values):
        alpha = np.concatenate([values, -values[:2], values[2:]])
        transfer, data = term.image(alpha)[0].astype(complex), metric.data.astype(complex)
        total = 1e-3 + (np.abs(transfer) ** 2).sum(axis=0)
        return (
            metric.frequency_weights
            * ((np.abs(data) ** 2).sum(axis=0) - np.abs((data.conj() * transfer).sum(axis=0)) ** 2 / total)
        ).sum() / 2

    solution = minimise(problem, fit.beta, tolerance=1e-3)
    ours = problem.alpha(solution.beta)[:9]
    assert classical(ours) == pytest.approx(solution.value, rel=1e-4)
    np.testing.assert_allclose(optimize.minimize(classical, ours + 0.05, method="Powell", tol=1e-6).x, ours, atol=0.01)


def test_newton_and_quasi_newton_agree():
    made, scheme = small("pds")
    newton, quasi = (
        restore(scheme.changed({"solver.method": method}), made.cubes) for method in ("newton", "quasi-newton")
    )
    assert relative_error(made, newton) < 0.25
    np.testing.assert_allclose(newton.coefficients_m, quasi.coefficients_m, atol=4e-9)


def test_the_object_is_sharper_than_any_image():
    made = trial("pds", seed=3, frames=4)
    restored, scene = restore(made.scheme, made.cubes).objects[0], made.scenes[0]

    def likeness(image):
        spectrum = np.fft.fft2(image - image.mean()) * np.fft.fft2(scene - scene.mean()).conj()
        return np.fft.ifft2(spectrum).real.max() / image.size / image.std() / scene.std()

    assert likeness(restored) > max(map(likeness, made.cubes[0]))
    assert restored.std() / restored.mean() == pytest.approx(scene.std(), rel=0.15)


def test_a_bad_set_is_flagged_and_dropped():
    made = trial("pds", frames=6, field_widths=32)
    cubes = [cube.copy() for cube in made.cubes]
    cubes[1][2] = cubes[1][2].T
    restoration = restore(made.scheme.changed({"solver.drop_bad_sets": True}), cubes)
    true, fitted = compare(made, restoration)
    good = [key[1] != 2 for key in made.truth_m]
    assert restoration.bad_sets == [2] and restoration.set_metric.argmax() == 2
    assert rms((fitted - true)[good], made.weight) < 0.3


def test_the_l_curve_trades_fit_for_norm():
    made, scheme = small("pd", {"solver.gamma_wf": "l-curve"})
    restoration = restore(scheme, made.cubes)
    gammas, metric, norm = restoration.l_curve.T
    assert metric[0] > metric[-1] and norm[0] < norm[-1] and gammas[-1] < restoration.gamma_wf < gammas[0]
    ends = [restore(scheme.changed({"solver.gamma_wf": gamma}), made.cubes) for gamma in gammas[[0, -1]]]
    assert relative_error(made, restoration) < min(
        0.8 * relative_error(made, ends[0]), 1.15 * relative_error(made, ends[1])
    )


def test_one_frame_is_allowed():
    made = trial("mfbd", frames=1, field_widths=32)
    restoration = restore(made.scheme, made.cubes)
    assert np.isfinite(restoration.objects[0]).all() and restoration.objects[0].std() > made.cubes[0].std()


def test_mistakes_are_named():
    made, scheme = small("pds")
    for rule, message in [
        ({"rule": "zero", "value": 1.0, "mode": "tilts"}, r"contradict.*rule 3 \(sum_to_zero\).*rule 4 \(zero\)"),
        ({"rule": "zero", "mode": "focus"}, "does not exist"),
        ({"rule": "equal", "value": 1.0}, "takes no value"),
        ({"rule": "equal", "alon": "time"}, "nearest valid key is constraint.along"),
    ]:
        with pytest.raises(InputError, match=message):
            restore(
                scheme.changed(
                    {"constraint": [*(one.model_dump(exclude_unset=True) for one in scheme.constraint), rule]}
                ),
                made.cubes,
            )
    with pytest.raises(InputError, match="blank"):
        restore(scheme, [made.cubes[0], 0 * made.cubes[1]])
