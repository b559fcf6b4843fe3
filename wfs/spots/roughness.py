"""How rough a frame's wavefront is, as pitch / r0, from the steps of tilt between neighbouring lenslets."""

import numpy as np

from ..arrays import Floats
from ..bench.detector import Pixels
from ..bench.lattice import look_up
from ..bench.lenslet_layout import Layout
from ..coordinates import smooth_fit
from ..kernels.shifts import balanced, make_taper

_TILT_STEP_VARIANCE = 0.3
"""rad², between one tilt mode of neighbouring lenslets at pitch = r0, once the lowest orders are removed."""
_DOUBT_OCTAVES = 0.35
"""One frame's roughness scatters by about a third of this, and more for spots narrower than a pixel."""
_TYPICAL_STREHL = 0.85
"""Of one lenslet's spot at pitch = r0."""
_FEWEST_LENSLETS = 24


def described_roughness(layout: Layout) -> float:
    """As the bench states it, or else one."""
    r0_m = layout.bench.prior.r0_m
    return layout.pitch_m / r0_m if r0_m else 1.0


def measure_roughness(layout: Layout, pixels: Pixels, starts_px: Floats) -> tuple[float, float]:
    """For the prior, and as seen, from spots near `starts_px`.

    One frame tells it roughly, so it goes in steps of √2. The prior's is never so low as to resist later frames.
    """
    whole = layout.typical
    if layout.bench.prior.r0_m or whole.sum() < _FEWEST_LENSLETS:
        return (described_roughness(layout),) * 2
    radius = max(2.0, min(layout.lattice.box_px / 2, 3 * layout.sampling_px + 1))
    places = balanced(pixels.plane, make_taper(radius, radius, 4), starts_px[whole].T)
    shifts, centres = _unlocked(places.T, layout) - layout.axes_px[whole], layout.centres[whole]
    rest = shifts - smooth_fit(centres, shifts, np.ones(len(shifts)), 2, centres)
    others = look_up(layout.indices[whole], layout.indices[whole, None] + layout.lattice.steps)
    if (others < 0).all():
        return 1.0, 1.0
    steps = (rest[:, None] - rest[others])[others >= 0] * 2 * np.pi / layout.sampling_px / np.sqrt(12)
    octaves = np.log2(np.mean(steps**2) / _TILT_STEP_VARIANCE + 1e-9) * 3 / 5
    if abs(octaves) < _DOUBT_OCTAVES / min(layout.sampling_px, 1):
        return 1.0, 1.0
    seen = float(2 ** (np.round(2 * octaves).clip(-6, 4) / 2))
    return max(seen, 0.5**0.5), seen


def _unlocked(places_px: Floats, layout: Layout) -> Floats:
    """Undo the pull of the pixels on the centre of gravity of a spot narrower than one, by its first harmonic."""
    contrast = max(0, 1 - layout.sampling_px) * np.exp(-2 * (np.pi * min(layout.bench.sh.blur_xy_px)) ** 2)
    true = np.linspace(-0.5, 0.5, 41)
    seen = np.maximum.accumulate(true - _TYPICAL_STREHL * contrast / np.pi * np.sin(2 * np.pi * true))
    return np.round(places_px) + np.interp(places_px - np.round(places_px), seen, true)
