"""The lenslets' part of the metric, for an unknown scene or blur: the paper's own form."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from ..arrays import Complexes, Floats, Singles
from ..compiled.compiling import bind
from ..compiled.products import from_lanes
from ..compiled.simd import LANES, aligned
from ..compiled.team import Team
from ..errors import UnusableFrame
from ..kernels.cutouts import align, make_cutouts, transform
from ..kernels.imaging import make_imager
from ..kernels.lenslets import Scene, scene_metric
from ..kernels.spots import cut_windows
from ..model.prior import WavefrontPrior
from ..model.unknown_scene import SceneTracker, half_plane, pixel_noise
from ..paper.channels import Channels
from ..paper.metrics import SceneMetric
from ..paper.optics import window_frequencies
from .point import CURVATURE_DRAWS, Misfits
from .spot_finder import FlatSpots, Spots, Windows

_FAINTEST_TRANSFER = 1e-3
"""γ_obj for each lenslet: the object is not restored where the squared transfer function is below this."""
_CUT_ERROR = 0.2
"""Light crosses the edge of a cut-out, so its spectrum is wrong by about this share."""
_BLUR_ERROR = 0.04
"""A long exposure's blur differs between lenslets by about this share of its spectrum's peak."""
_REWEIGH_RATIO = 2.5
_NEGLIGIBLE_TRUST = 1e-3
_PHOTONS = 1000.0
"""The errors above make a scene worth about as much as a point source of this flux."""
_FIRST_BAND = 0.07
"""Of the cut-off: low enough that a shift of several pixels does not wrap its phase."""
_NEARLY_WHOLE = 0.7
"""Of a typical lenslet's light."""
_NOISE_MARGIN = 1.3
"""On the noise's power, so that its scatter is not taken for the scene's."""


class SceneTables:
    """All that the term needs and no frame changes."""

    def __init__(self, prior: WavefrontPrior, extended: bool, flat: FlatSpots) -> None:
        self.prior, self._model, self.extended, self.flat = prior, prior.model, extended, flat
        layout = self._model.layout
        # Windows are divided by their own brightness, so each point spread function must hold unit light.
        self.channels = self._normalised(self._model.channels, layout.areas)
        self.shares = np.pad(np.minimum(layout.shares, 1) ** 2, (0, self._model.padded_count - len(layout)))
        self.levels: list[bytes] = []
        """They come from frames, so none is known beforehand."""
        self.flat_errors = np.zeros(len(layout))
        """The scene takes up whatever all lenslets share, so a flat frame says nothing of the model."""

    def _normalised(self, channels: Channels, areas: Floats) -> Channels:
        light = areas * self._model.layout.sampling_px**2
        if not self.extended:
            flat = channels.image(np.zeros((1, self._model.basis.count))).images
            light = flat[:, flat.shape[1] // 2, 0].real
        scale = np.where(areas > 0.01, 1 / np.sqrt(light + 1e-12), 0)
        return replace(channels, amplitude=(channels.amplitude * scale[:, None, None]).astype(np.float32))

    @staticmethod
    def photons(level: object) -> float:
        """What a whole, trusted lenslet is worth."""
        return _PHOTONS

    def noise(self, level: Any, refocus: tuple[float, ...]) -> Floats:
        """[lenslet, mode, mode]. The errors of a scene's cut-outs change with every frame, and so count as noise."""
        return self.curvature(level, False, refocus)

    def curvature(self, level: Any, planar: bool, refocus: tuple[float, ...]) -> Floats:
        """[lenslet, mode, mode], for full trust."""
        channels, examples, kind = self._model.kinds
        layout = self._model.layout
        channels = self._normalised(channels, layout.areas[examples])
        typical = self.prior.draw_local(CURVATURE_DRAWS, 0, self._model.fidelity.linearised_at)
        draws = [channels.image(draw[None]) for draw in self._model.linearised(typical, planar, refocus)]
        whole = layout.areas[examples].argmax()
        transfer = np.mean([np.abs(imaged.images[whole]) ** 2 for imaged in draws], axis=0)
        root = np.sqrt(np.frombuffer(level).reshape(transfer.shape) / (transfer + _FAINTEST_TRANSFER))
        rows = np.concatenate(
            [
                (channels.jacobian(imaged) * root).reshape(len(examples), self._model.basis.count, -1)
                for imaged in draws
            ],
            axis=2,
        )
        blocks = (
            (rows @ rows.conj().transpose(0, 2, 1)).real[kind]
            * self.shares[: len(layout), None, None]
            / CURVATURE_DRAWS
        )
        blocks[:, 0] = blocks[:, :, 0] = 0
        return blocks

    def term(self, team: Team) -> "SceneTerm":
        """With arrays of its own for a frame."""
        return SceneTerm(self, team)


class SceneTerm:
    """Compares the lenslets' spectra with those of one unknown scene seen through their wavefronts."""

    noise_share = 1.0
    """A scene's errors do not shrink with the wavefront."""

    def __init__(self, tables: SceneTables, team: Team) -> None:
        self._prior, self._model, self._extended = tables.prior, tables.prior.model, tables.extended
        model, side, extended = self._model, self._model.window, tables.extended
        layout = model.layout
        self._windows = Windows(model, tables.flat.finder, layout.axes_px, 0, team)
        self.spot_tilts, self.tilt_changes = aligned((2, 2, model.padded_count))
        self.channels, self._shares = tables.channels, tables.shares
        self._imager = make_imager(self.channels, self._windows.placing.window_tilts, team.members, keep_all=True)
        self._frequencies = window_frequencies(side, layout.sampling_px)
        rows, columns = self._frequencies
        groups, floats = model.padded_count // LANES, 2 * len(rows) * len(columns)
        self._cutouts = make_cutouts(groups, side, rows, columns, extended)
        self._scene = Scene(
            self._cutouts.spectra,
            aligned((groups, floats * LANES)),
            aligned(self._shares),
            aligned((len(rows), len(columns))),
            aligned(floats),
            _FAINTEST_TRANSFER * float(self._shares.sum()),
        )
        self._tracker = SceneTracker(rows, columns, side, extended)
        self._px_per_tilt = np.linalg.inv(model.tilt_per_px)
        self._metric = bind(scene_metric, team, self._imager, self._scene, later=(self._scene.weights,) * 2)
        self.level = b""
        self._trust = 1.0
        self._value = self._signal = self._noise_chi2 = self._noise_flux = 0.0

    def load(self, spots: Spots) -> float:
        """Take in the frame. Returns how much the sub-images' tilts changed, in rad²."""
        cutouts, placing, tilt_per_px = self._cutouts, self._windows.placing, self._model.tilt_per_px
        finder, flux = spots.finder, spots.flux
        self._windows.place(finder)
        cut_windows(finder.pixels.plane, placing, cutouts.pixels)
        if self._extended:
            cutouts.shifts.fill(0)
            transform(cutouts)
            align(cutouts, self._scene.weights, _FIRST_BAND / self._model.layout.sampling_px)
        else:
            cutouts.shifts[:] = self._px_per_tilt @ (placing.spot_tilts - placing.window_tilts)
        transform(cutouts)
        if not self.level or not 1 / _REWEIGH_RATIO < flux / self._noise_flux < _REWEIGH_RATIO:
            self._weigh(self._measure_noise())
            self._noise_flux = flux
        self.tilt_changes[:] = placing.window_tilts + tilt_per_px @ cutouts.shifts - self.spot_tilts
        self.spot_tilts += self.tilt_changes
        return float((self.tilt_changes**2).sum(axis=0) @ self._shares / self._shares.sum())

    def take_pixels(self) -> None:
        """`load` has done that, since a scene's tilts come from its pixels."""

    def _measure_noise(self) -> float:
        """The variance of one frequency of a whole lenslet's spectrum."""
        side, shares = self._model.window, self._model.layout.shares
        whole = shares > _NEARLY_WHOLE * np.quantile(shares, 0.8)
        windows = from_lanes(self._cutouts.pixels.reshape(-1, side, side, LANES), len(shares))[whole]
        gains = self._cutouts.noise_gain[: len(shares)][whole]
        return float(np.median(pixel_noise(windows) ** 2 * gains)) + 1e-12

    def _spectra(self) -> Complexes:
        rows, columns = self._frequencies
        parts = from_lanes(self._scene.spectra.reshape(-1, len(rows), 2, len(columns), LANES), len(self._model.layout))
        return parts[:, :, 0] + 1j * parts[:, :, 1]

    def _weigh(self, noise: float) -> None:
        """Set the noise of each frequency, model error included, from this frame's power spectrum."""
        shares = self._shares[: len(self._model.layout)]
        power = np.average(np.abs(self._spectra()) ** 2, axis=0, weights=shares**2)
        counted = half_plane(*self._frequencies)
        signal = ndimage.uniform_filter(np.maximum(power - _NOISE_MARGIN * noise, 0), 3, mode="mirror")
        if (counted * signal).max() < 3 * noise:
            raise UnusableFrame("the scene has too little contrast")
        error = _CUT_ERROR**2 * signal if self._extended else _BLUR_ERROR**2 * (counted * signal).max()
        weights = 2 * counted / (noise + error)
        self._scene.frequency_weights[:] = weights
        signal_spectrum = np.maximum(power - noise, 0)
        self._signal = float((weights * signal_spectrum).sum() * shares.sum())
        self._noise_chi2 = float((weights * noise).sum() * np.sqrt(shares).sum())
        self.level = np.round(weights * signal_spectrum, 3).astype(float).tobytes()

    def evaluate(self, coefficients: Singles, gradient: Singles) -> float:
        """The metric at some coefficients; the second argument receives its gradient."""
        self._value = self._metric(coefficients, gradient)
        gradient *= self._trust
        return self._value * self._trust

    evaluate_planar = evaluate

    def weigh(self, trust: Floats) -> None:
        """Set each lenslet's share of its full weight."""
        self._trust = float(trust.max())
        self._scene.weights[: len(trust)] = self._shares[: len(trust)] * trust / self._trust

    def misfits(self, running: Floats, rate: float, share_left: float) -> Misfits:
        """The share of the scene's weighted power that the model misses, halved to match a point source's scale."""
        return Misfits(max(0.0, 2 * self._value * share_left - self._noise_chi2) / self._signal / 2, 0.0, 0.0)

    def inherit(self, elder: object) -> None:
        """Where the scene was at first, which defines the tilt."""
        assert isinstance(elder, SceneTerm)
        self._tracker = deepcopy(elder._tracker)

    def finish(self, state: Singles, leaning: bool) -> None:
        """What all lenslets share could as well be the scene's.

        Its shift counts as tilt, unless the fit is `leaning` on shifts, which have given the tilt already.
        The rest must not reach a mirror.
        """
        coefficients, common = state[: self._model.planes.shape[1]], self._prior.common_modes
        if self._trust > _NEGLIGIBLE_TRUST:
            coefficients.reshape(self._model.basis.count, -1)[3:] -= (common @ coefficients)[:, None]
        parts = self._scene.scene.reshape(len(self._frequencies[0]), 2, -1)
        shift = self._tracker.shift_px(parts[:, 0] + 1j * parts[:, 1])
        if not leaning:
            coefficients += shift @ self._model.planes

    def general_form(self) -> tuple[SceneMetric, Floats]:
        """The loaded frame as the general solver's metric, and the windows' known tilts [lenslet, 2]."""
        count = len(self._model.layout)
        metric = SceneMetric(
            self._spectra(), self._shares[:count], self._scene.frequency_weights.astype(float), self._scene.gamma_obj
        )
        return metric, self._imager.window_tilts[:, :count].T.astype(float)
