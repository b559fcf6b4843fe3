"""The noise that series of frames show, beside the noise that they were made with."""

import numpy as np
import pytest

from lecao.wfs.survey.noise import PixelMoments, measure_noise
from support import bench


def moments(folder, name, frames, lit=True):
    np.save(folder / name, frames)
    return PixelMoments.read(folder / name, bench(6).sh, lit)


def camera(light_e, rows=0.0, columns=0.0, flicker=0.0, noisy=None, count=24):
    """With 2.5 electrons a count, and 5 of read noise."""
    random, shape = np.random.default_rng(0), (count, *light_e.shape)
    electrons = random.poisson(light_e * random.normal(1, flicker, (count, 1, 1))) + random.normal(0, 5, shape)
    electrons += random.normal(0, rows, (count, shape[1], 1)) + random.normal(0, columns, (count, 1, shape[2]))
    return 100 + (electrons + (0 if noisy is None else random.normal(0, 20, shape) * noisy)) / 2.5


Y, X = np.indices((160, 200)) % 20 - 9.5
SPOTS_E = 4000 * np.exp(-(X**2 + Y**2) / 8)


@pytest.mark.parametrize("with_darks", [False, True])
@pytest.mark.parametrize(("rows", "columns", "flicker"), [(0, 0, 0), (4, 0, 0.05), (2, 3, 0)])
def test_gain_and_noise_are_told_from_offsets_and_flicker(tmp_path, with_darks, rows, columns, flicker):
    lit = moments(tmp_path, "lit.npy", camera(SPOTS_E, rows, columns, flicker))
    darks = moments(tmp_path, "dark.npy", camera(0 * SPOTS_E, rows, columns), lit=False) if with_darks else None
    noise = measure_noise(100.0, lit, darks)
    assert (noise.gain_e_per_adu, noise.read_adu * 2.5) == pytest.approx((2.5, 5), rel=0.06)
    assert np.multiply(noise.line_adu, 2.5) == pytest.approx([rows, columns], rel=0.15)
    assert lit.flicker == pytest.approx(flicker, rel=0.3, abs=1e-3) and noise.variance_adu2 is None


def test_noisy_pixels_are_found_in_the_dark(tmp_path):
    noisy = np.random.default_rng(1).uniform(size=X.shape) < 0.02
    darks = moments(tmp_path, "dark.npy", camera(0 * SPOTS_E, noisy=noisy), lit=False)
    variance = measure_noise(100.0, moments(tmp_path, "lit.npy", camera(SPOTS_E, noisy=noisy)), darks).variance_adu2
    assert ((variance > variance.min()) != noisy).mean() < 1e-3
    assert variance[noisy].mean() * 2.5**2 == pytest.approx(425, rel=0.1)
