"""The centroids that a user would write: thresholded, or weighted by a Gaussian. They are the yardstick of a check."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from ..arrays import Floats
from ..bench.lenslet_layout import Layout
from ..coordinates import centred
from ..model.bases import zernikes
from ..spots.windows import cut_out

_THRESHOLDS = (0.0, 0.05, 0.1, 0.2, 0.35)
"""Of each spot's peak."""
_WIDTHS = (0.4, 0.6, 0.9)
"""Of the Gaussian, in spot widths."""
_STEPS = 12
_TRIAL_PX = 0.3
"""The move that each one's gain is measured with."""
_FITTED, _FOR_EACH_MODE = 44, 2
"""The most Zernikes, and the slopes that each needs."""


def _moments(light: Floats) -> Floats:
    axis = centred(light.shape[-1])
    return np.stack([light.sum(axis=1) @ axis, light.sum(axis=2) @ axis], -1) / (light.sum(axis=(1, 2))[:, None] + 1e-9)


def _centroids(windows: Floats, sampling_px: float) -> Iterator[Floats]:
    windows = windows - np.median(windows, axis=(1, 2), keepdims=True)
    for share in _THRESHOLDS:
        yield (places := _moments((windows - share * windows.max(axis=(1, 2), keepdims=True)).clip(0)))
    for width in np.maximum(np.multiply(_WIDTHS, sampling_px), 1):
        for _ in range(_STEPS):
            along_x, along_y = np.exp(-0.5 * ((centred(windows.shape[-1]) - places.T[..., None]) / width) ** 2)
            places = _moments(windows.clip(0) * along_x[:, None] * along_y[..., None])
        yield places


class PlainCentroids:
    """Of every kind at once, each at unit gain. Frames are [y, x] in electrons; `flat` is that of a flat wavefront."""

    def __init__(self, layout: Layout, anchors_px: Floats, flat: Floats, example: Floats) -> None:
        self._layout, self._anchors_px = layout, anchors_px
        self._zero_px = self._places_px(flat, layout.axes_px)
        before, after = (
            self._places_px(ndimage.shift(example, move, mode="nearest"), anchors_px) for move in (0, _TRIAL_PX)
        )
        self._gains = np.median((after - before)[:, layout.whole], axis=(1, 2)).clip(0.01) / _TRIAL_PX

    def _places_px(self, image: Floats, boxes_px: Floats) -> Floats:
        windows, centres_px = cut_out(image, boxes_px, self._layout.lattice.box_px)
        return centres_px + np.array(list(_centroids(windows, self._layout.sampling_px)))

    def shifts_px(self, image: Floats) -> Floats:
        """[kind, lenslet, x or y], from the flat frame's."""
        moves_px = np.round(self._anchors_px - self._layout.axes_px)
        return (
            moves_px
            + (self._places_px(image, self._anchors_px) - self._zero_px - moves_px) / self._gains[:, None, None]
        )

    def zernikes_m(self, shifts_px: Floats) -> Floats:
        """[..., term] from Z2 on: least squares on the shifts [..., lenslet, x or y] of the whole lenslets."""
        layout, sh = self._layout, self._layout.bench.sh
        used = layout.whole & (np.hypot(*layout.centres.T) < layout.across / 2)
        count, centres = min(_FITTED, 2 * int(used.sum()) // _FOR_EACH_MODE), layout.centres[used]
        steps = [
            zernikes(count, (centres + edge) / layout.across) - zernikes(count, (centres - edge) / layout.across)
            for edge in np.eye(2) / 2
        ]
        steps_m = shifts_px[..., used, :] * sh.pixel_m / sh.distance_m * layout.pitch_m
        return steps_m.reshape(*steps_m.shape[:-2], -1) @ np.linalg.pinv(np.stack(steps, axis=-1).reshape(count, -1))
