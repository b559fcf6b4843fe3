"""A channel that sees the whole pupil, and the camera as one."""

from dataclasses import dataclass

import numpy as np

from . import optics
from .bases import zernikes
from .bench import Camera
from .channels import Channels
from .detector import Pixels, Response
from .errors import InputError, UnusableFrame
from .flux_levels import Ladder
from .grids import Array, midpoints, rotation, round_up, square_points
from .kernels.imaging import make_imager
from .kernels.pixels import MARGIN
from .kernels.point import condition, make_exposure
from .kernels.simd import LANES, aligned, bind
from .kernels.whole_pupil import Ties, add_whole_pupil_metric
from .lenslet_model import LensletModel
from .metrics import OUTLIER_SHARE
from .pupil import transmission
from .sampling import Sampling, cell_points, sample_points


class WholePupilTerm:
    """One channel whose phase the constraints tie to the lenslets' coefficients."""

    def __init__(
        self,
        model: LensletModel,
        channel: Channels,
        sampling: Sampling,
        corner_px: Array,
        shape: tuple[int, int],
        ladder: Ladder,
    ) -> None:
        self._imager = make_imager(channel, lanes=1)
        self._side, self._ladder = len(channel.optics.to_rows), ladder
        self._exposure = make_exposure(1, self._side**2)
        corner = corner_px[::-1]
        spans = np.column_stack([np.maximum(corner, 0), np.minimum(corner + self._side, shape)])
        self._overlap = [
            tuple(slice(*span) for span in moved.tolist()) for moved in (spans + MARGIN, spans - corner[:, None])
        ]
        self._on_frame = np.zeros((self._side, self._side), np.float32)
        self._on_frame[self._overlap[1]] = 1
        modes = model.basis.count
        rows = np.pad(sampling.rows, ((0, 0), (0, -modes % LANES)))
        self._ties = Ties(
            sampling.samples,
            sampling.lenslets,
            aligned(rows),
            modes,
            aligned((model.padded_count, rows.shape[1])),
            aligned(sampling.size**2),
        )
        self._ones = aligned(np.ones(LANES))
        self.add = bind(add_whole_pupil_metric, self._ties, self._imager, self._exposure, later=(self._ones,) * 2)
        """The metric at some coefficients; its gradient is added to the second argument."""
        self.level = ladder.levels[-1]
        self._flux = 0.0

    def _cut(self, plane: Array) -> Array:
        window, (source, target) = np.zeros((self._side, self._side), np.float32), self._overlap
        window[target] = plane[source]
        return window

    def _usable(self, pixels: Pixels) -> Array:
        """Zero for a pixel that is saturated, or off the frame."""
        return self._on_frame if pixels.unsaturated is None else self._cut(pixels.unsaturated)

    def _take(self, data: Array, usable: Array, noise_e: float, remainder: Array | float = 0.0) -> None:
        """Condition a window in electrons."""
        exposure = self._exposure
        exposure.data[0], exposure.usable[0], exposure.floors[0] = data.ravel(), usable.ravel(), remainder
        self._flux = flux = float(data.sum())
        if flux < 8 * noise_e * self._side:
            raise UnusableFrame("it is dark")
        self.level = self._ladder.nearest(flux)
        exposure.outlier[0] = 5 + 2 * OUTLIER_SHARE * float(data.max()) ** 0.5
        noise = noise_e**2, self._ladder.floor(flux, noise_e)
        condition(exposure, 1, self._ones, self.level.photons, 1.3 * self.level.photons / flux, noise)

    def load(self, pixels: Pixels) -> None:
        """Take in the frame."""
        self._take(self._cut(pixels.plane), self._usable(pixels), pixels.noise_e)

    def misfit(self) -> float:
        """Of the last evaluation, in rad²."""
        noise_chi2 = 1.1 * self._ladder.noise_excess(self.level) * float(self._exposure.noise_chi2[0])
        return max(0.0, float(self._exposure.chi2[0]) - noise_chi2) / (2 * self._flux)


def camera_axes(camera: Camera) -> Array:
    """Takes [x, y] in the camera's axes to the lenslets' axes."""
    return rotation(-camera.rotation_deg) @ np.diag([-1 if camera.flip else 1, 1])


def camera_channel(
    model: LensletModel, camera: Camera, shape: tuple[int, int], aberration_m: Array, sized_for_px: float | None = None
) -> tuple[Channels, Array]:
    """The camera's channel, without a basis, and the corner of its window.

    `aberration_m` is what the camera alone sees: Zernikes from Z2, in the lenslets' axes.
    The window is sized for the sampling `sized_for_px`, by default the camera's own.
    """
    layout, sampling_px = model.layout, camera.pixels_per_lambda_over_d
    sized_for_px = sized_for_px or sampling_px
    thorough = model.fidelity.steps > 10
    widths = min(max(shape) / sized_for_px, max(32, min(2 * layout.across, 64)) if thorough else 24)
    side, size = round_up(widths * sized_for_px, LANES), round_up(max(widths, 24) * (2 if thorough else 4 / 3), LANES)
    axis_px = np.array(camera.axis_px or (np.array(shape[::-1]) - 1) / 2)
    if (axis_px < 0).any() or (axis_px > shape[::-1]).any():
        raise InputError(f"camera.axis_px lies outside the camera's frame of shape {shape}")
    corner = np.round(axis_px - (side - 1) / 2).astype(int)
    axes, points = camera_axes(camera), square_points(midpoints(size))
    known_m = camera.defocus_m * zernikes(1, points, first=4)[0] + aberration_m @ zernikes(
        len(aberration_m), points @ axes.T
    )
    phase = 2 * np.pi * (known_m / camera.wavelength_m + points @ (axis_px - corner - (side - 1) / 2) / sampling_px)
    positions = optics.intensity_positions(side, sized_for_px, LANES)
    to_pixels = optics.pixel_matrix(
        side,
        positions,
        sampling_px,
        reach=model.fidelity.pixel_reach if len(positions) == side else optics.RESAMPLING_REACH,
    )
    amplitude = transmission(layout.bench.pupil, size, axes)
    lens = optics.Optics(optics.fourier_matrix(positions / sampling_px, midpoints(size)), to_pixels, to_pixels)
    return Channels(lens, amplitude[None], phase.reshape(1, size, size), None), corner


@dataclass(frozen=True, eq=False)
class CameraSetup:
    table: Camera
    response: Response
    aberration_m: Array


class CameraTerm(WholePupilTerm):
    def __init__(self, model: LensletModel, setup: CameraSetup, frame: Array) -> None:
        camera, response, shape = setup.table, setup.response, (frame.shape[0], frame.shape[1])
        response.check_shape(shape, "the camera's frame")
        if min(shape) < LANES or shape != (camera.frame_px or shape[::-1])[::-1]:
            raise InputError(f"the camera's frame has shape {shape}, which is too small or not camera.frame_px")
        self.pixels = Pixels(camera_response(response, frame), shape, camera.pixels_per_lambda_over_d)
        self.wavelength_m = camera.wavelength_m
        self._model, self._ratio = model, model.layout.bench.sh.spot_wavelength_m / camera.wavelength_m
        most = model.fidelity.most_photons * model.layout.shares.sum()
        ladder = Ladder(self.pixels.noise_e, most, 0.05 / camera.pixels_per_lambda_over_d**2)
        channel, corner = camera_channel(model, camera, shape, setup.aberration_m)
        points = cell_points(channel.amplitude.shape[-1], 4) @ camera_axes(camera).T * model.layout.across
        sampling = sample_points(model, points, channel.amplitude[0] > 0)
        super().__init__(model, channel, sampling._replace(rows=sampling.rows * self._ratio), corner, shape, ladder)

    def curvature(self, photons: float) -> Array:
        """In the metric of square roots, a change of phase costs about its own variance, whatever its shape."""
        areas = self._model.layout.areas
        return (2 * photons * self._ratio**2 * areas / areas.sum())[:, None, None] * np.eye(self._model.basis.count)


def camera_response(response: Response, frame: Array) -> Response:
    """An unknown offset is read from the frame's rim."""
    completed = response.completed(frame)
    if response.offset_adu is not None:
        return completed
    assert completed.gain_e_per_adu and completed.read_noise_e is not None
    rim = np.median(np.concatenate([frame[0], frame[-1], frame[:, 0], frame[:, -1]]))
    return completed.with_background(np.array(rim * completed.gain_e_per_adu), completed.read_noise_e)
