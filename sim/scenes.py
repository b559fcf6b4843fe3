"""Extended scenes, and how a point spread function images them."""

import numpy as np
from scipy import fft, ndimage, spatial

from ..wfs.arrays import Floats
from ..wfs.coordinates import square_points

_CONTRAST = 0.14


def granulation(side: int, granule_px: float, random: np.random.Generator) -> Floats:
    """Bright cells with dark lanes, like the solar surface: unit mean, 14% RMS, and not periodic."""
    count = int(((side + 4 * granule_px) / granule_px) ** 2) + 3
    centres = random.uniform(-2 * granule_px, side + 2 * granule_px, (count, 2))
    distances, nearest = spatial.KDTree(centres).query(square_points(np.arange(side)), k=2)
    brightness = np.tanh(3 * np.diff(distances)[:, 0] / granule_px) * random.uniform(0.5, 1.3, count)[nearest[:, 0]]
    scene = ndimage.gaussian_filter(brightness.reshape(side, side), granule_px / 14)
    return 1 + _CONTRAST * (scene - scene.mean()) / scene.std()


def observe(scene: Floats, psfs: Floats, light: Floats | float = 1.0) -> Floats:
    """The part of the scene whose light is all known, through each of `psfs` [..., y, x].

    What a point spread function lacks of `light` lies beyond its edges, and veils the image evenly.
    """
    shape = [fft.next_fast_len(side, real=True) for side in scene.shape]
    blurred = fft.irfft2(fft.rfft2(psfs, shape) * fft.rfft2(scene.astype(psfs.dtype), shape), shape)
    veil = (light - psfs.sum(axis=(-2, -1))) * scene.mean()
    return (
        blurred[..., psfs.shape[-2] - 1 : scene.shape[0], psfs.shape[-1] - 1 : scene.shape[1]] + veil[..., None, None]
    )
