"""Extended scenes, and how a point spread function images them."""

import numpy as np
from scipy import fft, ndimage, spatial

from ..wfs.arrays import Floats
from ..wfs.coordinates import centred, square_points

_CONTRAST = 0.14
_THREAD_LENGTH = 10
_STARLIGHT = 0.05


def granulation(side: int, granule_px: float, random: np.random.Generator) -> Floats:
    """Bright cells with dark lanes, like the solar surface: unit mean, 14% RMS, and not periodic."""
    count = int(((side + 4 * granule_px) / granule_px) ** 2) + 3
    centres = random.uniform(-2 * granule_px, side + 2 * granule_px, (count, 2))
    distances, nearest = spatial.KDTree(centres).query(square_points(np.arange(side)), k=2)
    brightness = np.tanh(3 * np.diff(distances)[:, 0] / granule_px) * random.uniform(0.5, 1.3, count)[nearest[:, 0]]
    scene = ndimage.gaussian_filter(brightness.reshape(side, side), granule_px / 14)
    return 1 + _CONTRAST * (scene - scene.mean()) / scene.std()


def threads(side: int, width_px: float, random: np.random.Generator) -> Floats:
    """Fibrils some ten times as long as wide, which mostly share one direction."""
    angle, (u, v) = random.uniform(0, np.pi), np.meshgrid(fft.rfftfreq(side), fft.fftfreq(side))
    along, across = u * np.cos(angle) + v * np.sin(angle), v * np.cos(angle) - u * np.sin(angle)
    amplitude = 1 / (1 + width_px**2 * ((_THREAD_LENGTH * along) ** 2 + across**2)) ** 0.8
    scene = fft.irfft2(fft.rfft2(random.normal(size=(side, side))) * amplitude, (side, side))
    return np.exp(_CONTRAST * (scene - scene.mean()) / scene.std())


def planet(side: int, radius_px: float, random: np.random.Generator) -> Floats:
    """A mottled disc that darkens toward its limb, in the middle of a black sky."""
    squared = (square_points(centred(side)) ** 2).sum(axis=1).reshape(side, side) / radius_px**2
    return (squared < 1) * (0.5 + 0.5 * np.sqrt((1 - squared).clip(0))) * granulation(side, radius_px / 3, random)


def stars(side: int, spacing_px: float, random: np.random.Generator) -> Floats:
    """Points whose numbers grow toward the faint ones, with a mean brightness like a planet's field."""
    scene, count = np.zeros((side, side)), int((side / spacing_px) ** 2)
    np.add.at(scene, tuple(random.integers(side, size=(2, count))), 1 / random.uniform(0.03, 1, count))
    return _STARLIGHT * scene / scene.mean()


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
