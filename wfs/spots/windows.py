"""Square windows on a frame: cutting them out, measuring them, and putting them back."""

import numpy as np

from ..arrays import Floats, Ints
from ..coordinates import centred
from ..kernels.spots import INERTIA


def thresholded_centroids(images: Floats, share_of_peak: float, least: float) -> Floats:
    """[..., 2] from the centre of each image: the twin of `kernels.spots.find_spots`."""
    threshold = np.maximum(share_of_peak * images.max(axis=(-2, -1), keepdims=True), least)
    mass = np.maximum(images - threshold, 0)
    moments = mass.sum(axis=-2) @ centred(images.shape[-1]), mass.sum(axis=-1) @ centred(images.shape[-2])
    return np.stack(moments, axis=-1) / (mass.sum(axis=(-2, -1))[..., None] + INERTIA * least + 1e-6)


def cut_out(image: Floats, centres_px: Floats, side: int) -> tuple[Floats, Floats]:
    """Square windows about `centres_px`, kept inside the image, and their true centres."""
    corners = np.clip(np.round(centres_px - (side - 1) / 2), 0, np.array(image.shape[::-1]) - side).astype(int)
    windows = np.lib.stride_tricks.sliding_window_view(image, (side, side))
    return windows[corners[:, 1], corners[:, 0]], corners + (side - 1) / 2


def paste(windows: Floats, centres_px: Floats, shape: tuple[int, int], elsewhere: float) -> Floats:
    """The inverse of `cut_out`."""
    image, side = np.full(shape, elsewhere, np.float32), windows.shape[-1]
    for window, (x, y) in zip(windows, np.round(centres_px - (side - 1) / 2).astype(int), strict=True):
        image[y : y + side, x : x + side] = window
    return image


def add_windows(windows: Floats, corners_px: Ints, shape: tuple[int, int]) -> Floats:
    """The sum of square windows whose first pixels lie at `corners_px`. What falls off the image is dropped."""
    side = windows.shape[-1]
    image = np.zeros((shape[0] + 2 * side, shape[1] + 2 * side), np.float32)
    for window, (x, y) in zip(windows, np.clip(corners_px + side, 0, np.array(shape[::-1]) + side), strict=True):
        image[y : y + side, x : x + side] += window
    return image[side:-side, side:-side].copy()
