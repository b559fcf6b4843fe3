"""The simulator's compiled parts against hcipy's matrices, NumPy and SciPy."""

import numpy as np
import pytest
from scipy import stats

import support
from lecao.sim.lenslets import tile
from lecao.sim.noise import Noise


@pytest.mark.parametrize(
    ("changes", "scenario"),
    [
        ({}, {}),
        ({"sh.grid": "hexagonal", "sh.rotation_deg": 11, "sh.pixel_m": 300e-6 / 9.3}, {"rendering.spill": False}),
        ({"sh.frame_px": (50, 41), "sh.pixel_m": 300e-6 / 33}, {}),
    ],
)
def test_the_compiled_optics_are_the_product_of_hcipys_matrices(changes, scenario):
    sim = support.simulator(support.bench(5, changes), scenario)
    opd, optics = sim.step().opd_m, sim._optics[0]
    expected = tile(optics.spots(opd), optics.corners, sim.shape)
    np.testing.assert_allclose(optics.image(opd), expected, atol=1e-4 * expected.max())


@pytest.mark.parametrize("mean", [0.02, 1.5, 9.9, 10.1, 35, 4000])
def test_the_noise_is_poissons_and_normal_and_independent(mean):
    noise, (first, second) = Noise(400_000, np.random.default_rng(1)), np.full((2, 400_000), mean, np.float32)
    noise.draw(first)
    noise.draw(second)
    counts = np.arange(second.max() + 1)
    below = np.searchsorted(np.sort(second), counts, side="right") / len(second)
    assert np.abs(below - stats.poisson.cdf(counts, mean)).max() < 1.7 / len(second) ** 0.5
    assert second.var(dtype=float) == pytest.approx(mean, rel=0.04 if mean < 1 else 0.01)
    assert stats.kstest(noise.normals, "norm").pvalue > 0.01
    pairs = np.corrcoef([first, second, np.roll(second, 1), noise.normals, noise.normals**2])
    assert np.abs(np.triu(pairs, 1)).max() < 0.01


def test_the_strehl_ratio():
    sim = support.simulator(support.bench(5), {"atmosphere.r0_m": 2e-3})
    exposure, weights = sim.step(), sim.telescope.transmission
    field = np.average(np.exp(2j * np.pi * exposure.opd_m / 600e-9), weights=weights)
    assert sim.strehl(exposure) == pytest.approx(abs(field) ** 2, rel=1e-3)
