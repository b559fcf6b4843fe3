"""A field that is larger than one isoplanatic patch: cutting it up, and blending and comparing the results."""

import re
from collections.abc import Sequence

import numpy as np

from ...wfs import InputError, Restoration, Scheme
from ...wfs.arrays import Floats
from ...wfs.coordinates import midpoints
from ...wfs.model.unknown_scene import taper
from ...wfs.restoration.results import Mosaic
from ...wfs.restoration.verdict import LEAST_DETAIL
from ...wfs.schemes.series import Series

_STEP = 0.6
"""Of a patch, between neighbours."""
_LARGEST_WHOLE_PX = 1024
_MOST_DIFFERENCE = 0.22
"""Of the contrast: half of what a restoration changes. Simulated patches differ by 0.03, real ones by about 0.1."""
_LEAST_CONTRAST = 0.3
"""Of the whole field's, so that an overlap on empty sky is not judged by its noise."""


class Tiling:
    """Overlapping patches. Lenslets, point sources and mixed image sizes are always one patch."""

    def __init__(self, scheme: Scheme, series: Sequence[Series]) -> None:
        shapes = {one.frames.shape[1:] for one in series}
        self._shape = rows, columns = max(shapes)
        size = scheme.solver.patch_px
        if len(shapes) > 1 or scheme.source == "point" or any(one.through_lenslets for one in series):
            size = max(map(max, shapes))
            if size > _LARGEST_WHOLE_PX:
                raise InputError(
                    f"these images cannot be cut into patches, so their limit is {_LARGEST_WHOLE_PX} pixels; "
                    "set size_px"
                )
        height, width = min(rows, size), min(columns, size)
        ys, xs = (
            np.linspace(0, side - own, int(np.ceil((side - own) / (_STEP * own))) + 1).round().astype(int)
            for side, own in ((rows, height), (columns, width))
        )
        self._corners = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
        self._places = [(slice(y, y + height), slice(x, x + width)) for x, y in self._corners]
        # A patch's rim is its least reliable part. The small floor serves the rim of the field, which has no other.
        self._weight = np.outer(*(taper(midpoints(side), 0.47, 0.7) + 1e-6 for side in (height, width)))

    def __len__(self) -> int:
        return len(self._places)

    def cut(self, series: Sequence[Series], patch: int) -> list[Series]:
        """One patch of every series."""
        return [one.cut(*self._places[patch]) if len(self) > 1 else one for one in series]

    def blend(self, patches: list[Restoration]) -> Mosaic:
        """From the result of each patch."""
        first = patches[0]
        if len(patches) == 1:
            return Mosaic(patches, self._corners, first.objects, first.residuals, first.verdict, first.warnings)
        objects = [self._blended(parts) for parts in zip(*(patch.objects for patch in patches), strict=True)]
        residuals = [self._blended(parts) for parts in zip(*(patch.residuals for patch in patches), strict=True)]
        # Empty sky around a planet has no wavefront, and needs none.
        judged = [patch for patch in patches if patch.verdict["detail"] >= LEAST_DETAIL] or patches
        verdict = {name: float(np.median([patch.verdict[name] for patch in judged])) for name in judged[0].verdict}
        differences = np.max(
            [self._differences(patches, number, whole) for number, whole in enumerate(objects)], axis=0
        )
        verdict["patches_differ"], warnings = (
            float(differences.max()),
            gathered([one.warnings for one in judged], "patches"),
        )
        if apart := int((differences > _MOST_DIFFERENCE).sum()):
            x, y = self._corners[differences.argmax()]
            warnings.append(
                f"{apart} of {len(patches)} patches disagree with their neighbours where they overlap, by up to "
                f"{differences.max():.0%} of the contrast; the worst begins at x = {x}, y = {y}"
            )
        return Mosaic(patches, self._corners, objects, residuals, verdict, warnings)

    def _blended(self, parts: Sequence[Floats]) -> Floats:
        sums, total = np.zeros((*parts[0].shape[:-2], *self._shape), np.float32), np.zeros(self._shape, np.float32)
        for part, place in zip(parts, self._places, strict=True):
            sums[..., *place] += self._weight * part
            total[place] += self._weight
        return sums / total

    def _differences(self, patches: list[Restoration], number: int, whole: Floats) -> Floats:
        """[patch]: the RMS difference from the blend of the others, over the contrast there."""
        total, found = np.zeros(self._shape), []
        for place in self._places:
            total[place] += self._weight
        for patch, place in zip(patches, self._places, strict=True):
            others = (total[place] - self._weight).clip(1e-12)
            weights, blend = np.minimum(self._weight, others) ** 2, whole[place]
            difference = np.average(((patch.objects[number] - blend) * total[place] / others) ** 2, weights=weights)
            contrast = np.average((blend - np.average(blend, weights=weights)) ** 2, weights=weights)
            found.append(np.sqrt(difference / max(contrast, (_LEAST_CONTRAST * whole.std()) ** 2, 1e-30)))
        return np.array(found)


def gathered(warnings: Sequence[Sequence[str]], parts: str) -> list[str]:
    """One line for each kind among the warnings of many `parts`, with the first one's figures."""
    kinds: dict[str, list[tuple[int, str]]] = {}
    for number, own in enumerate(warnings):
        for warning in own:
            kinds.setdefault(re.sub(r"[\d.,\[\] ]+", "", warning), []).append((number, warning))
    return [f"in {len(found)} of {len(warnings)} {parts}, {found[0][1]}" for found in kinds.values()]
