"""Each kernel against its NumPy twin, and the compiled fit against the general solver."""

import numpy as np
import pytest
from scipy import ndimage, optimize, sparse

import support
from lecao.wfs import Estimator
from lecao.wfs.bench.detector import Pixels
from lecao.wfs.compiled import products, squeezed
from lecao.wfs.compiled.compiling import kernel
from lecao.wfs.compiled.products import in_rows, product
from lecao.wfs.compiled.simd import LANES, aligned
from lecao.wfs.compiled.team import ALONE
from lecao.wfs.kernels.dissection import Dissection
from lecao.wfs.kernels.remainder import make_remainder, move_remainder, room_for
from lecao.wfs.kernels.shifts import balanced, make_taper
from lecao.wfs.model.array_channel import array_optics
from lecao.wfs.model.camera_channel import camera_axes, camera_channel
from lecao.wfs.model.factor import apply_inverse
from lecao.wfs.model.ties import cell_points, sample_points
from lecao.wfs.paper.metrics import PointMetric
from lecao.wfs.paper.solvers import minimise
from lecao.wfs.spots.windows import cut_out, thresholded_centroids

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
    return estimator._supervisor.history, estimator._supervisor.history.fit


@kernel
def multiplied(matrix, source, columns, target):
    product(matrix, source, columns, target, (columns * LANES, LANES))


@pytest.mark.parametrize(("rows", "inner", "columns"), [(2, 1, 1), (7, 5, 3), (24, 12, 14), (33, 40, 5)])
def test_product_of_any_size_and_band(rows, inner, columns):
    matrix = np.triu(np.tril(RANDOM.normal(size=(rows, inner)), 6), -9)
    source, target = aligned(RANDOM.normal(size=(inner, columns, LANES))), aligned((rows, columns, LANES))
    multiplied(products.pack(matrix), source.ravel(), columns, target.ravel())
    np.testing.assert_allclose(target, np.tensordot(matrix, source, 1), atol=1e-5)


def test_a_squeezed_matrix_spends_its_bytes_where_the_inputs_are_large():
    matrix, spreads = RANDOM.normal(size=(70, 90)), np.repeat([100, 1, 1e-4], 30)
    matrix = (matrix * np.append(1e-26, np.ones(69))[:, None]).astype(np.float32)  # as of an actuator in a corner
    small = squeezed.squeezed(squeezed.squeeze(squeezed.in_bands(matrix), spreads, tolerance=0.01))
    assert set(small.fine.numbers) == set(range(30)) and set(small.coarse.numbers) == set(range(30, 60))
    values, result = aligned(spreads * RANDOM.normal(size=90)), np.empty(70)
    assert squeezed.multiply(ALONE, small, values, result)
    np.testing.assert_allclose(result, squeezed.unsqueeze(small, 90).astype(float) @ values, atol=1e-3)
    assert np.std((result - matrix @ values) / np.linalg.norm(matrix.astype(float), axis=1)) < 0.01
    assert not squeezed.multiply(ALONE, small, aligned(np.full(90, np.nan)), result)


def lattice_system(side):
    line = sparse.diags_array([-1.0, 2.001, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    bending = sparse.kronsum(line, line)
    return sparse.csr_array(bending @ bending + 0.3 * bending), np.argwhere(np.ones((side, side)))


@pytest.mark.parametrize("side", [3, 9, 41])
def test_nested_dissection_solves_as_scipy_does(side):
    system, places = lattice_system(side)
    dissection, rights = Dissection(system, places), RANDOM.normal(size=(2, side**2))
    expected = sparse.linalg.spsolve(system, rights.T).T
    np.testing.assert_allclose(
        dissection.solve(dissection.factor(system), rights), expected, atol=3e-4 * expected.std()
    )


def test_its_factor_grows_little_faster_than_the_lattice():
    systems = [lattice_system(side) for side in (30, 120)]
    small, large = (Dissection(*pair).factor(pair[0]).blocks.size / len(pair[1]) for pair in systems)
    assert large < 2.2 * small, "a banded factor would grow fourfold"


@pytest.mark.parametrize("pitch_px", [13.3, 37])
def test_centroids_and_windows(pitch_px):
    optics = {"sh.pixel_m": 300e-6 / pitch_px, "sh.lenslets": 5}
    history, fit = fitted(optics, {"light.photons": 3e4}, effort="realtime")
    pixels, finder, lit = history.pixels, history.finder, history.conditions.layout.shares > 0.3
    side, model, term = finder.boxes.side, fit.prior.model, fit.metric.pixels
    windows, centres = cut_out(pixels.image, finder.boxes.corners.T[: len(lit)] + (side - 1) / 2, side)
    np.testing.assert_allclose(
        finder.centroids_px.T[lit], (centres + thresholded_centroids(windows, 0.1, 2))[lit], atol=2e-3
    )
    np.testing.assert_allclose(finder.flux[lit], windows.sum(axis=(1, 2))[lit], rtol=1e-5)
    centres, turbulence = term._windows.corners_px.T + (model.window - 1) / 2, fit.prior.turbulence(term.spot_tilts)
    expected = cut_out(pixels.image, centres, model.window)[0]
    if term._remainder.faded(turbulence, term.level.photons):
        expected = expected - term._remainder.windows(finder, centres, turbulence)
    metric = term.general_form()[0]
    assert model.binning == (2 if pitch_px > 30 else 1)
    binned = expected.reshape(len(lit), -1, model.binning, model.window // model.binning, model.binning).sum(
        axis=(2, 4)
    )
    np.testing.assert_allclose(metric.data, np.maximum(binned, -metric.floor), atol=0.02)


@pytest.mark.parametrize(
    ("changes", "scenario"),
    [
        ({"modes.petals": 3}, {"detector.cosmic_rays": 3}),
        ({"sh.grid": "hexagonal", "sh.lenslets": 5, "sh.pixel_m": 37.5e-6}, {}),
        ({"sh.saturation_adu": 1200}, {}),
        ({"sh.pixel_m": 300e-6 / 31, "sh.saturation_adu": 400}, {}),
        (support.SCENE_SENSOR, support.GRANULATION),
    ],
)
def test_the_compiled_fit_is_the_general_problem(changes, scenario):
    _, fit = fitted(changes, scenario)
    problem, model = fit.metric.general_problem(), fit.prior.model
    answer = model.unflatten(fit.stepper.state).astype(float)
    nearby, ours, theirs = (
        answer + 0.05 * RANDOM.normal(size=answer.shape),
        aligned(fit.stepper.state.shape),
        np.zeros(problem.precision.shape[0]),
    )
    value = fit.metric.pixels.evaluate(aligned(model.flatten(nearby)), ours)
    assert value == pytest.approx(problem.terms[0].add_gradient(nearby.ravel(), theirs), rel=1e-3)
    np.testing.assert_allclose(model.unflatten(ours).ravel(), theirs[: answer.size], atol=2e-3 * np.abs(theirs).max())

    basis = problem.null_basis[: answer.size]
    start = np.pad(answer[:, :3], ((0, 0), (0, answer.shape[1] - 3))).ravel()
    beta = sparse.linalg.spsolve(
        sparse.csc_array(30 * basis.T @ basis + problem.null_basis.T @ problem.precision @ problem.null_basis),
        30 * start @ basis,
    )
    general = (basis @ minimise(problem, beta, steps=400, tolerance=1e-4).beta).reshape(answer.shape)
    fit.stepper._lenslets = 0
    fit.stepper.refine(fit.metric.pixels.evaluate, fit.metric.factored(), 300)
    difference = (general - model.unflatten(fit.stepper.state))[model.layout.shares > 0.5]
    difference[:, 0] -= difference[:, 0].mean()
    if model.layout.bench.source.kind == "unknown":
        # The scene takes up any common tilt, and what the prior says of that is below the metric's rounding.
        for plane in (model.unflatten(one)[model.layout.shares > 0.5] for one in model.planes):
            difference -= plane * (plane * difference).sum() / (plane**2).sum()
    assert np.sqrt((difference**2).sum(axis=1).mean()) < 0.02 < 0.1 * np.sqrt((answer[:, 3:] ** 2).sum(axis=1).mean())


def test_the_factorisation_inverts_the_reduced_normal_equations():
    _, fit = fitted({"modes.petals": 4}, effort="realtime")
    problem, model, normal = fit.metric.general_problem(), fit.prior.model, fit.metric.factored()
    blocks = sparse.block_diag(fit.metric.reconstructor.curvature(fit.metric.weighing))
    basis, right = problem.null_basis[: blocks.shape[0]], blocks @ RANDOM.normal(size=blocks.shape[0])
    reduced = basis.T @ blocks @ basis + problem.null_basis.T @ problem.precision @ problem.null_basis
    expected = basis @ np.linalg.solve(reduced.toarray(), right @ basis)
    solved = apply_inverse(normal, model.flatten(right.reshape(1, len(model.layout), -1)))[0]
    np.testing.assert_allclose(model.unflatten(solved).ravel(), expected, atol=2e-3 * np.abs(expected).max())


def test_the_camera_kernel():
    _, fit = fitted(CAMERA, effort="realtime")
    model, term = fit.prior.model, fit.camera.term
    table = model.layout.bench.camera
    channel = camera_channel(model, table, (50, 44), np.zeros(0))[0]
    points = cell_points(channel.amplitude.shape[-1], 4) @ camera_axes(table).T * model.layout.across
    ties = sample_points(model, points, channel.amplitude[0] > 0).matrix(model.padded_count) * 6 / 8
    channel = type(channel)(channel.optics, channel.amplitude, channel.known_phase, ties)
    exposure, side = term._exposure, len(channel.optics.to_rows)
    floor, outlier = exposure.floors.reshape(1, side, side), exposure.outlier[0]
    metric = PointMetric(
        exposure.data.reshape(1, side, side) ** 2 - floor,
        floor,
        exposure.weights[:1],
        exposure.usable.reshape(1, side, side),
        outlier,
    )
    state, gradient = (
        aligned(fit.stepper.state[: ties.shape[0]] + 0.05 * RANDOM.normal(size=ties.shape[0])),
        aligned(ties.shape[0]),
    )
    imaged = channel.image(state[None])
    value, slopes = metric.evaluate(imaged.images)
    assert term.add(state, gradient) == pytest.approx(value, rel=2e-3)
    np.testing.assert_allclose(gradient, channel.gradient(imaged, slopes)[0], atol=3e-3 * np.abs(gradient).max())


def test_balance_finds_where_the_tapered_moment_vanishes_whatever_the_background():
    y, x = np.indices((40, 50))
    spot = 900 * np.exp(-(((x - 21.3) + 0.6 * (y - 17.8)) ** 2) / 9 - (y - 17.8) ** 2 / 5)
    spot += 200 * np.exp(-((x - 25) ** 2 + (y - 19) ** 2) / 4)

    def moments(place):
        rises = [np.clip((8.5 - abs(axis - centre)) / 3, 0, 1) for axis, centre in zip((x, y), place, strict=True)]
        light = spot * np.prod([rise**2 * (3 - 2 * rise) for rise in rises], axis=0)
        return [(light * (x - place[0])).sum(), (light * (y - place[1])).sum()]

    for level in (0, 300):
        places = balanced(Pixels.holding(spot + level, 1).plane, make_taper(8.5, 3, 6), np.array([[20.0], [19.0]]))
        np.testing.assert_allclose(places[:, 0], optimize.fsolve(moments, [21, 18]), atol=0.05 if level else 1e-3)


def test_the_remainder_moves_as_a_spline_does():
    tiles = ndimage.gaussian_filter(RANDOM.normal(size=(3, 23, 23)), (0, 2, 2))
    remainder, moves = make_remainder(tiles, 3, np.zeros((2, 3))), np.array([[0, 1.3, -2.6], [0, -0.4, 2.2]])
    move_remainder(
        remainder, in_rows(moves), in_rows(0 * moves), in_rows(np.array([1, 2, 3])), moved := room_for(3, 13)
    )
    expected = [
        flux * ndimage.shift(tile, move[::-1]) for flux, tile, move in zip((1, 2, 3), tiles, moves.T, strict=True)
    ]
    np.testing.assert_allclose(moved[..., :13], np.array(expected)[:, 5:-5, 5:-5], atol=0.01)


def test_the_shift_metric():
    _, fit = fitted(effort="fast")
    fit.metric.weigh(fit._spots, 0.1, b"")
    shifts, model = fit.shifts, fit.prior.model
    gauge, state, gradient = (
        shifts.gauge,
        aligned(RANDOM.normal(size=fit.stepper.state.shape)),
        aligned(fit.stepper.state.shape),
    )
    misses = np.einsum("jam,jm->ja", gauge.response, model.unflatten(state))
    misses -= np.einsum("jab,bj->ja", np.linalg.pinv(gauge.colouring), shifts.shifts_px)
    assert shifts.weights.min() > 0
    assert shifts.add(state, gradient) == pytest.approx(shifts.weights @ (misses**2).sum(axis=1) / 2, rel=1e-4)
    expected = np.einsum("j,ja,jam->jm", shifts.weights, misses, gauge.response)
    np.testing.assert_allclose(model.unflatten(gradient), expected, atol=1e-4 * np.abs(expected).max())


def test_the_whole_arrays_gradient_with_uneven_trust():
    history, fit = fitted({"sh.coherent": True})
    array, state = (
        fit.metric.reconstructor.array_term(0),
        aligned(fit.stepper.state + 0.03 * RANDOM.normal(size=fit.stepper.state.shape)),
    )
    array.take(history.finder, fit.stepper.state, RANDOM.uniform(0.1, 1, len(fit.prior.model.layout)))
    gradient, step = aligned(state.shape), 0.002 * RANDOM.normal(size=state.shape)
    array.add(state, gradient)
    ahead, behind = (array.add(aligned(state + sign * step), aligned(state.shape)) for sign in (1, -1))
    assert (ahead - behind) / 2 == pytest.approx(gradient @ step, rel=0.02)


def test_the_whole_array_with_gaps_is_hcipys_fresnel_propagation():
    changes = {"sh.coherent": True, "sh.fill": 0.8, "sh.gap_light": 0.8, "sh.gap_phase_rad": 1.0, "sh.blur_px": 0.5}
    described = support.bench(4, changes)
    frame = support.simulator(described, {"detector.noise": False, "light.photons": 2e5}).expose().frame - 100.0
    channel, _, (x, y) = array_optics(Estimator(described)._supervisor.history.conditions.layout)
    image = channel.optics.detect(abs(channel.optics.field(channel.amplitude * np.exp(1j * channel.known_phase))) ** 2)
    np.testing.assert_allclose(image[0, -y : 60 - y, -x : 60 - x] * 2e5 / 0.8**2, frame, atol=0.04 * frame.max())
