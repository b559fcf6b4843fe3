"""Other packages' slopes. To score them, each gets the best linear reconstructor that simulation can teach it."""

import hcipy
import numpy as np
from pyrtc import slopes_process
from scipy import linalg

from lecao.sim import Scenario, Simulator
from lecao.wfs.coordinates import midpoints, square_points
from lecao.wfs.paper.turbulence import phase_covariance

MODES = 300


def pyrtc_slopes(lenslets, side, threshold=105.0, pitch=None, corner=(0, 0)):
    slopes, flat = np.zeros((2, 2 * lenslets, lenslets), np.float32)
    ramp = np.tile(np.arange(side, dtype=np.float32) - (side - 1) / 2, (side, 1))
    constants = np.float32(threshold), np.float32(pitch or side), ramp, *corner, side
    return lambda frame: slopes_process.compute_slopes_shwfs_optim_numba(frame, slopes, flat, *constants).ravel()


def with_product(slopes, lenslets, modes=MODES):
    matrix = np.random.default_rng(0).normal(size=(modes, 2 * lenslets**2)).astype(np.float32)
    return lambda frame: matrix @ slopes(frame)


def pyrtc_correlation(reference, lenslets, side, radius=4):
    core, zeros = side - 2 * radius, lambda *shape: np.zeros(shape, np.float32)
    templates, flux = zeros(lenslets, lenslets, core, core), zeros(lenslets, lenslets)
    geometry = np.float32(0), np.float32(side), 0, 0, side
    slopes_process.build_shwfs_correlation_templates_numba(reference, *geometry, radius, templates, flux)
    slopes, flat, places = (zeros(2 * lenslets, lenslets) for _ in range(3))
    scratch = zeros(side, side), zeros(2 * radius + 1, 2 * radius + 1)
    kernel = slopes_process.compute_slopes_shwfs_correlation_numba
    return lambda frame: kernel(frame, slopes, flat, *geometry, templates, flux, places, radius, *scratch)


def hcipy_slopes(lenslets, side, threshold=105.0):
    grid = hcipy.make_pupil_grid(lenslets * side, lenslets * side)
    index = np.arange(lenslets * side) // side
    owners = hcipy.Field((index[:, None] * lenslets + index).ravel(), grid)
    estimator = hcipy.ShackHartmannWavefrontSensorEstimator(hcipy.make_pupil_grid(lenslets, lenslets * side), owners)

    def slopes(frame):
        image = hcipy.Field(np.maximum(frame.ravel() - threshold, 1e-9), grid)
        return np.asarray(estimator.estimate([image]), np.float32).ravel()

    return slopes


def tuned_error(make_slopes, bench, frames, truth):
    """The least error variance over thresholds, gains and noise levels, for a minimum-variance reconstructor."""
    across, size = bench.sh.lenslets, truth["weight"].shape[0]
    weight, each = truth["weight"].ravel(), size // across
    lit, cells = weight > 0, truth["weight"].reshape(across, each, across, each).transpose(0, 2, 1, 3)
    used = cells.mean(axis=(2, 3)).ravel() > 0.2
    # Each lenslet's mean slope, in pixels for a radian in each cell.
    rows = np.zeros((2, across, across, size, size))
    for y, x in np.ndindex(across, across):
        for axis, own in enumerate((cells[y, x], cells[y, x].T)):
            links = np.minimum(own[:, 1:], own[:, :-1])
            row = (np.pad(links, ((0, 0), (1, 0))) - np.pad(links, ((0, 0), (0, 1)))) / (links.sum() + 1e-9)
            rows[axis, y, x, y * each : (y + 1) * each, x * each : (x + 1) * each] = row.T if axis else row
    sh = bench.sh
    response = (
        rows.reshape(2 * across**2, -1)[np.tile(used, 2)][:, lit]
        * each
        * sh.wavelength_m
        * sh.distance_m
        / (2 * np.pi * sh.pitch_m * sh.pixel_m)
    )
    width = bench.pupil.diameter_m / bench.prior.r0_m
    points = square_points(midpoints(size, width))
    by_lag, (y, x) = phase_covariance(points[:1], points, 3 * width).ravel(), np.divmod(np.flatnonzero(lit), size)
    seen = by_lag[abs(y[:, None] - y) * size + abs(x[:, None] - x)] @ response.T
    quiet = Scenario.from_dict({"detector": {"noise": False}, "rendering": {"spill": False}})
    flat, true = (
        Simulator(bench, quiet).expose().frame,
        truth["opd_m"].reshape(len(frames), -1)[:, lit] * 2 * np.pi / sh.wavelength_m,
    )
    best = np.inf
    frames, flat = np.array(frames, np.float32) - sh.bias_adu, flat.astype(np.float32) - sh.bias_adu
    for threshold in (0.5, 1.5, 2.5, 4.5, 10, 30):
        slopes = make_slopes(across, round(sh.pitch_px), float(threshold))
        measured = (np.array([slopes(frame).copy() for frame in frames]) - slopes(flat))[:, np.tile(used, 2)]
        for noise in (0.03, 0.1, 0.2, 0.4, 0.8):
            noises = np.diag(noise**2 / np.tile(cells.mean(axis=(2, 3)).ravel()[used], 2) ** 2)
            fitted = (seen @ linalg.solve(response @ seen + noises, measured.T, assume_a="pos")).T
            fitted, wanted = (maps - np.average(maps, axis=1, weights=weight[lit])[:, None] for maps in (fitted, true))
            gain = (fitted * wanted * weight[lit]).sum() / ((fitted**2 * weight[lit]).sum() + 1e-30)
            best = min(best, np.average((gain * fitted - wanted) ** 2, axis=1, weights=weight[lit]).mean())
    return best
