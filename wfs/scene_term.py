"""The lenslets' part of the metric, for an unknown scene or blur: the paper's own form."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .channels import Channels
from .estimate import UnusableFrame
from .grids import Array, centred
from .kernels.imaging import from_lanes, make_imager
from .kernels.lenslets import Scene, scene_metric, transform_windows
from .kernels.products import as_real, pack
from .kernels.simd import LANES, aligned
from .metrics import SceneMetric
from .optics import fourier_matrix, window_frequencies
from .point_term import CURVATURE_DRAWS, make_expansion
from .prior import WavefrontPrior
from .scenes import SceneTracker, half_plane, pixel_noise, taper
from .subimages import SpotFinder, Windows

_GAMMA_OBJ = 1e-3
_CUT_ERROR = 0.05
"""Light crosses the edge of a cut-out, so its spectrum is wrong by about this share."""
_BLUR_ERROR = 0.1
"""A long exposure's blur is the same in all lenslets only to about this share."""
_REWEIGH_RATIO = 2.5


class SceneTerm:
    def __init__(self, prior: WavefrontPrior, extended: bool) -> None:
        self._prior, self._model, self._extended = prior, prior.model, extended
        model, side = self._model, self._model.window
        layout = model.layout
        self._windows = Windows(model, layout.axes_px + layout.centroid_bias_px, dead_zone=0)
        self.spot_tilts = self._windows.placing.spot_tilts
        self._expansion = make_expansion(model, self._windows.placing.window_tilts)
        # Windows are divided by their own brightness, so each point spread function must hold unit light.
        self.channels = self._normalised(model.channels, layout.areas)
        self._imager = make_imager(self.channels, LANES, keep_all=True)
        self._frequencies = window_frequencies(side, layout.sampling_px)
        rows, columns = self._frequencies
        flank = taper(side, 0.8 if extended else 0.4)
        window = np.outer(flank, flank).ravel()
        rim = window * (1 - window) ** 2 if not extended else window
        rim = rim / rim.sum()
        self._noise_gain = float(window @ window)
        groups, floats = model.padded_count // LANES, 2 * len(rows) * len(columns)
        self._pixels = aligned((groups, side * side * LANES))
        self._shares = np.pad(np.minimum(layout.shares, 1) ** 2, (0, model.padded_count - len(layout)))
        self._scene = Scene(
            pack(as_real(fourier_matrix(rows, centred(side)) * flank, complex_input=False)),
            pack(as_real(fourier_matrix(columns, centred(side)) * flank)),
            aligned(np.array([rim, window if extended else window - rim * window.sum()])),
            aligned((groups, floats * LANES)),
            aligned((groups, floats * LANES)),
            aligned(self._shares),
            aligned((len(rows), len(columns))),
            aligned(floats),
            aligned(2 * side * len(rows) * LANES),
            _GAMMA_OBJ,
        )
        self._tracker = SceneTracker(rows, columns, side, extended)
        self._planes = model.flatten(
            np.array(
                [
                    np.outer(layout.centres[:, axis], np.eye(model.basis.count)[0]) + model.basis.slopes[axis]
                    for axis in (0, 1)
                ]
            )
        )
        self.levels: list[bytes] = []
        self.level = b""
        self._value = self._signal = self._noise_chi2 = self._noise_flux = 0.0

    def _normalised(self, channels: Channels, areas: Array) -> Channels:
        light = areas * self._model.layout.sampling_px**2
        if not self._extended:
            flat = channels.image(np.zeros((1, self._model.basis.count))).images
            light = flat[:, flat.shape[1] // 2, 0].real
        scale = np.where(areas > 0.01, 1 / np.sqrt(light + 1e-12), 0)
        return replace(channels, amplitude=(channels.amplitude * scale[:, None, None]).astype(np.float32))

    def load(self, finder: SpotFinder, flux: float) -> float:
        change = self._windows.cut(finder, self._pixels)
        first = not self.level or not 1 / _REWEIGH_RATIO < flux / self._noise_flux < _REWEIGH_RATIO
        noise = self._measure_noise() if first else 0.0
        transform_windows(self._scene, self._pixels, self._model.window, LANES)
        if first:
            self._weigh(noise)
            self._noise_flux = flux
        # An extended scene has no centroids to tell of change, and its last wavefront is the only start there is.
        return 0.0 if self._extended else change

    def _measure_noise(self) -> float:
        """The variance of one frequency of a whole lenslet's spectrum."""
        side, layout = self._model.window, self._model.layout
        windows = from_lanes(self._pixels.reshape(-1, side, side, LANES), len(layout))[
            layout.shares > 0.7 * layout.shares.max()
        ]
        brightness = windows.reshape(len(windows), -1) @ self._scene.window_weights[1]
        return float(np.median((pixel_noise(windows) / brightness) ** 2)) * self._noise_gain + 1e-12

    def _spectra(self) -> Array:
        rows, columns = self._frequencies
        parts = from_lanes(self._scene.spectra.reshape(-1, len(rows), 2, len(columns), LANES), len(self._model.layout))
        return parts[:, :, 0] + 1j * parts[:, :, 1]

    def _weigh(self, noise: float) -> None:
        """Set the noise of each frequency, model error included, from this frame's power spectrum."""
        shares = self._shares[: len(self._model.layout)]
        power = np.average(np.abs(self._spectra()) ** 2, axis=0, weights=shares**2)
        counted = half_plane(*self._frequencies)
        signal = ndimage.uniform_filter(np.maximum(power - 1.3 * noise, 0), 3, mode="mirror")
        if (counted * signal).max() < 3 * noise:
            raise UnusableFrame("the scene has too little contrast")
        error = _CUT_ERROR if self._extended else _BLUR_ERROR
        weights = 2 * counted / (noise + error**2 * signal)
        self._scene.frequency_weights[:] = weights
        self._signal_spectrum = np.maximum(power - noise, 0)
        self._signal = float((weights * self._signal_spectrum).sum() * shares.sum())
        self._noise_chi2 = float((weights * noise).sum() * np.sqrt(shares).sum())
        self.level = np.round(weights * self._signal_spectrum, 2).tobytes()

    def evaluate(self, coefficients: Array, gradient: Array) -> float:
        self._value = scene_metric(self._expansion, self._imager, self._scene, coefficients, gradient)
        return self._value

    def misfit(self, share_left: float = 1.0) -> float:
        """The share of the scene's weighted power that the model misses, halved to match a point source's scale."""
        return max(0.0, 2 * self._value * share_left - self._noise_chi2) / self._signal / 2

    def finish(self, state: Array) -> None:
        """Move the scene's own shift into the wavefront's tilt."""
        parts = self._scene.scene.reshape(len(self._frequencies[0]), 2, -1)
        shift = self._tracker.shift_px(parts[:, 0] + 1j * parts[:, 1])
        state[: self._planes.shape[1]] += (shift * 2 * np.pi / self._model.layout.sampling_px) @ self._planes

    def curvature(self, level: bytes) -> Array:
        channels, examples, kind = self._model.kinds
        layout = self._model.layout
        channels = self._normalised(channels, layout.areas[examples])
        draws = [channels.image(draw[None]) for draw in self._prior.draw_local(CURVATURE_DRAWS, 0)]
        whole = layout.areas[examples].argmax()
        transfer = np.mean([np.abs(imaged.images[whole]) ** 2 for imaged in draws], axis=0)
        root = np.sqrt(self._scene.frequency_weights * self._signal_spectrum / (transfer + 1e-3))
        rows = np.concatenate(
            [
                (channels.jacobian(imaged) * root).reshape(len(examples), self._model.basis.count, -1)
                for imaged in draws
            ],
            axis=2,
        )
        blocks = (
            (rows @ rows.conj().transpose(0, 2, 1)).real[kind]
            * self._shares[: len(layout), None, None]
            / CURVATURE_DRAWS
        )
        blocks[:, 0] = blocks[:, :, 0] = 0
        return blocks

    def general_form(self) -> tuple[SceneMetric, Array]:
        count = len(self._model.layout)
        metric = SceneMetric(
            self._spectra(), self._shares[:count], self._scene.frequency_weights.astype(float), _GAMMA_OBJ
        )
        return metric, self._expansion.window_tilts[:, :count].T.astype(float)
