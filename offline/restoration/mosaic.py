"""Restoring a field that is larger than one isoplanatic patch."""

import importlib.util
from collections.abc import Sequence

import numpy as np

from ...report.progress import Progress
from ...wfs import InputError, Restoration, Scheme
from ...wfs.coordinates import midpoints
from ...wfs.model.unknown_scene import taper
from ...wfs.restoration.patch import Mosaic, Patch
from ...wfs.schemes.series import Series
from ..engine import Engine

_STEP = 0.6
"""Of a patch, between neighbours."""
_FEW_PATCHES = 4
_LARGEST_WHOLE_PX = 1024


def _solve(scheme: Scheme, series: Sequence[Series]) -> Restoration:
    return Patch(scheme, series).solve()


def restore_mosaic(
    scheme: Scheme,
    series: Sequence[Series],
    progress: Progress,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Mosaic:
    """Overlapping patches are blended. Lenslets, point sources and mixed image sizes are always one patch."""
    shapes = {one.frames.shape[1:] for one in series}
    rows, columns = max(shapes)
    size = scheme.solver.patch_px
    if (
        len(shapes) > 1
        or scheme.source == "point"
        or any(one.table.lenslets for one in series)
        or max(rows, columns) <= size
    ):
        if max(rows, columns) > _LARGEST_WHOLE_PX:
            raise InputError(
                f"these images cannot be cut into patches, so their limit is {_LARGEST_WHOLE_PX} pixels; set size_px"
            )
        with progress.task("Restoring"):
            whole = _solve(scheme, series)
        return Mosaic([whole], np.zeros((1, 2), int), whole.objects)
    height, width = min(rows, size), min(columns, size)
    ys, xs = (
        np.linspace(0, side - own, int(np.ceil((side - own) / (_STEP * own))) + 1).round().astype(int)
        for side, own in ((rows, height), (columns, width))
    )
    corners = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
    places = [(slice(y, y + height), slice(x, x + width)) for x, y in corners]
    if workers is None and (len(places) <= _FEW_PATCHES or importlib.util.find_spec("distributed") is None):
        workers = 0
    found: dict[int, Restoration] = {}
    with Engine(workers, scheduler) as engine, progress.task(f"Restoring {len(places)} patches", len(places)) as task:
        tasks = ((index, (scheme, [one.cut(*place) for one in series])) for index, place in enumerate(places))
        for index, result in engine.run(_solve, tasks):
            if isinstance(result, Exception):
                raise result
            found[index] = result
            task.advance()
    patches = [found[index] for index in range(len(places))]
    # A patch's rim is its least reliable part. The small floor serves the rim of the field, which has no other.
    weight = np.outer(*(taper(midpoints(side), 0.47, 0.7) + 1e-6 for side in (height, width)))
    sums, total = np.zeros((len(patches[0].objects), rows, columns)), np.zeros((rows, columns))
    for patch, place in zip(patches, places, strict=True):
        sums[:, *place] += weight * np.array(patch.objects)
        total[place] += weight
    return Mosaic(patches, corners, list(sums / total))
