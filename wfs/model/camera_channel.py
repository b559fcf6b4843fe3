"""The camera as a channel that sees the whole pupil."""

import numpy as np

from ..arrays import Floats, Ints
from ..bench.description import Camera
from ..bench.pupil import transmission
from ..compiled.simd import WIDEST
from ..coordinates import midpoints, rotation, round_up, square_points
from ..errors import InputError
from ..paper import optics
from ..paper.channels import Channels
from .bases import zernikes
from .lenslet_channels import LensletModel


def camera_axes(camera: Camera) -> Floats:
    """Takes [x, y] in the camera's axes to the lenslets' axes."""
    return rotation(-camera.rotation_deg) @ np.diag([-1 if camera.flip else 1, 1])


def camera_channel(
    model: LensletModel, camera: Camera, shape: tuple[int, int], aberration_m: Floats, sized_for_px: float | None = None
) -> tuple[Channels, Ints]:
    """The camera's channel, without a basis, and the corner of its window.

    `aberration_m` is what the camera alone sees: Zernikes from Z2, in the lenslets' axes.
    The window is sized for the sampling `sized_for_px`, by default the camera's own.
    """
    layout, sampling_px = model.layout, camera.pixels_per_lambda_over_d
    sized_for_px = sized_for_px or sampling_px
    thorough = model.fidelity.steps > 10
    widths = min(max(shape) / sized_for_px, max(32, min(2 * layout.across, 64)) if thorough else 24)
    side, size = round_up(widths * sized_for_px, WIDEST), round_up(max(widths, 24) * (2 if thorough else 4 / 3), WIDEST)
    axis_px = np.array(camera.axis_px or (np.array(shape[::-1]) - 1) / 2)
    if (axis_px < 0).any() or (axis_px > shape[::-1]).any():
        raise InputError(f"camera.axis_px lies outside the camera's frame of shape {shape}")
    corner = np.round(axis_px - (side - 1) / 2).astype(int)
    axes, points = camera_axes(camera), square_points(midpoints(size))
    known_m = camera.defocus_m * zernikes(1, points, first=4)[0] + aberration_m @ zernikes(
        len(aberration_m), points @ axes.T
    )
    phase = 2 * np.pi * (known_m / camera.wavelength_m + points @ (axis_px - corner - (side - 1) / 2) / sampling_px)
    positions = optics.intensity_positions(side, sized_for_px, WIDEST)
    to_pixels = optics.pixel_matrix(
        side,
        positions,
        sampling_px,
        reach=model.fidelity.pixel_reach if len(positions) == side else optics.RESAMPLING_REACH,
    )
    amplitude = transmission(layout.bench.pupil, size, axes)
    lens = optics.Optics(optics.fourier_matrix(positions / sampling_px, midpoints(size)), to_pixels, to_pixels)
    return Channels(lens, amplitude[None], phase.reshape(1, size, size), None), corner
