"""Finding spots, and the grid they lie on, in a frame of which little is known."""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from .errors import UnusableFrame
from .grids import Array, centred
from .lattice import Lattice

_TWINS_APART = 0.74
"""Pitches. Bumps nearer than this belong to one lenslet; it is just over half a square's diagonal."""
_FAINTER_TWIN = 0.75
"""Of its twin's height. Twins that are more alike are merged, since neither is the spot."""


class Spots(NamedTuple):
    positions_px: Array
    flux: Array

    def take(self, which: Array) -> "Spots":
        return Spots(self.positions_px[which], self.flux[which])


def thresholded_centroids(images: Array, share_of_peak: float, least: float) -> Array:
    """[..., 2] from the centre of each image: the twin of `kernels.pixels.find_spots`."""
    threshold = np.maximum(share_of_peak * images.max(axis=(-2, -1), keepdims=True), least)
    mass = np.maximum(images - threshold, 0)
    moments = mass.sum(axis=-2) @ centred(images.shape[-1]), mass.sum(axis=-1) @ centred(images.shape[-2])
    return np.stack(moments, axis=-1) / (mass.sum(axis=(-2, -1))[..., None] + 1.5 * least + 1e-6)


def cut_out(image: Array, centres_px: Array, side: int) -> tuple[Array, Array]:
    """Square windows about `centres_px`, kept inside the image, and their true centres."""
    corners = np.clip(np.round(centres_px - (side - 1) / 2), 0, np.array(image.shape[::-1]) - side).astype(int)
    windows = np.lib.stride_tricks.sliding_window_view(image, (side, side))
    return windows[corners[:, 1], corners[:, 0]], corners + (side - 1) / 2


def paste(windows: Array, centres_px: Array, shape: tuple[int, int], elsewhere: float) -> Array:
    """The inverse of `cut_out`."""
    image, side = np.full(shape, elsewhere, np.float32), windows.shape[-1]
    for window, (x, y) in zip(windows, np.round(centres_px - (side - 1) / 2).astype(int), strict=True):
        image[y : y + side, x : x + side] = window
    return image


def add_windows(windows: Array, corners_px: Array, shape: tuple[int, int]) -> Array:
    """The sum of square windows whose first pixels lie at `corners_px`. What falls off the image is dropped."""
    side = windows.shape[-1]
    image = np.zeros((shape[0] + 2 * side, shape[1] + 2 * side), np.float32)
    for window, (x, y) in zip(windows, np.clip(corners_px + side, 0, np.array(shape[::-1]) + side), strict=True):
        image[y : y + side, x : x + side] += window
    return image[side:-side, side:-side].copy()


def _peaks(image: Array, pitch_px: float, noise: float, width: float) -> tuple[Array, Array]:
    """The places and heights of the bumps of about `width`, without the fainter twins of others."""
    sharp = ndimage.gaussian_filter(image, width) - ndimage.gaussian_filter(image, min(3 * width, width + pitch_px / 3))
    peaks = sharp == ndimage.maximum_filter(sharp, 2 * int(0.3 * pitch_px) + 1)
    peaks &= sharp > 5 * noise / (2 * np.sqrt(np.pi) * width)
    places, heights = np.argwhere(peaks)[:, ::-1].astype(float), sharp[peaks]
    if not len(heights):
        return places, heights
    typical = np.quantile(heights, 0.8, weights=np.minimum(heights, np.quantile(heights, 0.98)), method="inverted_cdf")
    kept = heights > 0.04 * typical
    pairs = spatial.KDTree(places).query_pairs(_TWINS_APART * pitch_px, output_type="ndarray")
    for one, other in (pairs.T, pairs.T[::-1]):
        kept[one[heights[one] < _FAINTER_TWIN * heights[other]]] = False
    return places[kept], heights[kept]


def _doubled(places: Array, heights: Array, pitch_px: float) -> bool:
    bright = places[heights > 0.3 * np.quantile(heights, 0.8)]
    return bool((spatial.KDTree(bright).query(bright, k=2)[0][:, 1] < _TWINS_APART * pitch_px).mean() > 0.1)


def detect(image: Array, pitch_px: float, noise: float) -> Spots:
    """The spots in an image without background. A doubled spot is one, in the middle of its parts."""
    positions, heights = _peaks(image, pitch_px, noise, max(0.8, 0.09 * pitch_px))
    if not len(heights):
        raise UnusableFrame("no spots were found in the frame")
    side = 2 * int(0.35 * pitch_px) + 1
    if _doubled(positions, heights, pitch_px):
        merged, heights = _peaks(image, pitch_px, noise, 0.22 * pitch_px)
        if len(merged) > 0.35 * len(positions) and not _doubled(merged, heights, pitch_px):
            positions, side = merged, 2 * int(0.45 * pitch_px) + 1
    for _ in range(2):
        windows, centres = cut_out(image, positions, min(side, *image.shape))
        positions = centres + thresholded_centroids(windows, 0.15, 2 * noise)
    # A dark with light of its own leaves hollows, so a spot's flux is at least its core's.
    cores = (windows - windows.max(axis=(1, 2), keepdims=True) / 4).clip(0).sum(axis=(1, 2))
    return Spots(positions, np.maximum(windows.sum(axis=(1, 2)), cores) + 1e-9)


def number_spots(spots: Spots, lattice: Lattice) -> tuple[Spots, Array]:
    """Walk from spot to spot, so that indices stay right however far a smooth aberration has moved the spots.

    Returns the largest connected group, with indices that are right up to a common offset.
    """
    positions = spots.positions_px
    tree, steps = spatial.KDTree(positions), lattice.steps
    distances, neighbours = tree.query(positions[:, None] + steps @ lattice.vectors_px)
    linked = distances < 0.33 * lattice.pitch_px
    unvisited, largest = set(range(len(positions))), dict[tuple[int, int], int]()
    for seed in np.argsort(-linked.sum(axis=1), kind="stable"):
        if seed not in unvisited:
            continue
        unvisited.remove(seed)
        group, queue = {(0, 0): int(seed)}, deque([(0, 0)])
        while queue:
            index = queue.popleft()
            spot = group[index]
            for step, other in zip(steps[linked[spot]], neighbours[spot, linked[spot]], strict=True):
                place = (index[0] + int(step[0]), index[1] + int(step[1]))
                if other in unvisited and place not in group:
                    unvisited.remove(other)
                    group[place] = int(other)
                    queue.append(place)
        largest = max(largest, group, key=len)
    return spots.take(np.array(list(largest.values()))), np.array(list(largest))


def smooth_fit(points: Array, values: Array, weights: Array, degree: int, wanted: Array) -> Array:
    """A polynomial through `values` [point, ...] that ignores outliers, at the points `wanted`."""
    while degree > 1 and len(points) < 2 * (degree + 1) * (degree + 2):
        degree -= 1
    middle, scale = points.mean(axis=0), points.std() + 1e-9

    def powers(where: Array) -> Array:
        x, y = ((where - middle) / scale).T
        return np.column_stack([x**i * y**j for i in range(degree + 1) for j in range(degree + 1 - i)])

    design, root = powers(points), np.sqrt(weights)
    for _ in range(5):
        solution = np.linalg.lstsq(design * root[:, None], values * root[:, None], rcond=None)[0]
        misses = np.linalg.norm(values - design @ solution, axis=1)
        root = np.sqrt(weights / (1 + (misses / (2 * np.median(misses) + 1e-9)) ** 2))
    return powers(wanted) @ solution


def fit_lattice(indices: Array, positions_px: Array, weights: Array) -> Lattice:
    origin, *ends = smooth_fit(indices, positions_px, weights, 1, np.array([[0, 0], [1, 0], [0, 1]]))
    return Lattice(origin, np.array(ends) - origin)


def _bright(spots: Spots) -> Array:
    bright = spots.positions_px[spots.flux > 0.3 * np.quantile(spots.flux, 0.8)]
    if len(bright) < 4:
        raise UnusableFrame(f"only {len(bright)} spots were found, too few to show a grid")
    return bright


def spacing_px(spots: Spots) -> float:
    """The usual distance from a spot to the next."""
    bright = _bright(spots)
    return float(np.median(spatial.KDTree(bright).query(bright, k=2)[0][:, 1]))


def find_lattice(spots: Spots, pitch_px: float) -> tuple[Lattice, Spots, Array]:
    """The square or hexagonal grid that the spots lie on, those spots, and their indices."""
    bright, spacing = _bright(spots), spacing_px(spots)
    if not 0.75 < spacing / pitch_px < 1.33:
        raise UnusableFrame(f"the spots are {spacing:.1f} pixels apart, but pitch_m / pixel_m is {pitch_px:.1f}")
    pairs = spatial.KDTree(bright).query_pairs(1.25 * spacing, output_type="ndarray")
    bonds = (bright[pairs[:, 1]] - bright[pairs[:, 0]]) @ [1, 1j]
    order = {fold: np.mean((bonds / np.abs(bonds)) ** fold) for fold in (4, 6)}
    fold = max(order, key=lambda fold: abs(order[fold]))
    angle = float(np.degrees(np.angle(order[fold])) / fold)
    guess = Lattice.regular(fold == 6, float(np.median(np.abs(bonds))), angle, np.zeros(2))
    spots, indices = number_spots(spots, guess)
    if abs(order[fold]) < 0.6 or len(indices) < 0.6 * len(bright) or np.ptp(indices, axis=0).min() == 0:
        raise UnusableFrame("the spots do not lie on a square or hexagonal grid")
    return fit_lattice(indices, spots.positions_px, spots.flux.clip(0) ** 2), spots, indices
