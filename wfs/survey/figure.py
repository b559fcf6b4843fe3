"""The array's own figure errors, fitted to a reference as one surface.

Fitted lenslet by lenslet, they would take up whatever else the model misses. A moulded or etched array has no steps,
and that also gives the signs of even modes in focus.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize, sparse, spatial

from ..arrays import Floats
from ..bench.detector import Pixels
from ..bench.lenslet_layout import Layout
from ..bench.local_basis import LocalBasis
from ..model.array_channel import array_optics
from ..model.flux_levels import MODEL_FLOOR
from ..model.lenslet_channels import WHOLE_SPOTS, LensletModel
from ..model.ties import sample_points
from ..paper.metrics import PointMetric
from .lone_lenslets import PHOTONS

DataTerm = Callable[[Floats], tuple[float, Floats]]
"""Half the χ² at coefficients [lenslet, mode], and its gradient."""
FIGURE = replace(WHOLE_SPOTS, degree=6, samples=10)
_FIGURE_RAD = 0.6
"""The prior of a mode is this over its degree squared. Pistons and tilts are free."""
_JOINED_RAD = 0.04
"""The step between neighbours, at one point of their edge, that a smooth surface may seem to have."""
_STEPS = 60
_OWN_REACH = 0.75
"""In pitches: to the corners of a lenslet's cell."""
_SLIVER = 0.02
"""Of a whole lenslet's light. One with less cannot show its own brightness."""
_WELL_LIT = 0.3
"""Of the area: from here on a lenslet is tied fully to its neighbours."""


def array_data(layout: Layout, model: LensletModel, pixels: Pixels) -> DataTerm:
    """For interfering light. The coefficients are the whole figure of the perfect `layout`."""
    channel, points, corner = array_optics(layout)
    near = np.linalg.norm(layout.locate(points.reshape(-1, 2))[1], axis=1).reshape(points.shape[:2]) < 1
    ties = sample_points(model, points[:, :, None], near).matrix(len(layout)).astype(np.float32)
    channel, side = replace(channel, basis=ties), len(channel.optics.to_rows)
    x, y = np.meshgrid(*(corner[:, None] + np.arange(side)))
    distances, owners = spatial.KDTree(layout.axes_px).query(np.stack([x, y], axis=-1))
    at = y.clip(0, pixels.shape[0] - 1), x.clip(0, pixels.shape[1] - 1)
    usable = (
        (at[0] == y) & (at[1] == x) & (distances < _OWN_REACH * layout.lattice.pitch_px) & (pixels.usable()[at] > 0)
    )
    usable &= layout.shares[owners] > 0
    data = pixels.image[at] * usable
    flux = np.bincount(owners.ravel(), data.ravel(), len(layout)).clip(0)
    typical = flux.sum() / layout.shares.sum()
    floor = pixels.noise_e**2 + 1 + MODEL_FLOOR * model.peak_share * typical
    weights, stray = np.array([min(1, PHOTONS / typical)]), layout.bench.sh.stray_light
    level = stray * (flux / abs(np.linalg.det(layout.lattice.vectors_px)))[owners]
    flat = channel.image(np.zeros((1, ties.shape[0]))).images[0]
    drawn = np.bincount(owners.ravel(), (flat * usable).ravel(), len(layout))
    # Each lenslet keeps its own brightness, and a sliver takes after the rest.
    evening = ((drawn + _SLIVER * drawn.max()) / (flux / flux.sum() * drawn.sum() + _SLIVER * drawn.max()))[owners]
    metric = PointMetric(
        ((data - level) * evening)[None],
        floor + level[None],
        weights,
        usable[None] * 1.0,
        outlier=3 / weights[0] ** 0.5,
    )

    def term(coefficients: Floats) -> tuple[float, Floats]:
        imaged = channel.image(coefficients.T.reshape(1, -1))
        value, slopes = metric.evaluate(imaged.images)
        return value, channel.gradient(imaged, slopes).reshape(-1, len(layout)).T

    return term


def figure_stiffness(basis: LocalBasis) -> Floats:
    """[mode]: one over the variance that is expected of a lenslet's figure, in rad²."""
    degrees = np.repeat(np.arange(basis.degree + 1), np.arange(basis.degree + 1) + 1)
    return np.where(degrees < 2, 1e-4, (degrees**2 / _FIGURE_RAD) ** 2)


def fit_figure(layout: Layout, basis: LocalBasis, data: DataTerm, start: Floats) -> Floats:
    """[lenslet, mode], from a `start` whose tilts are near. It has steps only if the data clearly need them."""
    steps = layout.edge_steps(basis)
    stiffness = figure_stiffness(basis)
    lit = sparse.diags_array(np.repeat(np.minimum(layout.areas / layout.areas.max() / _WELL_LIT, 1), basis.count))
    start = layout.joined(basis, start)
    weights = ((abs(steps) @ (1 - lit.diagonal())) < 1e-9) * 0.99 + 0.01

    def solve(step_rad: float, first: Floats) -> tuple[Floats, float]:
        def objective(scaled: Floats) -> tuple[float, Floats]:
            figure = scaled.reshape(start.shape) * units
            (value, gradient), gaps = data(figure), steps @ figure.ravel() / step_rad
            value += (stiffness * figure**2).sum() / 2 + weights @ gaps**2 / 2
            gradient = gradient + stiffness * figure + ((weights * gaps) @ steps).reshape(figure.shape) / step_rad
            return value, (gradient * units).ravel()

        units = 1 / np.sqrt(PHOTONS * (layout.shares[:, None] + 0.05) + stiffness + 10 / step_rad**2)
        found = optimize.minimize(
            objective, (first / units).ravel(), jac=True, method="L-BFGS-B", options={"maxiter": _STEPS}
        )
        figure = found.x.reshape(start.shape) * units
        return figure, data(figure)[0]

    smooth, misfit = solve(_JOINED_RAD, start)
    if misfit < (of_noise := 4 * layout.shares.sum()):
        return smooth
    stepped, least = solve(10 * _JOINED_RAD, smooth)
    return stepped if misfit > 2 * least + of_noise else smooth
