"""Sample positions and the array type that the package shares."""

import numpy as np

from .arrays import Floats, Numbers


def centred(count: int) -> Floats:
    """`count` positions one apart, symmetric about zero."""
    return np.arange(count) - (count - 1) / 2


def midpoints(count: int, width: float = 1.0) -> Floats:
    """The centres of `count` equal cells that fill an interval of `width` about zero."""
    return centred(count) * (width / count)


def square_points(axis: Numbers) -> Numbers:
    """Every [x, y] pair of `axis`, in the order of a flattened [y, x] image."""
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)


def rotation(angle_deg: float) -> Floats:
    """The matrix that turns a column vector from +x toward +y."""
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    return np.array([[cos, -sin], [sin, cos]])


def bin_mean(images: Numbers, factor: int) -> Floats:
    """Means over blocks of `factor` × `factor` samples in the last two axes."""
    *lead, rows, columns = images.shape
    return images.reshape(*lead, rows // factor, factor, columns // factor, factor).mean(axis=(-3, -1))


def round_up(value: float, multiple: int) -> int:
    """The smallest multiple of `multiple` that reaches `value`, forgiving rounding error."""
    return int(np.ceil(value / multiple - 1e-3)) * multiple


def smooth_fit(points: Numbers, values: Floats, weights: Floats, degree: int, wanted: Numbers) -> Floats:
    """A polynomial through `values` [point, ...] that ignores outliers, at the points `wanted`."""
    while degree > 1 and len(points) < 2 * (degree + 1) * (degree + 2):
        degree -= 1
    middle, scale = points.mean(axis=0), points.std() + 1e-9

    def powers(where: Numbers) -> Floats:
        x, y = ((where - middle) / scale).T
        return np.column_stack([x**i * y**j for i in range(degree + 1) for j in range(degree + 1 - i)])

    design, root = powers(points), np.sqrt(weights)
    for _ in range(5):
        solution = np.linalg.lstsq(design * root[:, None], values * root[:, None], rcond=None)[0]
        misses = np.linalg.norm(values - design @ solution, axis=1)
        root = np.sqrt(weights / (1 + (misses / (2 * np.median(misses) + 1e-9)) ** 2))
    return powers(wanted) @ solution
