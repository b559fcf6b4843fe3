"""The metric and its gradient for all lenslets.

Coefficients are [mode][lenslet], the lenslets padded to whole lanes.
"""

from typing import NamedTuple

from ..arrays import Singles
from .imaging import Imager, pull_back, render
from .point import PointData, compare
from .products import Matrix, product
from .simd import LANES, add_scaled, broadcast, inlined, kernel, lane_sum, load, splat, store


class Expansion(NamedTuple):
    """Between the lenslets' coefficients and their phases."""

    to_phase: Matrix
    to_modes: Matrix
    window_tilts: Singles
    """[tip, tilt][lenslet]: what the placing of each window already accounts for."""
    shifted: Singles
    phase: Singles
    """[group, sample × lane]."""


class Scene(NamedTuple):
    """Spectra are [group][v][real, imaginary][u][lane]."""

    spectra: Singles
    transfer: Singles
    weights: Singles
    frequency_weights: Singles
    scene: Singles
    """[v][real, imaginary][u]: F."""
    gamma_obj: float


@kernel
def _expand(expansion: Expansion, coefficients: Singles) -> None:
    groups, samples = expansion.phase.shape
    shifted, stride = expansion.shifted, groups * LANES
    for at in range(0, len(shifted), LANES):
        store(shifted, at, load(coefficients, at))
    add_scaled(shifted, stride, -1.0, expansion.window_tilts, 0, 2 * stride)
    product(expansion.to_phase, shifted, (stride, LANES), expansion.phase[0], (LANES, samples), groups)


@inlined
def _contract(expansion: Expansion, gradient: Singles) -> None:
    groups, samples = expansion.phase.shape
    product(expansion.to_modes, expansion.phase[0], (LANES, samples), gradient, (groups * LANES, LANES), groups)


@kernel
def point_metric(
    expansion: Expansion, imager: Imager, exposure: PointData, coefficients: Singles, gradient: Singles
) -> float:
    """The metric of all lenslets for a point source. Writes its gradient."""
    _expand(expansion, coefficients)
    value = 0.0
    for group in range(len(expansion.phase)):
        render(imager, group, expansion.phase[group], exposure.image)
        value += compare(exposure, group, imager.lanes)
        pull_back(imager, group, exposure.image, expansion.phase[group])
    _contract(expansion, gradient)
    return value


@kernel
def scene_metric(expansion: Expansion, imager: Imager, scene: Scene, coefficients: Singles, gradient: Singles) -> float:
    """The compiled twin of `SceneMetric`."""
    _expand(expansion, coefficients)
    groups, floats = scene.spectra.shape
    for group in range(groups):
        render(imager, group, expansion.phase[group], scene.transfer[group])
    columns, transfer, spectra = imager.image_columns, scene.transfer, scene.spectra
    half, value = columns * LANES, 0.0
    for v in range(imager.image_rows):
        for u in range(columns):
            place = 2 * v * columns + u
            real = imaginary = power = misfit = splat(0)
            for group in range(groups):
                at, weights = group * floats + place * LANES, load(scene.weights, group * LANES)
                s_re, s_im, d_re, d_im = (
                    load(transfer, at),
                    load(transfer, at + half),
                    load(spectra, at),
                    load(spectra, at + half),
                )
                real += weights * (s_re * d_re + s_im * d_im)
                imaginary += weights * (s_re * d_im - s_im * d_re)
                power += weights * (s_re * s_re + s_im * s_im)
            total = lane_sum(power) + scene.gamma_obj
            scene.scene[place], scene.scene[place + columns] = lane_sum(real) / total, lane_sum(imaginary) / total
            f_re, f_im = broadcast(scene.scene, place), broadcast(scene.scene, place + columns)
            trust = scene.frequency_weights[v, u]
            for group in range(groups):
                at, weights = group * floats + place * LANES, load(scene.weights, group * LANES)
                s_re, s_im = load(transfer, at), load(transfer, at + half)
                r_re = f_re * s_re - f_im * s_im - load(spectra, at)
                r_im = f_re * s_im + f_im * s_re - load(spectra, at + half)
                misfit += weights * (r_re * r_re + r_im * r_im)
                store(transfer, at, trust * weights * (f_re * r_re + f_im * r_im))
                store(transfer, at + half, trust * weights * (f_re * r_im - f_im * r_re))
            scene_power = scene.scene[place] ** 2 + scene.scene[place + columns] ** 2
            value += trust * (lane_sum(misfit) + scene.gamma_obj * scene_power) / 2
    for group in range(groups):
        pull_back(imager, group, transfer[group], expansion.phase[group])
    _contract(expansion, gradient)
    return value
