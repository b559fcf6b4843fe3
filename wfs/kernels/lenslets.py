"""The metric and its gradient for all lenslets.

Coefficients are [mode][lenslet], the lenslets padded to whole lanes.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Singles
from ..compiled.compiling import kernel
from ..compiled.simd import LANES, broadcast, lane_sum, load, splat, store
from ..compiled.team import Team, job, share
from .imaging import Imager, pull_back, render
from .point import PointData, compare


@job
def _compare_group(
    group: int,
    member: int,
    imager: Imager,
    exposure: PointData,
    values: Floats,
    coefficients: Singles,
    gradient: Singles,
) -> None:
    image = imager.second[member]
    render(imager, group, member, member, coefficients, image)
    values[group] = compare(exposure, group, np.False_, image)
    pull_back(imager, group, member, member, image, gradient)


@kernel
def point_metric(
    team: Team, imager: Imager, exposure: PointData, values: Floats, coefficients: Singles, gradient: Singles
) -> float:
    """The metric of all lenslets for a point source. Writes its gradient; `values` is room for each group's."""
    share(team, len(values), _compare_group((imager, exposure, values, coefficients, gradient)))
    total = 0.0
    for value in values:
        total += value
    return total


class Scene(NamedTuple):
    """Spectra are [group][v][real, imaginary][u][lane]."""

    spectra: Singles
    transfer: Singles
    weights: Singles
    frequency_weights: Singles
    scene: Singles
    """[v][real, imaginary][u]: F."""
    gamma_obj: float


@job
def _render_group(group: int, member: int, imager: Imager, coefficients: Singles, images: Singles) -> None:
    render(imager, group, member, group, coefficients, images[group])


@job
def _pull_back_group(group: int, member: int, imager: Imager, images: Singles, gradient: Singles) -> None:
    pull_back(imager, group, member, group, images[group], gradient)


@kernel
def scene_metric(team: Team, imager: Imager, scene: Scene, coefficients: Singles, gradient: Singles) -> float:
    """The compiled twin of `SceneMetric`."""
    groups, floats = scene.spectra.shape
    share(team, groups, _render_group((imager, coefficients, scene.transfer)))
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
    share(team, groups, _pull_back_group((imager, transfer, gradient)))
    return value
