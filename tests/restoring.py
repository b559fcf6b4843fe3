"""Simulated schemes, and how a restoration of them is scored."""

from functools import cache

import numpy as np
from scipy import ndimage, optimize

from lecao.offline.restoration.demos import Conditions, compare, rms, simulate

REAL = {"field_widths": 48, "last_zernike": 0, "granule_widths": 6, "photons": 2e4}
"""A small field, with turbulence of every order."""


@cache
def trial(name, **conditions):
    return simulate(name, Conditions(**conditions))


def relative_error(made, restoration):
    true, fitted = compare(made, restoration)
    return rms(fitted - true, made.weight) / rms(true, made.weight)


def with_tables(scheme, *changes):
    """The scheme with keys of each `[[images]]` table replaced."""
    tables = [table.model_dump(exclude_unset=True) | own for table, own in zip(scheme.images, changes, strict=True)]
    return scheme.changed(
        {"images": [{key: value for key, value in one.items() if value is not None} for one in tables]}
    )


def image_error(image, scene):
    """The RMS difference from a scene cut at the diffraction limit, after the best shift and gain, in the middle."""
    padded = np.pad(scene, 32, mode="reflect")
    frequencies = np.fft.fftfreq(len(padded))
    spectrum = np.fft.fft2(padded) * (np.hypot(frequencies[:, None], frequencies) < 0.5)
    inner = np.s_[12:-12, 12:-12]

    def error(shift):
        moved = np.fft.ifft2(ndimage.fourier_shift(spectrum, shift)).real[32:-32, 32:-32][inner]
        return np.std(image[inner] / image[inner].mean() - moved / moved.mean())

    start = min(((y, x) for y in range(-8, 9, 2) for x in range(-8, 9, 2)), key=error)
    return optimize.minimize(error, start, method="Powell", options={"xtol": 0.02, "ftol": 0.01}).fun


def object_error(made, restored):
    """Over that of the best raw image."""
    return image_error(restored, made.scenes[0]) / min(image_error(raw, made.scenes[0]) for raw in made.cubes[0])
