"""From what the images say of an object's spectrum to its picture."""

import numpy as np

from ..arrays import Bools, Complexes, Floats
from ..model.unknown_scene import taper
from ..schemes.scheme import Output
from .observed_object import ObservedObject

_POSITIVE_STEPS = 400
_OVER_RELAXATION = 1.7
"""The usual choice for the alternating direction method."""


def restored_object(scene: ObservedObject, transfer: Complexes, kept: Bools, output: Output) -> Floats:
    """[y, x] on the finest series' pixels and in its units, from the images `kept`."""
    band, (matched, passed) = scene.band, scene.evidence(transfer, kept)
    run, gain = scene.finest_run, scene.level
    spectrum = matched / (passed + output.noise_filter / scene.spectrum.power()) * (scene.counts > 0)
    if output.cutoff:
        start, end = output.cutoff
        spectrum *= taper(np.hypot(band.rows[:, None], band.columns) / scene.cutoff, end, max(1 - start / end, 1e-6))
    spectrum[len(spectrum) // 2, 0] = scene.mean_level() + run.pedestal * np.sqrt(np.prod(band.shape))
    if not output.positive:
        return gain * band.image(spectrum, band.finest)
    height, width = band.finest.frames.shape[1:]
    moves = ((height - 1) * band.rows[:, None] + (width - 1) * band.columns) * band.finest.pixel / 2
    wiener = run.from_band(spectrum * np.exp(-2j * np.pi * moves).astype(np.complex64))
    power = scene.spectrum.power_at(*(f / band.finest.pixel / scene.cutoff for f in (run.rows, run.columns)))
    precision = run.from_band(passed * (scene.counts > 0)) + output.noise_filter / power
    precision[0, 0] = precision.max()
    # Of all images without negative light, the nearest to the Wiener estimate, where its errors measure distance.
    stiffness = np.exp(np.log(precision[run.from_band(scene.counts) > 0]).mean())
    positive = run.pixels(wiener).clip(0)
    owed = np.zeros_like(positive)
    for _ in range(_POSITIVE_STEPS):
        free = run.pixels((precision * wiener + stiffness * run.spectra(positive - owed)) / (precision + stiffness))
        owed += _OVER_RELAXATION * free + (1 - _OVER_RELAXATION) * positive
        positive = owed.clip(0)
        owed -= positive
    return (gain * positive[:height, :width]).astype(np.float32)
