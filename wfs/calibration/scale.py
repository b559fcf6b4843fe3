"""The detector's distance, which scales every wavefront.

Three things speak of it: the bench file, the spots' size, and their defocus with the focal length. A smaller lens or
another colour changes the size just as the distance does, so it moves only as far as two of the three agree.
"""

from typing import NamedTuple

import numpy as np

from ..bench.description import ShackHartmann
from ..bench.lenslet_layout import Layout
from ..errors import InputError
from ..realtime.estimate import Estimate
from .optics_fit import DEFOCUS_RMS, UNEXPLAINED, Focus, Trial

_DATASHEET_ERROR = 0.02
"""Of a focal length."""
_AGREEING_SIGMAS = 1.3
_CLEAR_CONFLICT = 0.05
"""Of the distance, beyond the errors."""
_LEAST_SIZE_ERROR = 0.005
_LEAST_KNOWN_ERROR = 0.002
_LEAST_KNOWN_SIGMAS = 20


class Scale(NamedTuple):
    """Lengths that reproduce the spots, and what the spots alone would make of the distance."""

    distance_m: float
    focal_length_m: float
    spot_scale: float
    error: float
    """Of the distance, as a share of it."""
    by_size_m: float
    by_defocus_m: float
    opposed: bool = False
    """Whether those two lie clearly on either side of the described distance, so that no error of it explains both."""

    def as_changes(self) -> dict[str, float]:
        """The bench's keys."""
        names = "detector_distance_m", "focal_length_m", "spot_scale", "scale_error"
        return {f"sh.{name}": float(value) for name, value in zip(names, self, strict=False)}


class _Signs(NamedTuple):
    """What the spots' size and their defocus each say of the distance, and their errors as shares of it."""

    by_size_m: float
    by_defocus_m: float
    size_error: float
    defocus_error: float


def _inverse_m_per_defocus(layout: Layout) -> float:
    return layout.bench.sh.spot_wavelength_m / (np.pi * layout.pitch_m**2)


def _signs(layout: Layout, trial: Trial, loose: Trial) -> _Signs:
    sh, per_defocus = layout.bench.sh, _inverse_m_per_defocus(layout)
    size_error = np.hypot(loose.errors["sampling_px"] / loose.optics.sampling_px, _LEAST_SIZE_ERROR + loose.misfit)
    # What the model misses could in part be a defocus.
    doubt = np.hypot(loose.errors["defocus"], np.sqrt(loose.misfit) / DEFOCUS_RMS / 2)
    optics = loose.optics
    if "fill" in trial.free and not trial.spots.coherent:
        # The size has gone into the lenses' diameter.
        optics, size_error = trial.optics, 1.0
    by_size = sh.distance_m * optics.sampling_px / layout.sampling_px
    by_defocus = 1 / max(1 / sh.focal_length_m + optics.defocus * per_defocus, 0.1 / sh.focal_length_m)
    return _Signs(by_size, by_defocus, size_error, np.hypot(doubt * per_defocus * by_defocus, _DATASHEET_ERROR))


def signs_agree(layout: Layout, trial: Trial, loose: Trial) -> bool:
    """Whether one distance explains both the size and the defocus. Arguments are as for `settle_scale`."""
    by_size, by_defocus, *errors = _signs(layout, trial, loose)
    return bool(abs(np.log(by_size / by_defocus)) < _AGREEING_SIGMAS * np.linalg.norm(errors))


def settle_scale(layout: Layout, trial: Trial, loose: Trial) -> Scale:
    """`trial` explains the spots of the described `layout`; `loose` is the same with size and defocus both free."""
    sh, (by_size, by_defocus, size_error, defocus_error) = layout.bench.sh, _signs(layout, trial, loose)
    distance = sized = sh.distance_m * trial.optics.sampling_px / layout.sampling_px
    if trial.focus is Focus.BOTH:
        distance = float(np.median([sh.distance_m, sized, by_defocus]))
    spot_scale = sized / distance
    inverse = 1 / distance - trial.optics.defocus * _inverse_m_per_defocus(layout) * spot_scale
    focal_length = 1 / max(inverse, 0.1 / distance) if "defocus" in trial.focus.value else sh.focal_length_m
    error = (size_error**-2 + defocus_error**-2) ** -0.5
    if np.isclose(distance, sh.distance_m, rtol=1e-9):
        distance, error = sh.distance_m, min(error, _DATASHEET_ERROR)
    conflicts = abs(np.log(by_size / distance)) - size_error, abs(np.log(by_defocus / distance)) - defocus_error
    opposed = bool((by_size - sh.distance_m) * (by_defocus - sh.distance_m) < 0 and min(conflicts) > _CLEAR_CONFLICT)
    conflict = 0 if opposed and trial.focus is Focus.NEITHER else max(*conflicts, 0)
    if trial.optics.dark_gaps:
        # Lenses that were found smaller than described could as well be a farther detector.
        conflict = max(conflict, abs(np.log(trial.optics.fill / sh.fill)))
    error = min(np.hypot(error, conflict / 2 * (trial.misfit < UNEXPLAINED)), 1)
    return Scale(
        distance, focal_length, float(np.clip(sh.spot_scale * spot_scale, 0.5, 2)), error, by_size, by_defocus, opposed
    )


class KnownWavefront(NamedTuple):
    """Frames of a wavefront whose tilt or defocus, from the reference's, the user knows. Signs do not matter."""

    frames: str
    tilt_rad: float | None = None
    defocus_m: float | None = None
    """Z4, RMS."""


def rescaled(
    sh: ShackHartmann, diameter_m: float, known: KnownWavefront, estimates: list[Estimate]
) -> dict[str, float]:
    """The bench's keys that make the `estimates` of a known wavefront read true, and leave the spots as they are."""
    valid = [estimate for estimate in estimates if estimate.valid]
    if not valid:
        raise InputError(f"{known.frames} gives no wavefront: {estimates[0].reason}")
    modes = slice(0, 2) if known.tilt_rad else slice(2, 3)
    true_m = abs(known.tilt_rad * diameter_m / 4 if known.tilt_rad else known.defocus_m or 0)
    factor = float(np.linalg.norm(np.mean([estimate.zernikes_m()[modes] for estimate in valid], axis=0))) / true_m
    error = float(valid[0].zernike_sigma_m()[modes].mean()) / true_m
    if error > 1 / _LEAST_KNOWN_SIGMAS:
        raise InputError(f"the known wavefront is too weak to fix the scale: it is measured only to {error:.0%}")
    if not 0.5 <= sh.spot_scale / factor <= 2:
        raise InputError(f"{known.frames} reads {factor:.3g} times its stated size; check the units, and pixel_m")
    error = float(np.hypot(error, _LEAST_KNOWN_ERROR))
    return Scale(sh.distance_m * factor, sh.focal_length_m * factor, sh.spot_scale / factor, error, 0, 0).as_changes()
