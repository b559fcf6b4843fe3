"""Images of an unknown object as a term of the metric, and the object that they give."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..arrays import Bools, Complexes, Floats
from ..coordinates import centred
from ..errors import InputError
from ..model.unknown_scene import ShiftFinder, half_plane, pixel_noise, taper
from ..paper import optics
from ..paper.metrics import SceneMetric
from ..paper.object_spectrum import ObjectSpectrum
from ..paper.problem import Term, View
from ..schemes.apertures import Aperture
from ..schemes.series import Series
from ..schemes.unknowns import Unknowns

_CUT_ERROR = 0.03
"""What the edges of a cut-out leave wrong in its spectrum, as a share of it."""
_FLANKS = 0.25
_GUARD = 1.5
_ALIGNING_BAND = 0.15
"""Of the cut-off. Lower frequencies keep their phase under aberration, and so show a shift."""
_MOST_IMAGES = 0.8
"""The field is cut to suit this share of the shifts; a few large ones must not shrink it for all."""
_NOISE_SCATTER = 0.6
"""Of the noise's power, in one image."""


class ObservedObject:
    """The images of one unknown object, on one grid of frequencies in cycles for each λ/D."""

    def __init__(self, apertures: Sequence[Aperture], unknowns: Unknowns) -> None:
        self._apertures, self._unknowns = apertures, unknowns
        self._series = [aperture.series for aperture in apertures]
        self.field = np.min([np.array(one.frames.shape[:0:-1]) * one.pixel for one in self._series], axis=0)
        """[x, y]: what every channel sees."""
        self.shifts = [np.zeros((len(one.times), 2)) for one in self._series]
        self._noise = {
            one: np.median(pixel_noise(one.frames[:16])) / max(one.frames.mean(), 1e-30) + 1e-5 for one in self._series
        }
        self._register()

    def _frequencies(self, field: Floats) -> tuple[Floats, Floats]:
        highest = max(min(one.width, 0.5 / one.pixel) for one in self._series)
        columns, rows = (highest * field - 1e-6).astype(int)
        return np.arange(-rows, rows + 1) / field[1], np.arange(columns + 1) / field[0]

    def _spectra(
        self, series: Series, frames: Floats, shifts: Floats, field: Floats, reach: Floats, flanks: float
    ) -> tuple[Complexes, Floats]:
        """Of the tapered frames, moved back by `shifts` and scaled to unit mean; and the noise of one frequency."""
        rows, columns = self._frequencies(field)
        y, x = (
            centred(side) * series.pixel - shifts[:, [axis]]
            for side, axis in zip(frames.shape[1:], (1, 0), strict=True)
        )
        window = taper(y, reach[1], flanks)[:, :, None] * taper(x, reach[0], flanks)[:, None]
        means = (frames * window).sum(axis=(1, 2), keepdims=True) / window.sum(axis=(1, 2), keepdims=True)
        if np.median(means) <= 0:
            raise InputError(f"{series.table.file} has no light; check bias_adu")
        means = np.maximum(means, 1e-3 * np.median(means))
        to_rows, to_columns = (
            (
                optics.fourier_matrix(frequencies, centred(side) * series.pixel)
                * (np.abs(frequencies) < 0.5 / series.pixel)[:, None]
            ).astype(np.complex64)
            for frequencies, side in zip((rows, columns), frames.shape[1:], strict=True)
        )
        spectra = optics.sandwich(to_rows, ((frames / means - 1) * window).astype(np.float32), to_columns)
        spectra *= _ramps(shifts, rows, columns)
        return spectra, np.full(len(frames), self._noise[series] ** 2 * (window[0] ** 2).sum() * series.pixel**4)

    def _register(self) -> None:
        """Low frequencies alone are used, where defocus has not yet reversed the contrast."""
        rows, columns = self._frequencies(self.field)
        band = _ALIGNING_BAND * min(1.0, 2.5 * min(one.width for one in self._series))
        radius = np.hypot(rows[:, None], columns)
        weights = half_plane(rows, columns) * radius * np.exp(-((radius / band) ** 2))
        step = 0.1 / band
        near_rows, near_columns = np.abs(rows) < 2.5 * band, columns < 2.5 * band
        find = ShiftFinder(
            rows[near_rows] * step, columns[near_columns] * step, max(2, int(self.field.min() / 5 / step))
        )
        spectra = np.concatenate(
            [
                self._spectra(one, one.frames, shift, self.field, self.field / 2, 0.5)[0]
                for one, shift in zip(self._series, self.shifts, strict=True)
            ]
        )
        spectra, weights = spectra[:, near_rows][:, :, near_columns], weights[near_rows][:, near_columns]
        # The most typical image is a safer anchor than the first, which may be a bad one.
        anchor = spectra[np.argsort((weights * np.abs(spectra) ** 2).sum(axis=(1, 2)))[len(spectra) // 2]]
        shifts = find(weights * spectra * anchor.conj()) * step
        shifts -= np.median(shifts, axis=0)
        self.shifts = np.split(shifts - shifts.mean(axis=0), np.cumsum([len(one.times) for one in self._series])[:-1])

    def _views(self, field: Floats) -> list[View]:
        views = []
        for aperture, shifts in zip(self._apertures, self.shifts, strict=True):
            series = aperture.series
            limit = min(series.width, 0.5 / series.pixel)
            to_rows, to_columns = [
                optics.fourier_matrix(f, aperture.positions)
                * (np.sinc(f * series.pixel) * (np.abs(f) < limit))[:, None]
                for f in self._frequencies(field)
            ]
            views.append(View(aperture.channels(to_rows, to_columns, shifts), self._unknowns.places(series)))
        return views

    def _metric(
        self, parts: list[tuple[Complexes, Floats]], field: Floats, gamma_obj: float | None, cut_error: float
    ) -> tuple[SceneMetric, Floats]:
        spectra, noise = (np.concatenate(part) for part in zip(*parts, strict=True))
        rows, columns = self._frequencies(field)
        weights = noise.min() / noise
        radius = np.hypot(rows[:, None], columns)
        power = np.average(np.abs(spectra) ** 2 - noise[:, None, None], axis=0, weights=weights)
        signal = ndimage.gaussian_filter(power, 1.0, mode="mirror").clip(0)
        counted = half_plane(rows, columns) * (
            radius < max(one.width * (1.42 if one.table.lenslets else 1) for one in self._series)
        )
        variance = noise.min() + cut_error**2 * signal
        frequency_weights = 2 * counted / variance
        gamma = gamma_obj or ObjectSpectrum(radius, counted, variance, signal + noise.min())
        return SceneMetric(
            spectra, weights.astype(np.float32), frequency_weights.astype(np.float32), gamma
        ), signal / noise.min()

    def term(self, gamma_obj: float | None) -> Term:
        """This object's part of the metric."""
        return Term(
            self._views(self.field),
            self._metric(self._cut([one.frames for one in self._series]), self.field, gamma_obj, _CUT_ERROR)[0],
        )

    @cached_property
    def _reach(self) -> Floats:
        margin = np.quantile(np.abs(np.concatenate(self.shifts)), _MOST_IMAGES, axis=0)
        return np.maximum(self.field / 2 - 0.5 * margin, self.field / 3)

    def _cut(self, cubes: Sequence[Floats]) -> list[tuple[Complexes, Floats]]:
        return [
            self._spectra(one, cube, shifts, self.field, self._reach, _FLANKS)
            for one, cube, shifts in zip(self._series, cubes, self.shifts, strict=True)
        ]

    @cached_property
    def _guarded(self) -> tuple[Term, Floats]:
        """The images with a mirrored guard band that takes the taper, so that they are whole up to their edges."""
        field, parts = _GUARD * self.field, []
        for one, shifts in zip(self._series, self.shifts, strict=True):
            pads = [(0, 0)] + [(side // 3, side // 3) for side in one.frames.shape[1:]]
            parts.append(
                self._spectra(one, np.pad(one.frames, pads, mode="symmetric"), shifts, field, field / 2, 1 - 1 / _GUARD)
            )
        metric, signal_to_noise = self._metric(parts, field, 1.0, 0.0)
        return Term(self._views(field), metric), signal_to_noise

    def _wiener(self, alpha: Floats, kept: Bools | float) -> tuple[Complexes, Complexes]:
        """The object's spectrum over the guarded field, and the transfer functions there."""
        term, signal_to_noise = self._guarded
        assert isinstance(term.metric, SceneMetric)
        transfer, weights = term.image(alpha)[0], (term.metric.weights * kept).astype(np.float32)
        passed = ndimage.gaussian_filter(np.average(np.abs(transfer) ** 2, axis=0, weights=weights), 1.0, mode="mirror")
        # Power that is within the scatter of the noise's own must not be taken for the object's.
        trusted = (signal_to_noise - _NOISE_SCATTER / np.sqrt(weights.sum())).clip(1e-9)
        scene = replace(term.metric, weights=weights, gamma_obj=(passed + 1e-4) / trusted).restore(transfer)
        return (scene * (term.metric.frequency_weights > 0)).astype(np.complex64), transfer

    def _images(self, spectra: Complexes, series: Series, shifts: Floats) -> Floats:
        """From the guarded field's frequencies to a series' pixels, with unit mean."""
        rows, columns = self._frequencies(_GUARD * self.field)
        y, x = (centred(side) * series.pixel for side in series.frames.shape[1:])
        to_rows, to_columns = (
            optics.fourier_matrix(-at, f).astype(np.complex64) for at, f in ((y, rows), (x, columns))
        )
        return (
            1
            + 2
            * optics.sandwich(
                to_rows,
                spectra * (half_plane(rows, columns) * _ramps(-shifts, rows, columns)).astype(np.complex64),
                to_columns,
            ).real
        )

    def corrected(self, term: Term, alpha: Floats) -> Term:
        """Tapering does not commute with blurring.

        With a first object and wavefront, the difference can be taken out.
        """
        assert isinstance(term.metric, SceneMetric)
        scene, transfer = self._wiener(alpha, 1.0)
        blurred = np.split(scene * transfer, np.cumsum([len(one.times) for one in self._series])[:-1])
        unexplained = [
            one.frames / one.frames.mean(axis=(1, 2), keepdims=True) - self._images(own, one, shifts) + 1
            for one, own, shifts in zip(self._series, blurred, self.shifts, strict=True)
        ]
        centred_only = np.zeros((1, 2))
        sharp = self._spectra(
            self._finest,
            self._images(scene, self._finest, centred_only),
            centred_only,
            self.field,
            self._reach,
            _FLANKS,
        )[0]
        data = np.concatenate([spectra for spectra, _ in self._cut(unexplained)]) + sharp * term.image(alpha)[0]
        return replace(term, metric=replace(term.metric, data=data))

    @property
    def _finest(self) -> Series:
        return min(self._series, key=lambda one: one.pixel)

    def restore(self, alpha: Floats, kept: Bools) -> Floats:
        """The Wiener estimate of the object, on the finest pixels, from the channels `kept`."""
        image = self._images(self._wiener(alpha, kept)[0], self._finest, np.zeros((1, 2)))[0]
        return image * (self._finest.frames.mean() / image.mean())


def _ramps(shifts: Floats, rows: Floats, columns: Floats) -> Complexes:
    """The factors that move images back by `shifts`."""
    down, across = (
        np.exp(2j * np.pi * shifts[:, [axis]] * f).astype(np.complex64) for axis, f in ((1, rows), (0, columns))
    )
    return down[:, :, None] * across[:, None]
