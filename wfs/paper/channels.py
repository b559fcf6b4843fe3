"""The paper's channels: P = A·exp(i(θ + Σ α·ψ)), and the images that follow from it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Complexes, Floats, Numbers
from .optics import Optics, real_sandwich, sandwich


class Imaged(NamedTuple):
    """The light of each channel in the pupil, at the focus and on the pixels; all [channel, y, x]."""

    pupil: Complexes
    field: Complexes
    images: Numbers


@dataclass(frozen=True, eq=False)
class Channels:
    """A batch of channels that share their optics and their basis. The precision is that of `amplitude`."""

    optics: Optics
    amplitude: Floats
    """A: [channel, y, x]."""
    known_phase: Floats
    """θ: [channel, y, x], in radians."""
    basis: Any
    """ψ: [mode, pupil sample], dense or sparse, in radians for a unit coefficient."""

    def image(self, coefficients: Floats) -> Imaged:
        """The images for α [channel, mode]."""
        expanded = (coefficients.astype(self.amplitude.dtype) @ self.basis).reshape(-1, *self.amplitude.shape[1:])
        phase = self.known_phase + expanded
        pupil = self.amplitude * (np.cos(phase) + 1j * np.sin(phase))
        field = self.optics.field(pupil)
        return Imaged(pupil, field, self.optics.detect(field.real**2 + field.imag**2))

    def gradient(self, imaged: Imaged, image_gradient: Numbers) -> Floats:
        """∂L/∂α from ∂L/∂image, which for complex images is ∂L/∂real + i·∂L/∂imaginary."""
        to_field, to_rows, to_columns = self.optics
        intensity_gradient = real_sandwich(to_rows.conj().T, image_gradient, to_columns.conj().T)
        back = sandwich(to_field.T, intensity_gradient * imaged.field.conj(), to_field.T)
        return -2 * (imaged.pupil * back).imag.reshape(len(back), -1) @ self.basis.T

    def jacobian(self, imaged: Imaged) -> Numbers:
        """∂image/∂α: [channel, mode, y, x]. The basis must be dense."""
        modes = self.basis.reshape(len(self.basis), *self.amplitude.shape[1:])
        change = self.optics.field(imaged.pupil[:, None] * modes)
        field = imaged.field[:, None]
        return self.optics.detect(2 * (field.imag * change.real - field.real * change.imag))

    def within(self, rows: slice, columns: slice) -> "Channels":
        """With only a part of each image."""
        to_field, to_rows, to_columns = self.optics
        return replace(self, optics=Optics(to_field, to_rows[rows], to_columns[columns]))

    def select(self, which: Any) -> "Channels":
        """Some of the channels."""
        return Channels(self.optics, self.amplitude[which], self.known_phase[which], self.basis)
