"""The frame of a flat wavefront, which every frame is compared with: the reference, or else the model's own."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, spatial

from ..arrays import Bools, Floats
from ..bench.lenslet_layout import Layout
from ..files.cache import cached, digest
from ..model.array_channel import array_optics, interferes
from ..model.lenslet_channels import WHOLE_SPOTS, LensletModel
from ..spots.windows import add_windows, cut_out

DRAWN_FLUX_E = 1e4
"""Of a whole lenslet in a frame that the model draws. Any flux well above the noise would do."""
_WIDEST_WINGS = 28
"""Spot widths across. Beyond them a spot is 2000 times fainter than its peak."""
_LEAST_SPILL = 0.5
"""Of the wings that the model draws."""
_SPILL_CELLS = 3.2
"""A spot's window then covers its neighbours' cells."""


@dataclass(frozen=True, eq=False)
class FlatFrame:
    """In electrons, without background."""

    image: Floats
    measured: Bools
    """[lenslet]: whether its spot is the reference's own."""
    count: float
    """Of the frames that were averaged, which says how noisy the measured spots are."""
    lasting: bool = True
    """Whether it has light beyond the spots' own that turbulence does not wash out, as it does fringes."""
    misfit: float = 0.0
    """If no spot is measured: what the model was known to miss of this sensor's spots, in rad²."""


def wide_model(layout: Layout, cells: float) -> LensletModel:
    """A model of each lenslet's light over so many cells across, or as far as its wings matter."""
    widths = min(cells * layout.lattice.pitch_px / layout.sampling_px, _WIDEST_WINGS)
    fidelity = replace(WHOLE_SPOTS, window_widths=widths, samples=int(widths) + 2)
    return LensletModel(layout, fidelity, window=max(4, 2 * round(widths * layout.sampling_px / 2)))


def draw_flat(layout: Layout, shape: tuple[int, int], spill: bool = True) -> Floats:
    """The light of all lenslets together. One of unit area and brightness gives unit light.

    Without `spill`, each spot ends with its cell.
    """
    key = digest("flat", layout.key, layout.axes_px, shape, spill)
    image, stray = cached(key, lambda: {"image": _draw(layout, shape, spill)})["image"], layout.bench.sh.stray_light
    return (1 - stray) * image + stray * ndimage.uniform_filter(image, layout.lattice.box_px, mode="constant")


def _draw(layout: Layout, shape: tuple[int, int], spill: bool) -> Floats:
    if interferes(layout):
        channel, _, corner = array_optics(layout)
        field = channel.optics.field(channel.amplitude * np.exp(1j * channel.known_phase))
        return add_windows(channel.optics.detect(np.abs(field) ** 2), corner[None], shape)
    model = wide_model(layout, cells=_SPILL_CELLS if spill else 1)
    corners = np.round(layout.axes_px - (model.window - 1) / 2).astype(int)
    spots = model.spots(np.zeros((len(layout), 1)), corners + (model.window - 1) / 2)
    return add_windows(spots * (layout.light / layout.sampling_px**2)[:, None, None], corners, shape)


def wings_spill(layout: Layout, image: Floats, noise_e: float) -> bool:
    """False if the dark cells beside the pupil clearly lack the spots' wings, as they do behind a field stop."""
    shape, box = (image.shape[0], image.shape[1]), layout.lattice.box_px
    boxes = np.round(layout.axes_px[layout.areas > 0] - (box - 1) / 2).astype(int)
    inside = add_windows(np.ones((len(boxes), box, box)), boxes, shape) > 0
    if layout.bench.sh.coherent or layout.overfilled or inside.mean() > 0.99:
        return True
    drawn = draw_flat(layout, shape)
    wings = (drawn[~inside] - drawn[~inside].mean()) * (image[inside].sum() / drawn[inside].sum())
    power = float(wings @ wings) + 1e-30
    return bool(wings @ image[~inside] / power + 4 * (noise_e + 1) / power**0.5 > _LEAST_SPILL)


def drawn_flat(layout: Layout, shape: tuple[int, int], spill: bool = True) -> FlatFrame:
    """For a sensor of which no frame is known."""
    image = draw_flat(layout, shape, spill) * (DRAWN_FLUX_E / layout.areas.max())
    return FlatFrame(image, np.zeros(len(layout), bool), np.inf, spill and not interferes(layout))


def measured_flat(layout: Layout, image: Floats, count: float, same: Bools, moves_px: Floats) -> FlatFrame:
    """From a reference that shows the lenslets `same` as they are now, but for `moves_px`. The model draws the rest."""
    lit, shape = layout.shares > 0, (image.shape[0], image.shape[1])
    if same[lit].all() and not moves_px[lit].any():
        return FlatFrame(image, same, count)
    if not (same & lit).any():
        return drawn_flat(layout, shape)
    drawn, box = draw_flat(layout, shape), layout.lattice.box_px
    real, model = (cut_out(frame, layout.axes_px[same & lit], box)[0].sum() for frame in (image, drawn))
    pixels = np.indices(shape).reshape(2, -1).T[:, ::-1]
    distances, owners = spatial.KDTree(layout.axes_px).query(pixels, distance_upper_bound=layout.lattice.pitch_px)
    copied = np.flatnonzero(np.isfinite(distances))
    copied = copied[same[owners[copied]]]
    sources = (pixels[copied] - moves_px[owners[copied]]).T[::-1]
    mixed = drawn * (real / model)
    mixed.flat[copied] = ndimage.map_coordinates(image, sources, mode="nearest")
    return FlatFrame(mixed, same, count)
