"""A channel that sees the whole pupil, and the camera as one."""

import numpy as np

from ..arrays import Floats, Ints, Numbers, Singles
from ..bench.detector import CameraSetup, Pixels, camera_response
from ..compiled.compiling import bind
from ..compiled.simd import LANES, aligned
from ..errors import InputError, UnusableFrame
from ..kernels.pixels import MARGIN
from ..kernels.point import Weighting, make_point_data
from ..kernels.whole_pupil import (
    Ties,
    add_whole_pupil_metric,
    condition_whole_pupil,
    make_whole_imager,
    render_whole_pupil,
)
from ..model.camera_channel import camera_axes, camera_channel
from ..model.flux_levels import Ladder
from ..model.lenslet_channels import LensletModel
from ..model.ties import Sampling, cell_points, sample_points
from ..paper.channels import Channels
from ..paper.metrics import OUTLIER_SHARE
from .point import MOST_WEIGHT, NOISE_MARGIN

_LIT_SIGMAS = 8
"""Of the window's summed noise."""
_SMALLEST_PX = 8
_PEAK_SHARE = 0.05
"""Of the light, in the brightest λ/D of a partly corrected image."""


class WholePupilTerm:
    """One channel whose phase the constraints tie to the lenslets' coefficients."""

    def __init__(
        self,
        model: LensletModel,
        channel: Channels,
        sampling: Sampling,
        corner_px: Ints,
        shape: tuple[int, int],
        ladder: Ladder,
    ) -> None:
        self._imager = make_whole_imager(channel)
        self._side, self._ladder = len(channel.optics.to_rows), ladder
        self._exposure = make_point_data(1, self._side**2)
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
        state = (aligned(1),)
        self._draw = bind(render_whole_pupil, self._ties, self._imager, later=state)
        self._compare = bind(add_whole_pupil_metric, self._ties, self._imager, self._exposure, later=state)
        self._condition = bind(condition_whole_pupil, self._exposure, later=(Weighting(*[0.0] * 5),))
        self.level = ladder.levels[-1]
        self._flux = 0.0

    def add(self, state: Singles, gradient: Singles) -> float:
        """The metric at some coefficients; its gradient is added to `gradient`."""
        self._draw(state)
        return self._compare(gradient)

    def _cut(self, plane: Singles) -> Singles:
        window, (source, target) = np.zeros((self._side, self._side), np.float32), self._overlap
        window[target] = plane[source]
        return window

    def _usable(self, pixels: Pixels) -> Singles:
        """Zero for a pixel that is saturated, or off the frame."""
        return self._on_frame if pixels.weights is None else self._cut(pixels.weights)

    def _take(self, data: Floats, usable: Floats, noise_e: float, remainder: Floats | float = 0.0) -> None:
        """Condition a window in electrons."""
        exposure = self._exposure
        exposure.data[0], exposure.usable[0], exposure.floors[0] = data.ravel(), usable.ravel(), remainder
        self._flux = flux = float(data.sum())
        if flux < _LIT_SIGMAS * noise_e * self._side:
            raise UnusableFrame("it is dark")
        self.level = self._ladder.nearest(flux)
        photons, outlier = self.level.photons, 5 + 2 * OUTLIER_SHARE * float(data.max()) ** 0.5
        self._condition(
            Weighting(photons, MOST_WEIGHT * photons / flux, noise_e**2, self._ladder.floor(flux, noise_e), outlier)
        )

    def load(self, pixels: Pixels) -> None:
        """Take in the frame."""
        self._take(self._cut(pixels.plane), self._usable(pixels), pixels.noise_e)

    def misfit(self) -> float:
        """Of the last evaluation, in rad²."""
        noise_chi2 = NOISE_MARGIN * self._ladder.noise_excess(self.level) * float(self._exposure.noise_chi2[0])
        return max(0.0, float(self._exposure.chi2[0]) - noise_chi2) / (2 * self._flux)


class CameraTerm(WholePupilTerm):
    """The high-resolution camera, as one more channel tied to the lenslets' modes."""

    def __init__(self, model: LensletModel, setup: CameraSetup, frame: Numbers) -> None:
        camera, response, shape = setup.table, setup.response, (frame.shape[0], frame.shape[1])
        response.check_shape(shape, "the camera's frame")
        if min(shape) < _SMALLEST_PX or shape != (camera.frame_px or shape[::-1])[::-1]:
            raise InputError(f"the camera's frame has shape {shape}, which is too small or not camera.frame_px")
        self.pixels = Pixels(camera_response(response, frame), shape, camera.pixels_per_lambda_over_d)
        self.wavelength_m = camera.wavelength_m
        ratio = model.layout.bench.sh.spot_wavelength_m / camera.wavelength_m
        most = model.fidelity.most_photons * model.layout.shares.sum()
        ladder = Ladder(self.pixels.noise_e, most, _PEAK_SHARE / camera.pixels_per_lambda_over_d**2)
        channel, corner = camera_channel(model, camera, shape, setup.aberration_m)
        points = cell_points(channel.amplitude.shape[-1], 4) @ camera_axes(camera).T * model.layout.across
        sampling = sample_points(model, points, channel.amplitude[0] > 0)
        super().__init__(model, channel, sampling._replace(rows=sampling.rows * ratio), corner, shape, ladder)


def camera_curvature(model: LensletModel, wavelength_m: float, photons: float) -> Floats:
    """In the metric of square roots, a change of phase costs about its own variance, whatever its shape."""
    areas, ratio = model.layout.areas, model.layout.bench.sh.spot_wavelength_m / wavelength_m
    return (2 * photons * ratio**2 * areas / areas.sum())[:, None, None] * np.eye(model.basis.count)
