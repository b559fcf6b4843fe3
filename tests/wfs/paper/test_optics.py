"""The model and the bases against analytic optics and hcipy."""

import hcipy
import numpy as np
import pytest

import support
from lecao.wfs import ModeSet
from lecao.wfs.bench.lenslet_layout import grid_shape
from lecao.wfs.coordinates import bin_mean, midpoints, square_points
from lecao.wfs.model import bases
from lecao.wfs.model.lenslet_channels import FINE, LensletModel
from lecao.wfs.paper.turbulence import phase_covariance
from lecao.wfs.survey.conditions import nominal_layout


def test_zernikes_are_hcipys():
    grid = hcipy.make_pupil_grid(40)
    inside = np.hypot(grid.x, grid.y) < 0.5
    expected = [np.asarray(hcipy.zernike(*hcipy.noll_to_zernike(noll), 1, grid))[inside] for noll in range(2, 60)]
    np.testing.assert_allclose(bases.zernikes(58, np.asarray(grid.points)[inside]), expected, atol=1e-9)


def test_the_prior_has_kolmogorovs_structure_function():
    covariance = phase_covariance(np.zeros((1, 2)), np.array([[0, 0], [0.5, 0], [0, 2]]), 1e8)[0]
    np.testing.assert_allclose(2 * (covariance[0] - covariance[1:]), 6.88 * np.array([0.5, 2]) ** (5 / 3), rtol=0.01)


def test_karhunen_loeve_modes_are_orthonormal_and_independent_on_the_real_pupil():
    modes = ModeSet(support.bench(changes={"pupil.obscuration": 0.35, "modes.count": 30}))
    _, points, weights = modes.lit_grid()
    shapes = modes.at(points)
    np.testing.assert_allclose(shapes * weights @ shapes.T, np.eye(30), atol=0.04)
    covariance = (shapes * weights - np.outer(shapes @ weights, weights))[2:]
    covariance = covariance @ phase_covariance(points, points, 1e3) @ covariance.T
    sigma = np.sqrt(np.diag(covariance))
    assert np.abs(covariance / np.outer(sigma, sigma) - np.eye(28)).max() < 0.06 and sigma[0] > 4 * sigma[-1]


@pytest.mark.parametrize("pixels", [8, 16, 19, 40])
def test_a_tilted_square_lenslet_gives_a_moved_sinc_squared(pixels):
    bench = support.bench(changes={"sh.pixel_m": 300e-6 / pixels, "sh.detector_distance_m": None})
    model = LensletModel(nominal_layout(bench, None, grid_shape(bench)), FINE)
    shift, sampling = np.array([0.3, -0.2]) * model.layout.sampling_px, model.layout.sampling_px
    image = model.channels.image((2 * np.pi / sampling * shift @ model.basis.slopes)[None]).images[
        model.layout.areas.argmax()
    ]
    fine = square_points(midpoints(model.window * 9, model.window)) - shift
    expected = bin_mean((np.sinc(fine / sampling) ** 2).prod(axis=1).reshape(model.window * 9, -1), 9)
    assert np.abs(image - expected).max() < 0.015 * expected.max()
