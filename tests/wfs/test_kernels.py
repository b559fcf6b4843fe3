"""Each kernel against its NumPy twin, and the compiled fit against the general solver."""

import numpy as np
import pytest
from scipy import sparse

import support
from lecao.wfs import Estimator
from lecao.wfs.factor import apply_inverse
from lecao.wfs.kernels import products
from lecao.wfs.kernels.imaging import from_lanes
from lecao.wfs.kernels.simd import aligned
from lecao.wfs.metrics import PointMetric
from lecao.wfs.pupil_terms import camera_axes, camera_channel
from lecao.wfs.sampling import cell_points, sample_points
from lecao.wfs.solvers import minimise
from lecao.wfs.spot_search import cut_out, thresholded_centroids

RANDOM = np.random.default_rng(0)
CAMERA = {
    "camera": {
        "wavelength_m": 8e-7,
        "pixels_per_lambda_over_d": 2.2,
        "defocus_m": 1e-7,
        "frame_px": (44, 50),
        "rotation_deg": 20,
    }
}


def fitted(changes=None, scenario=None, effort="converged", lenslets=4):
    bench = support.bench(lenslets, changes)
    exposure, estimator = support.simulator(bench, scenario).step(), Estimator(bench, effort=effort)
    assert estimator.update(exposure.frame, exposure.camera).valid
    return estimator._pipeline, estimator._pipeline.solvers.main


@pytest.mark.parametrize(("rows", "inner", "columns"), [(4, 1, 1), (7, 5, 3), (24, 12, 12), (33, 40, 5)])
def test_product_of_any_size_and_band(rows, inner, columns):
    matrix, source, target = (
        np.triu(np.tril(RANDOM.normal(size=(rows, inner)), 6), -9),
        aligned(RANDOM.normal(size=(inner, columns, 8))),
        aligned((rows, columns, 8)),
    )
    products.product(products.pack(matrix), source.ravel(), (8 * columns, 8), target.ravel(), (8 * columns, 8), columns)
    np.testing.assert_allclose(target, np.tensordot(matrix, source, 1), atol=1e-5)


def test_the_squeezed_projection_keeps_large_pistons_exact():
    matrix, values, modes = (
        RANDOM.normal(size=(21, 64)),
        aligned(RANDOM.normal(size=64) * np.repeat([100, 1], [16, 48])),
        np.empty(21),
    )
    words, scales = products.squeeze(matrix, precise=16)
    products.project(words, aligned(scales), np.ones(21), 64, aligned(len(scales)), values, modes)
    np.testing.assert_allclose(modes, products.unsqueeze(words, scales, 64)[:21] @ values, atol=1e-3)
    assert np.abs(modes - matrix @ values).max() < 3e-4 * np.abs(modes).max()


def test_centroids_and_windows():
    pipeline, fit = fitted({"sh.pixel_m": 300e-6 / 13.3, "sh.lenslets": 5}, effort="realtime")
    pixels, boxes, lit = pipeline.conditions.pixels, pipeline._finder.boxes, pipeline.conditions.layout.shares > 0.3
    windows, centres = cut_out(pixels.image, boxes.corners.T + (boxes.side - 1) / 2, boxes.side)
    np.testing.assert_allclose(
        boxes.centroids.T[lit], (centres + thresholded_centroids(windows, 0.1, 2))[lit], atol=2e-3
    )
    placing = fit.term._windows.placing
    expected = cut_out(pixels.image, placing.corners.T + (placing.side - 1) / 2, placing.side)[0]
    metric = fit.term.general_form()[0]
    np.testing.assert_allclose(metric.data, np.maximum(expected, -metric.floor), atol=0.01)


@pytest.mark.parametrize(
    ("changes", "scenario"),
    [
        ({"modes.petals": 3}, {"detector.cosmic_rays": 3}),
        ({"sh.grid": "hexagonal", "sh.lenslets": 5, "sh.pixel_m": 37.5e-6}, {}),
        ({"sh.saturation_adu": 1200}, {}),
        (support.SCENE_SENSOR, support.GRANULATION),
    ],
)
def test_the_compiled_fit_is_the_general_problem(changes, scenario):
    _, fit = fitted(changes, scenario)
    problem, model = fit.general_problem(), fit.prior.model
    answer = model.unflatten(fit._state).astype(float)
    nearby, ours, theirs = (
        answer + 0.05 * RANDOM.normal(size=answer.shape),
        aligned(fit._state.shape),
        np.zeros(problem.precision.shape[0]),
    )
    value = fit.term.evaluate(aligned(model.flatten(nearby)), ours)
    assert value == pytest.approx(problem.terms[0].add_gradient(nearby.ravel(), theirs), rel=1e-3)
    np.testing.assert_allclose(model.unflatten(ours).ravel(), theirs[: answer.size], atol=2e-3 * np.abs(theirs).max())

    basis = problem.null_basis[: answer.size]
    start = np.pad(answer[:, :3], ((0, 0), (0, answer.shape[1] - 3))).ravel()
    beta = sparse.linalg.spsolve(
        sparse.csc_array(30 * basis.T @ basis + problem.null_basis.T @ problem.precision @ problem.null_basis),
        30 * start @ basis,
    )
    general = (basis @ minimise(problem, beta, steps=400, tolerance=1e-4).beta).reshape(answer.shape)
    fit._tolerance = 0
    fit._descend(fit.term.evaluate, fit._normal(fit.term.level), 300)
    difference = (general - model.unflatten(fit._state))[model.layout.shares > 0.5]
    difference[:, 0] -= difference[:, 0].mean()
    assert np.sqrt((difference**2).sum(axis=1).mean()) < 0.02 < 0.1 * np.sqrt((answer[:, 3:] ** 2).sum(axis=1).mean())


def test_the_factorisation_inverts_the_reduced_normal_equations():
    _, fit = fitted({"modes.petals": 4}, effort="realtime")
    problem, model, normal = fit.general_problem(), fit.prior.model, fit._normal(fit.term.level)
    blocks = sparse.block_diag(from_lanes(normal.curvature, len(model.layout)).astype(float))
    basis, right = problem.null_basis[: blocks.shape[0]], blocks @ RANDOM.normal(size=blocks.shape[0])
    reduced = basis.T @ blocks @ basis + problem.null_basis.T @ problem.precision @ problem.null_basis
    expected = basis @ np.linalg.solve(reduced.toarray(), right @ basis)
    solved = apply_inverse(normal, model.flatten(right.reshape(1, len(model.layout), -1)))[0]
    np.testing.assert_allclose(model.unflatten(solved).ravel(), expected, atol=2e-3 * np.abs(expected).max())


def test_the_camera_kernel():
    _, fit = fitted(CAMERA, effort="realtime")
    model, term = fit.prior.model, fit._camera
    table = model.layout.bench.camera
    channel = camera_channel(model, table, (50, 44), np.zeros(0))[0]
    points = cell_points(channel.amplitude.shape[-1], 4) @ camera_axes(table).T * model.layout.across
    ties = sample_points(model, points, channel.amplitude[0] > 0).matrix(model.padded_count) * 6 / 8
    channel = type(channel)(channel.optics, channel.amplitude, channel.known_phase, ties)
    exposure, side = term._exposure, len(channel.optics.to_rows)
    floor, outlier = exposure.noise[:2]
    metric = PointMetric(
        exposure.data.reshape(1, side, side) ** 2 - floor,
        floor,
        exposure.weights[:1],
        exposure.usable.reshape(1, side, side),
        outlier,
    )
    state, gradient = (
        aligned(fit._state[: ties.shape[0]] + 0.05 * RANDOM.normal(size=ties.shape[0])),
        aligned(ties.shape[0]),
    )
    imaged = channel.image(state[None])
    value, slopes = metric.evaluate(imaged.images)
    assert term.add(state, gradient) == pytest.approx(value, rel=2e-3)
    np.testing.assert_allclose(gradient, channel.gradient(imaged, slopes)[0], atol=3e-3 * np.abs(gradient).max())
