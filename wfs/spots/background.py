"""Light and offsets that are not the spots': a smooth sky, and stripes along rows and columns."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Numbers
from ..bench.description import Bench
from ..bench.detector import Pixels, Response
from ..bench.lenslet_layout import Layout
from .sky import Sky

_LEAST_SKY_SIGMAS = 4.0
_WINGS = 0.01
"""Of the peak. The spots' own wings reach about a third of this, and must not be taken for a background."""
LEARNT_HALO = 0.03
"""Of the peak. Less than this in a reference is left in it, and is learnt as part of the spots."""
_LEAST_STRIPES = 0.003
"""Of the peak, RMS. The wings of a row of spots make fainter ridges."""
_TILE_PITCHES = 1.2
"""A tile wider than a pitch always holds some ground between spots."""
_GROUND = 0.2
"""The quantile of a tile that is between spots, even for wide ones."""
_SHORTEST_PERIOD, _LONGEST_PERIOD = 0.78, 1.1
"""In pitches: the rows of a square or hexagonal grid, with room for error."""
_PERIODIC = 0.4
"""The autocorrelation at which a profile is the spots' own, and no stripes."""
_LEAST_STRIPE_SIGMAS = 1.5
"""Weaker stripes cost less than measuring them does."""
_PEAK_PIXELS = 0.3
"""For each cell of the frame: few enough to be spots' peaks, and more than hot pixels."""


def smooth_sky(image: Floats, pitch_px: float, noise: float) -> Floats:
    """A smooth map of the light between the spots."""
    tile = max(6, round(_TILE_PITCHES * pitch_px))
    smooth = ndimage.uniform_filter(image, 3)
    splits = [np.array_split(np.arange(side), max(1, side // tile)) for side in image.shape]
    tiles = [[np.quantile(smooth[y[0] : y[-1] + 1, x[0] : x[-1] + 1], _GROUND) for x in splits[1]] for y in splits[0]]
    # The quantile lies 0.84 sigma below the mean of the smoothed noise.
    levels = ndimage.median_filter(np.array(tiles), 3, mode="nearest") + 0.84 * noise / 3
    # Tukey's rule for the ends: a strip of overscan must not drag down the sky over the spots beside it.
    for lines in (view for view in (levels, levels[::-1], levels.T, levels.T[::-1]) if len(view) > 3):
        lines[0] = np.median([lines[0], lines[1], 3 * lines[1] - 2 * lines[2]], axis=0)
    return ndimage.zoom(levels, np.divide(image.shape, levels.shape), order=1, mode="nearest", grid_mode=True)


def _row_offsets(image: Floats, pitch_px: float, least: float) -> Floats:
    """[row, 1], from the steps between rows where they are darkest; zeros if they are faint, or are rows of spots."""
    level = ndimage.uniform_filter(image, (4, 5))[1:]
    dark = np.argpartition(level, level.shape[1] // 3, axis=1)[:, : level.shape[1] // 3 + 1]
    steps = np.median(np.take_along_axis(np.diff(image, axis=0), dark, axis=1), axis=1)
    profile = np.cumsum([0, *steps])
    profile -= ndimage.gaussian_filter1d(profile, pitch_px, mode="reflect")
    power = profile @ profile
    lags = range(int(_SHORTEST_PERIOD * pitch_px), min(int(_LONGEST_PERIOD * pitch_px) + 2, len(profile) - 1))
    periodic = max((profile[lag:] @ profile[:-lag] for lag in lags), default=0) > _PERIODIC * power
    rough = steps @ steps > power
    return profile[:, None] * (steps.std() > least and (rough or not periodic))


def _stripes(image: Floats, pitch_px: float, noise: float) -> tuple[Floats, Floats]:
    """The offsets of rows [row, 1] and of columns [1, column]."""
    least = max(_LEAST_STRIPE_SIGMAS * noise, _LEAST_STRIPES * _peak(image - np.median(image), pitch_px))
    return _row_offsets(image, pitch_px, least), _row_offsets(image.T, pitch_px, least).T


def _peak(image: Floats, pitch_px: float) -> float:
    return float(np.quantile(image, 1 - _PEAK_PIXELS / pitch_px**2))


def without_sky(layout: Layout, response: Response, frame: Numbers, usual_share: float) -> Pixels | None:
    """The frame in electrons, less the sky that has come through the pupil; None if that could be the spots' wings.

    Those, with their halo, have the `usual_share` of the peak.
    """
    shape = frame.shape[0], frame.shape[1]
    pixels = Pixels(response.completed(frame), shape, layout.sampling_px).load(frame)
    if not (sky := Sky.of(pixels.image, layout)):
        return None
    if not (level := (sky.share - usual_share) * sky.peak) > max(_WINGS * sky.peak, _LEAST_SKY_SIGMAS * sky.error):
        return None
    lit, smooth = sky.maps(layout, shape)
    response = pixels.response.with_background(level * lit + smooth, (pixels.noise_e**2 + level) ** 0.5)
    return Pixels(response, shape, layout.sampling_px).load(frame)


def clear_image(
    bench: Bench,
    response: Response,
    frame: Numbers,
    kept_share: float = _WINGS,
    like: Floats | None = None,
    count: int = 1,
) -> tuple[Pixels, bool]:
    """The frame in electrons, with what is unknown of the detector guessed, and whether a background was removed.

    A background below `kept_share` of the spots' peak stays. So does the halo that the reference `like` has too,
    which is the mean of `count` frames.
    """
    sh, shape = bench.sh, (frame.shape[0], frame.shape[1])
    sampling_px = sh.spot_wavelength_m * sh.distance_m / (sh.pitch_m * sh.pixel_m)
    pixels = Pixels(response.completed(frame), shape, sampling_px)
    pixels.load(frame)
    noise = pixels.noise_e
    rows, columns = _stripes(pixels.image, sh.pitch_px, noise)
    lines = rows + columns
    image = pixels.image - lines
    sky = smooth_sky(image, sh.pitch_px, noise)
    peak = _peak(image - sky, sh.pitch_px)
    if like is not None:
        halo = smooth_sky(like, sh.pitch_px, noise / count**0.5)
        sky -= halo * (np.sum(image - sky, dtype=float) / np.sum(like - halo, dtype=float)).clip(0)
    elif sh.stray_light:
        sky -= np.clip(sh.stray_light * ndimage.uniform_filter(image, round(2 * sh.pitch_px)), 0, sky.clip(0))
    removed = response.offset_adu is None or np.abs(sky).max() >= max(kept_share * peak, noise * (kept_share > 0))
    if not (removed or lines.any()):
        return pixels, False
    if removed and response.read_noise_e is not None and response.offset_adu is not None:
        noise = np.sqrt(noise**2 + max(0.0, float(np.median(sky))))
    # One frame cannot tell whether its stripes will stay, so every frame is searched for them.
    line_noise_e = np.maximum(response.line_noise_e, [rows.std(), columns.std()])
    cleared = replace(pixels.response.with_background(sky * removed + lines, noise), line_noise_e=line_noise_e)
    pixels = Pixels(cleared, shape, sampling_px)
    pixels.load(frame)
    return pixels, bool(removed)
