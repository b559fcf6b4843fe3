"""From colour frames and Bayer mosaics to grey: the channels that hold the light."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Numbers
from ..errors import InputError
from .hints import COLOURS, PATTERNS

FULL_SCALES = frozenset([2**bits - 1 for bits in (8, 10, 12, 14, 16)] + [65472, 65520, 65532])
"""A frame whose highest value is one of these is saturated there."""
_WORTH_ADDING = 0.5
"""Of the brightest channel's light. A mean with a channel below 0.41 has more read noise for its signal."""
_SAME_PICTURE = 0.97
"""The correlation of two colours of one exposure."""
_EMPTY = 0.02
"""Of the brightest channel's light."""
_LEAST_MOSAIC_PX, _LOOKED_AT_PX = 32, 1024
_RINGING = 0.55
"""The correlation at two pixels of a frame's fourth differences: 0.4 for noise or sharp spots, 0.7 for a mosaic."""
_UNEVEN = 0.85
"""The light of a mosaic's dimmest quarter, at most, against that of its brightest."""
_ROUNDING_STEPS = 2
"""Rounding alone moves the height of a spot by up to a count, and so parts two quarters' by up to this."""
_HALFWAY = tuple(weight / 256 for weight in (3, -25, 150, 150, -25, 3))
"""A quintic through six samples. Lower orders would widen the spots."""
_FALSE_COLOUR_STEP, _ONE_HUE = 0.02, 0.1
"""A display's colour map moves by less than the first between entries, and leaves one hue by more than the second."""


class Choice(NamedTuple):
    """How a source's frames become grey."""

    colour: str = ""
    """Empty if they are grey already."""
    bayer: str = ""
    """Empty unless they are mosaics."""


def is_grey(image: Numbers) -> bool:
    """Whether the three channels of [y, x, channel] are the same."""
    return all(np.array_equal(image[..., 0], image[..., k], equal_nan=image.dtype.kind == "f") for k in (1, 2))


def _middle(frame: Numbers) -> Floats:
    """Enough of a frame to judge it by. A mosaic keeps its pattern."""
    y, x = (max(0, side - _LOOKED_AT_PX) // 4 * 2 for side in frame.shape[:2])
    values = frame[y : y + _LOOKED_AT_PX, x : x + _LOOKED_AT_PX].astype(float)
    finite = np.isfinite(values)
    return np.where(finite, values, np.median(values[finite]) if finite.any() else 0)


def _signals(image: Numbers) -> Floats:
    """[channel, pixel], less their means, and smoothed so that noise and hot pixels count for little."""
    smooth = ndimage.uniform_filter(_middle(image), (3, 3, 1)).reshape(-1, image.shape[2]).T
    return smooth - smooth.mean(axis=1, keepdims=True)


def is_tinted(image: Numbers, least_ratio: float) -> bool:
    """Whether the planes of [y, x, 3] show one picture, the brightest with `least_ratio` times the dimmest's light."""
    signals = _signals(image)
    dim, second, bright = signals[np.argsort(signals.std(axis=1))]
    if not bright.std() > least_ratio * dim.std():
        return False
    return bool(second.std() < _EMPTY * bright.std() or np.corrcoef(second, bright)[0, 1] > _SAME_PICTURE)


def choose_channels(image: Numbers) -> str:
    """The colours of [y, x, 3] that hold the light."""
    light = _signals(image).std(axis=1)
    lit = [name for name, own in zip(COLOURS, light, strict=True) if own >= _WORTH_ADDING * light.max()]
    return "all" if len(lit) == 3 else "+".join(lit)


def mixed(image: Numbers, colour: str) -> Numbers:
    """The mean of some channels, so that a bias stays what it is. A pixel is saturated if one of them is."""
    chosen = image[..., [k for k, name in enumerate(COLOURS) if colour == "all" or name in colour]]
    if chosen.shape[-1] == 1 or is_grey(image):
        return chosen[..., 0]
    mean, top = chosen.mean(axis=-1, dtype=np.result_type(image, np.float32)), chosen.max()
    return np.where((chosen == top).any(axis=-1), top, mean) if top in FULL_SCALES else mean


def _quarters(frame: Floats) -> list[Floats]:
    rows, columns = (side - side % 2 for side in frame.shape)
    return [frame[y:rows:2, x:columns:2] for y in (0, 1) for x in (0, 1)]


def _quarter_light(frame: Floats) -> Floats:
    return np.array([ndimage.uniform_filter(quarter, 2).std() for quarter in _quarters(frame)])


def _rings(frame: Floats) -> bool:
    """Whether the light alternates from pixel to pixel along both axes, as no optics can make it."""
    level = frame.copy()
    for quarter in _quarters(level):
        quarter -= np.median(quarter)  # a pattern in the bias is no mosaic
    level = level[: len(level) // 2 * 2, : level.shape[1] // 2 * 2]
    rough = np.diff(level, 4, axis=0), np.diff(level, 4, axis=1).T
    products = [[(part[lag:] * part[: len(part) - lag]).mean() for lag in (0, 2, 4)] for part in rough]
    # Sharp spots four pixels apart ring too, but are more alike at four than at two.
    return all(at_two > max(_RINGING * power, 0.9 * at_four) for power, at_two, at_four in products)


def _beyond_rounding(frame: Floats) -> bool:
    """Whether the quarters' spots differ in height by more than whole counts explain. Rounding rings too."""
    step = np.gcd.reduce((frame - frame.min()).astype(np.int64).ravel())
    heights = [quarter.max() - np.median(quarter) for quarter in _quarters(frame)]
    return bool(np.ptp(heights) > _ROUNDING_STEPS * step)


def shifted(pattern: str, x: int, y: int) -> str:
    """The pattern of a mosaic that is cut at that column and row."""
    return "".join(pattern[(row + y) % 2 * 2 + (column + x) % 2] for row in (0, 1) for column in (0, 1))


def find_mosaic(frame: Numbers, declared: str, colour: str) -> str:
    """The Bayer pattern of a frame [y, x], or nothing if its light shows none.

    The file's word is not enough: programs keep it after they have interpolated, and disagree on the first row.
    """
    if min(frame.shape) < (4 if declared else _LEAST_MOSAIC_PX):
        return ""
    values = _middle(frame)
    if not (declared or (values == np.round(values)).all()):
        return ""
    light = _quarter_light(values)
    if light.min() >= _UNEVEN * light.max() or not (declared or (_beyond_rounding(values) and _rings(values))):
        return ""

    def greens_differ(pattern: str) -> float:
        return float(np.ptp(light[[k for k, site in enumerate(pattern) if site == "G"]]))

    if declared:
        flipped = shifted(declared, 0, 1)
        return flipped if greens_differ(declared) > 2 * greens_differ(flipped) + 0.1 * light.max() else declared
    # Nothing tells red from blue, so the brighter is called what the user asked for, or else red.
    site = "B" if colour == "blue" else "R"
    return min(PATTERNS, key=lambda pattern: (greens_differ(pattern), -light[pattern.index(site)]))


def brightest_site(frame: Numbers, pattern: str) -> str:
    """The colour of a mosaic that holds the most light. Green counts for more, since it has twice the pixels."""
    light = _quarter_light(_middle(frame))
    totals = [np.linalg.norm(light[[site == name[0].upper() for site in pattern]]) for name in COLOURS]
    return COLOURS[int(np.argmax(totals))]


def _between(samples: Floats, first: int, length: int) -> Floats:
    """Along the first axis, from every other row to all `length`."""
    padded = np.concatenate([samples[:1]] * 3 + [samples] + [samples[-1:]] * 3)
    halfway = sum(weight * padded[k : k + len(samples) + 1] for k, weight in enumerate(_HALFWAY))
    whole = np.empty((length, *samples.shape[1:]), samples.dtype)
    whole[first::2] = samples
    whole[1 - first :: 2] = np.asarray(halfway)[1 - first :][: (length + first) // 2]
    return whole


def demosaiced(frame: Numbers, pattern: str, colour: str) -> Floats:
    """One colour on all the mosaic's pixels. Its own pixels keep their counts, so doing it twice changes nothing."""
    if colour not in COLOURS:
        raise InputError(f"a Bayer mosaic gives one colour, red, green or blue, and not {colour}")
    values, (rows, columns) = frame.astype(np.result_type(frame, np.float32)), frame.shape
    sites = [divmod(k, 2) for k, site in enumerate(pattern) if site == colour[0].upper()]
    whole = np.zeros_like(values)
    for y, x in sites:
        own = values[y::2, x::2]
        if len(sites) == 1:
            whole = _between(_between(own, y, rows).T, x, columns).T
        else:  # between greens, the row and the column each give half
            whole[y::2] += _between(own.T, x, columns).T / 2
            whole[:, x::2] += _between(own, y, rows) / 2
    top = max(values[y::2, x::2].max() for y, x in sites)
    return np.ascontiguousarray(whole.clip(max=top) if top in FULL_SCALES else whole)


def is_false_colour(palette: Numbers) -> bool:
    """Whether a palette [entry, 3] is a display's colour map, in which case the indices are the counts."""
    colours = palette.astype(float)
    if len(colours) < 256 or np.abs(np.diff(colours, axis=0)).mean() > _FALSE_COLOUR_STEP * colours.max():
        return False
    strengths = np.linalg.svd(colours, compute_uv=False)
    return bool(strengths[1] > _ONE_HUE * strengths[0])


def through_palette(indices: Numbers, palette: Numbers, notes: list[str]) -> Numbers:
    """The colours [y, x, 3] of an indexed image, or its indices if the colours are false."""
    if is_false_colour(palette):
        notes.append("its palette is a false-colour map, so the indices are taken for the counts")
        return indices
    return palette[indices.astype(np.intp).clip(max=len(palette) - 1)]
