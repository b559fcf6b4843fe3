"""The camera's geometry and its own aberration, from a series of frames taken with the lenslets'."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize, sparse

from ..arrays import Floats, Ints, Numbers
from ..bench.description import Camera
from ..bench.detector import Pixels, Response, camera_response
from ..coordinates import midpoints, square_points
from ..errors import InputError, UnusableFrame
from ..model.bases import noll_orders, sample_images, zernikes
from ..model.camera_channel import camera_axes, camera_channel
from ..model.lenslet_channels import LensletModel
from ..model.modes import continued
from ..paper.channels import Channels
from ..paper.constraints import Constraints
from ..paper.metrics import PointMetric
from ..paper.problem import Problem, Term, View
from ..paper.solvers import minimise
from ..realtime.estimate import Estimate
from ..spots.windows import thresholded_centroids
from .findings import Findings

_MODES = 35
_PHOTONS = 3e4
_SENSOR_ERROR_RAD = 0.02
_LEAST_MOTION = 0.1
"""In λ/D, RMS along the quieter axis."""
_MAP_SIZE = 96
_MOST_MISFIT = 0.15
_CENTROID_THRESHOLD = 0.02
"""Of the peak: low, since the halo of a speckled image carries its tilt too."""
_LOOSE_TILT_RAD, _LOOSE_RAD = 30.0, 2.0
"""Priors on the camera's own aberration, wide enough to leave it to the data."""
_LEAST_DIVERSITY_WAVES = 0.02
"""A camera in focus needs wavefronts that change by this much to show the signs of its even modes."""


class CameraCalibration:
    """Fits the camera's geometry and its own aberration to images whose wavefronts the lenslets gave."""

    def __init__(
        self, model: LensletModel, camera: Camera, estimates: Sequence[Estimate], frames: Sequence[Numbers]
    ) -> None:
        self._model, self._camera, self._shape = model, camera, (frames[0].shape[0], frames[0].shape[1])
        response = Response.described(camera)
        response.check_shape(self._shape, "the camera's frame")
        try:
            pixels = Pixels(camera_response(response, frames[0]), self._shape, camera.pixels_per_lambda_over_d)
            images, usable = [], []
            for frame in frames:
                pixels.load(frame)
                images.append(pixels.image.copy())
                usable.append(pixels.usable())
        except UnusableFrame as problem:
            raise InputError(f"the camera cannot be calibrated: {problem}") from problem
        self._images, self._usable, self._noise = np.array(images), np.array(usable), pixels.noise_e
        if np.median(self._images.sum(axis=(1, 2))) < 20 * self._noise * self._shape[0]:
            raise InputError("the camera cannot be calibrated: its frames are dark")
        self._maps = np.array([continued(estimate.opd_m(_MAP_SIZE)) for estimate in estimates])
        self._tilts = np.array([estimate.zernikes_m(2) for estimate in estimates]) * 4 / camera.wavelength_m

    def _first_guess(self, findings: Findings) -> tuple[Camera, bool]:
        """The image's motion against the wavefront's tilt gives the scale, the rotation and the flip."""
        centres = (
            thresholded_centroids(self._images, _CENTROID_THRESHOLD, 3 * self._noise)
            + (np.array(self._shape[::-1]) - 1) / 2
        )
        camera, motion = self._camera, self._tilts - self._tilts.mean(axis=0)
        moving = len(motion) >= 4 and np.linalg.svd(motion, compute_uv=False)[1] / np.sqrt(len(motion)) > _LEAST_MOTION
        if moving:
            mapping = np.linalg.lstsq(motion, centres - centres.mean(axis=0), rcond=None)[0].T
            flip = bool(np.linalg.det(mapping) < 0)
            (xx, xy), (yx, yy) = np.diag([-1 if flip else 1, 1]) @ mapping
            found = {
                "flip": flip,
                "rotation_deg": float(np.degrees(np.arctan2(yx - xy, xx + yy))),
                "pixels_per_lambda_over_d": float(np.hypot(yx - xy, xx + yy) / 2),
            }
            camera = camera.model_copy(update=found)
        else:
            findings.notes.append(
                "The wavefront's tilt hardly changes in the series, so the camera's rotation and "
                "flip are kept as described. Tip and tilt of a λ/D or so would measure them."
            )
        axis = centres.mean(axis=0) - camera.pixels_per_lambda_over_d * self._tilts.mean(axis=0) @ camera_axes(camera)
        return camera.model_copy(update={"axis_px": tuple(axis.tolist())}), moving

    def _term(self, camera: Camera, places: Ints, like: Camera) -> Term:
        """The lenslets' wavefronts are the channels' known phases. `like` fixes the window, so that cameras compare."""
        channel, corner = camera_channel(self._model, camera, self._shape, np.zeros(0), like.pixels_per_lambda_over_d)
        size, side = channel.amplitude.shape[-1], len(channel.optics.to_rows)
        points = square_points(midpoints(size)) @ camera_axes(camera).T
        phase = channel.known_phase + 2 * np.pi / camera.wavelength_m * sample_images(self._maps, points).reshape(
            -1, size, size
        )
        channels = Channels(
            channel.optics, np.broadcast_to(channel.amplitude, phase.shape), phase, zernikes(_MODES, points)
        )
        x, y = corner + side
        data, usable = (
            np.pad(cube, ((0, 0), (side, side), (side, side)))[:, y : y + side, x : x + side]
            for cube in (self._images, self._usable)
        )
        floor = self._noise**2 + 1 + 1e-3 * data.max(axis=(1, 2), keepdims=True)
        return Term(
            [View(channels, places)],
            PointMetric(data, floor, np.minimum(1, _PHOTONS / data.sum(axis=(1, 2)).clip(1)), usable),
        )

    def measure(self, findings: Findings) -> Floats:
        """Records the camera's geometry, and returns its aberration as Zernikes from Z2, in the lenslets' axes.

        Channel 0 is what the lenslets got wrong, channel 1 what the camera sees beyond their estimate.
        Their difference is constant.
        """
        camera, moving = self._first_guess(findings)
        times, like = len(self._images), camera
        constraints = Constraints({(0, time, channel): _MODES for time in range(times) for channel in (0, 1)})
        particular, basis = constraints.constant_difference("channel", over="time").solve()
        places = np.arange(len(particular)).reshape(times, 2, _MODES)
        orders = np.array([noll_orders(noll)[0] for noll in range(2, _MODES + 2)])
        loose = np.where(orders == 1, _LOOSE_TILT_RAD, _LOOSE_RAD / orders) * np.sqrt(times)
        precision = sparse.diags_array(
            np.tile(np.concatenate([np.full(_MODES, _SENSOR_ERROR_RAD), loose]) ** -2.0, times), format="csr"
        )
        beta, errors = np.zeros(basis.shape[1]), np.zeros(2)

        def adjusted(values: Floats) -> Camera:
            return camera.model_copy(
                update={
                    "pixels_per_lambda_over_d": float(values[0]),
                    "rotation_deg": float(values[1]) if moving else camera.rotation_deg,
                }
            )

        def misses(values: Floats) -> Floats:
            term = self._term(adjusted(values), places[:, 1], like)
            assert isinstance(term.metric, PointMetric)
            return (
                np.sqrt(term.metric.weights)[:, None, None] * term.metric.residuals(term.image(basis @ beta)[0])
            ).ravel()

        for _ in range(4):
            problem = Problem([self._term(camera, places[:, 1], like)], precision, particular, basis)
            beta = minimise(problem, beta, steps=60, tolerance=0.5).beta
            start = np.array([camera.pixels_per_lambda_over_d, camera.rotation_deg])
            # Absolute steps: a rotation may be near zero.
            scales = np.array([0.01 * start[0], 0.5])
            fit = optimize.least_squares(
                lambda steps, start=start, scales=scales: misses(start + (steps - 1) * scales),
                np.ones(2),
                diff_step=0.2,
                max_nfev=5,
            )
            camera = adjusted(start + (fit.x - 1) * scales)
            errors = scales * np.sqrt(
                np.diag(np.linalg.pinv(fit.jac.T @ fit.jac)) * max(1, np.mean(fit.fun**2)) * times
            )
        if (fit.fun @ fit.fun - fit.fun.size) / (2 * times * min(_PHOTONS, self._images.sum() / times)) > _MOST_MISFIT:
            raise InputError(
                "the camera's frames do not match the lenslets' wavefronts; "
                "were they taken together, and is its wavelength right?"
            )
        alpha = (basis @ beta)[places]
        aberration = (alpha[:, 1] - alpha[:, 0]).mean(axis=0)
        assert camera.axis_px
        axis = camera.axis_px + camera.pixels_per_lambda_over_d * 2 / np.pi * aberration[:2] @ camera_axes(camera)
        aberration[:2] = 0
        findings.set("camera.pixels_per_lambda_over_d", camera.pixels_per_lambda_over_d, errors[0])
        findings.set("camera.rotation_deg", camera.rotation_deg, errors[1] if moving else None)
        findings.add("camera.flip", str(camera.flip).lower())
        findings.add("camera_axis_x_px", axis[0])
        findings.add("camera_axis_y_px", axis[1])
        findings.values |= {"camera.flip": camera.flip, "camera.axis_px": axis.tolist()}
        findings.add("camera_aberration_rad", float(np.linalg.norm(aberration)))
        if not camera.defocus_m and self._maps.std(axis=0).mean() < _LEAST_DIVERSITY_WAVES * camera.wavelength_m:
            findings.notes.append(
                "The camera is in focus and the wavefront hardly changes, "
                "so the signs of its even aberrations are a guess. Defocus it, or vary the wavefront."
            )
        return aberration * camera.wavelength_m / (2 * np.pi)
