"""Images of an unknown object as a term of the metric, and the object that they give."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..arrays import Bools, Complexes, Floats
from ..model.unknown_scene import half_plane
from ..paper.metrics import SceneMetric, power_of
from ..paper.object_spectrum import ObjectSpectrum
from ..paper.problem import Term, View, image_views
from ..schemes.apertures import Aperture
from ..schemes.scheme import Solver
from ..schemes.unknowns import Unknowns
from .completion import complete
from .noise import Uncertainty
from .padding import Band, Padded, pad
from .registration import register
from .stages import Stage

_LEAST_TRANSFER = 2e-3
_SHARPEST = 3
_ERRORS_TOGETHER = 4
"""Neighbouring frequencies share their model error, so it misleads a fit more than as much noise would."""


class ObservedObject:
    """The images of one unknown object, with the noise, the object's spectrum and the missing pixels so far found."""

    def __init__(self, apertures: Sequence[Aperture], unknowns: Unknowns, solver: Solver) -> None:
        self.series, self._gamma_obj = [aperture.series for aperture in apertures], solver.gamma_obj
        self.shifts = register(self.series)
        """Of each series, [image, x or y] in λ/D."""
        self.band = band = Band.of(self.series, solver.effort == "quick")
        self.runs = pad(self.series, self.shifts, band)
        self.seen_share = float(max(np.median(run.seen_shares) for run in self.runs))
        self.cutoff = max(one.width for one in self.series)
        self.use(apertures, unknowns)
        ideal = [self._ideal_transfer(run) for run in self.runs]
        self.counts = (half_plane(band.rows, band.columns) * (np.max(ideal, axis=0) > _LEAST_TRANSFER)).astype(
            np.float32
        )
        self.data = self._spectra()
        """[image, v, u] of the completed images, moved back by their shifts."""
        rough = ndimage.gaussian_filter(power_of(self.data).mean(axis=0), 1.0) / (np.max(ideal, axis=0) ** 2 + 0.01)
        self.spectrum = ObjectSpectrum.near(
            band.rows / self.cutoff, band.columns / self.cutoff, self.counts, self.seen_share, rough + 1e-12
        )
        self.uncertainty = Uncertainty(self.runs, band, ideal, self.spectrum)

    def use(self, apertures: Sequence[Aperture], unknowns: Unknowns) -> None:
        """Take the channels from these, whose modes may be others than before."""
        self._views = [
            View(
                aperture.in_frequencies(self.band.rows, self.band.columns, shifts),
                unknowns.image_places(aperture.series),
            )
            for aperture, shifts in zip(apertures, self.shifts, strict=True)
        ]

    def _ideal_transfer(self, run: Padded) -> Floats:
        """Of the run's largest aperture, without aberrations."""
        own = [view.channels for one, view in zip(self.series, self._views, strict=True) if one in run.series]
        whole = max(
            (one.select([one.amplitude.sum(axis=(1, 2)).argmax()]) for one in own), key=lambda one: one.amplitude.sum()
        )
        flat = replace(whole, known_phase=np.zeros_like(whole.known_phase))
        return np.abs(flat.image(np.zeros((1, len(flat.basis)))).images[0])

    def _spectra(self) -> Complexes:
        return np.concatenate([run.in_band(run.spectra(run.values), registered=True) for run in self.runs])

    def _by_run(self, values: Complexes) -> list[Complexes]:
        return np.split(values, np.cumsum([len(run.values) for run in self.runs])[:-1])

    def transfer(self, alpha: Floats) -> Complexes:
        """[image, v, u]."""
        return image_views(self._views, alpha)[0]

    def tempered(self, stage: Stage) -> tuple[tuple[slice, slice], Floats, Floats]:
        """A stage's part of the band, the images' weights there, and how much each frequency counts.

        Smaller weights would do for distrust, but the metric then takes the missing noise for blur.
        """
        part = self.band.below(stage.highest * self.cutoff)
        weights, granted = (
            self.uncertainty.weights(Stage())[:, *part],
            self.uncertainty.weights(stage, _ERRORS_TOGETHER)[:, *part],
        )
        return part, weights, self.counts[part] * np.minimum(1, granted.sum(axis=0) / (weights.sum(axis=0) + 1e-20))

    def term(self, stage: Stage, kept: Bools) -> Term:
        """This object's part of the metric, from the images `kept`."""
        part, weights, counts = self.tempered(stage)
        best = weights.max(axis=0) + np.float32(1e-20)
        views = [replace(view, channels=view.channels.within(*part)) for view in self._views]
        gamma = self._gamma_obj or self.spectrum.within(part, counts, 1 / best)
        data = np.ascontiguousarray(self.data[:, *part])
        return Term(views, SceneMetric(data, weights / best * kept[:, None, None], 2 * counts * best, gamma))

    def evidence(self, transfer: Complexes, kept: Bools | None = None) -> tuple[Complexes, Floats]:
        """ΣS*D and Σ|S|², weighted by the inverse variances."""
        weights = self.uncertainty.weights(Stage()) * (True if kept is None else kept[:, None, None])
        return (weights * transfer.conj() * self.data).sum(axis=0), (weights * power_of(transfer)).sum(axis=0)

    def _scene(self, transfer: Complexes) -> tuple[Complexes, Floats]:
        """F and its variance, with the spectrum fitted anew."""
        matched, passed = self.evidence(transfer)
        variance = 1 / (passed + self.spectrum.fit(power_of(matched), passed))
        return matched * variance, variance

    def refresh(self, alpha: Floats, completing_steps: int, noise_steps: int) -> None:
        """For these wavefronts, find the missing pixels and the gains, and then the noise and the model's errors."""
        transfer = self.transfer(alpha)
        self.uncertainty.follow(transfer, self.data)
        self._scene(transfer)
        power = self.spectrum.power() * (self.counts > 0)
        # The mean is the object's too, and as free as its largest features.
        power[len(power) // 2, 0] = power.max()
        own = [
            run.from_band(part, registered=True) for run, part in zip(self.runs, self._by_run(transfer), strict=True)
        ]
        variances = self.uncertainty.variances(Stage())
        for variance in variances:
            variance[:, 0, 0] = variance[:, 0, 1]
        complete(self.runs, own, variances, power, completing_steps)
        spectra = [run.spectra(run.values) for run in self.runs]
        self.data = np.concatenate([run.in_band(d, registered=True) for run, d in zip(self.runs, spectra, strict=True)])
        for _ in range(noise_steps):
            self.uncertainty.improve(own, spectra, *self._scene(transfer))

    def drop_spikes(self, alpha: Floats) -> None:
        """Treat hot pixels and cosmic rays as missing. No optics make them, so they stay in the residuals."""
        transfer = self.transfer(alpha)
        for run, spectra in zip(self.runs, self._by_run(self._scene(transfer)[0] * transfer), strict=True):
            run.drop_spikes(run.pixels(run.from_band(spectra, registered=True)))

    def mean_level(self) -> complex:
        """The spectrum's value at zero frequency, which the metric leaves out."""
        return complex(np.median(self.data[:, len(self.band.rows) // 2, 0].real))

    def sharpest_images(self, alpha: Floats) -> Floats:
        """The few raw images with the least blur, moved back by their shifts, as the finest series would have them."""
        chosen = np.argsort(-(self.counts * power_of(self.transfer(alpha))).sum(axis=(1, 2)))[:_SHARPEST]
        return self.level * (self.runs[0].pedestal + self.band.image(self.data[chosen], self.band.finest))

    @property
    def finest_run(self) -> Padded:
        """The one whose grid is the band's."""
        return next(run for run in self.runs if self.band.finest in run.series)

    @property
    def level(self) -> np.float32:
        """What a brightness of one is in the finest images' units."""
        return np.float32(np.median(self.finest_run.gains))

    def residuals(self, alpha: Floats) -> list[Floats]:
        """Each series' frames less their model, in their own units; NaN where there is no fit."""
        transfer = self.transfer(alpha)
        scene = self._scene(transfer)[0]
        scene[len(scene) // 2, 0] = self.mean_level()
        gains, start, found = np.concatenate([run.gains for run in self.runs]), 0, []
        for one, shifts in zip(self.series, self.shifts, strict=True):
            own, start = slice(start, start + len(shifts)), start + len(shifts)
            moves = shifts[:, 1, None, None] * self.band.rows[:, None] + shifts[:, 0, None, None] * self.band.columns
            spectra = scene * transfer[own] * np.exp(np.complex64(-2j * np.pi) * moves.astype(np.float32))
            found.append(one.frames - gains[own, None, None] * (self.runs[0].pedestal + self.band.image(spectra, one)))
        return found
