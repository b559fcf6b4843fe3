"""A scheme's files, read burst by burst."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, Ints
from ..bench.description import Bench
from ..errors import InputError
from ..frames.naming import files_of
from .alignment import Alignment, measure_alignment
from .exposures import Exposures, Source
from .scheme import Scheme
from .series import Series, check_series, filled

MAX_IMAGES = 5000
"""In a burst."""
_MAX_BYTES = 4 << 30
"""Of one table's frames in a burst."""
_MAX_SENSOR_PX = 4_000_000
"""Of a bench's frames in a burst. They are one patch, and the solver needs about a kilobyte for each."""
_USUAL_BURST = 100
_ALIGNING_FRAMES = 16
_LEAST_CORRELATION = 0.9
"""Images of one scene reach 0.99, and the best of thousands of trials on unrelated granulation about 0.8."""


class SchemeFrames:
    """`sources`, one for each `[[images]]` table, stand in for the files."""

    def __init__(self, scheme: Scheme, sources: Sequence[Source] | None = None) -> None:
        if sources is not None and len(sources) != len(scheme.images):
            raise InputError(
                f"the scheme has {len(scheme.images)} [[images]] tables, but {len(sources)} cubes were given"
            )
        self.scheme = scheme
        self.tables: list[Exposures] = []
        for number, table in enumerate(scheme.images):
            row_order = next((one.row_order for one in self.tables if one.row_order), None)
            self.tables.append(Exposures(scheme, table, None if sources is None else sources[number], row_order))
        benches = [Bench.load(table.bench) for table in scheme.images if table.bench]
        self.files = files_of(scheme, *benches, *(sources or ()))
        """All that are read."""
        for other in self.tables[1:]:
            self._align(other)
        self.bursts = self._bursts()
        """The numbers of each burst's frames."""

    def _align(self, other: Exposures) -> None:
        first, table = self.tables[0], other.table
        if not table.align and other.alignment == Alignment():
            return
        if first.table.bench or first.table.lenslets:
            if table.align:
                raise InputError(f"{table.file} cannot align to lenslets; put a camera's table first")
            return
        # Both then span one angle, although a λ/D differs between their wavelengths.
        assert table.wavelength_m and first.table.wavelength_m
        ratio = self.scheme.sampling_px(table) / self.scheme.sampling_px(first.table)
        if np.isclose(ratio * first.table.wavelength_m / table.wavelength_m, 1, rtol=0.02):
            other.aligned_shape = first.shape
        elif table.align:
            raise InputError(
                f"{table.file}: with align, state the first table's pixel size, and the difference as scale"
            )
        if table.align:
            both = np.intersect1d(first.numbers, other.numbers)[:_ALIGNING_FRAMES]
            own = [both if len(both) else one.numbers[:_ALIGNING_FRAMES] for one in (first, other)]
            means = filled(first.aligned(own[0])).mean(axis=0), filled(other.corrected(own[1])).mean(axis=0)
            other.alignment, correlation = measure_alignment(*means, other.alignment, self.scheme.sampling_px(table))
            if correlation < _LEAST_CORRELATION:
                raise InputError(
                    f"{table.file} does not match {first.table.file} at any angle or flip "
                    f"(correlation {correlation:.2f}); "
                    "give a rough shift_px and scale, or state the alignment"
                )

    def _bursts(self) -> list[Ints]:
        numbers, stated = (
            np.unique(np.concatenate([one.numbers for one in self.tables])),
            self.scheme.solver.burst_frames,
        )
        images = sum(one.images_in_frame * len(one.numbers) for one in self.tables) / len(numbers)
        pixels = [(_MAX_SENSOR_PX if one.table.bench else _MAX_BYTES / 4) / np.prod(one.shape) for one in self.tables]
        most = max(1, int(min(MAX_IMAGES / images, *pixels)))
        if any(one.table.stage for one in self.tables) and (stated or len(numbers) > most):
            raise InputError(f"a focus stack cannot be cut into bursts, and holds at most {most} of these frames")
        if stated and min(stated, len(numbers)) > most:
            raise InputError(f"a burst holds at most {most} of these frames; lower solver.burst_frames")
        length = stated or (len(numbers) if len(numbers) <= most else min(most, _USUAL_BURST))
        bursts = [numbers[start : start + length] for start in range(0, len(numbers), length)]
        if len(bursts) > 1 and 2 * len(bursts[-1]) < length and length + len(bursts[-1]) <= most:
            bursts[-2:] = [np.concatenate(bursts[-2:])]
        return bursts

    def first_time(self, burst: int) -> int:
        """The number of the frame whose time is zero."""
        return int(self.bursts[burst][0]) if len(self.bursts) > 1 else 0

    def series(self, burst: int = 0) -> list[Series]:
        """Every channel of a burst, in the order of the tables."""
        found: list[Series] = []
        for one in self.tables:
            numbers = np.intersect1d(one.numbers, self.bursts[burst])
            if not len(numbers):
                raise InputError(
                    f"{one.table.file} has no frames in burst {burst}, which starts at frame {self.first_time(burst)}"
                )
            taken = [series.channel + 1 for series in found if series.object == one.table.object]
            channel = max(taken, default=0) if one.table.channel is None else one.table.channel
            found += one.series(numbers, self.first_time(burst), channel)
        check_series(self.scheme, found)
        return found


def read_series(scheme: Scheme, cubes: Sequence[Floats] | None = None) -> list[Series]:
    """All the frames as one burst. `cubes`, one for each `[[images]]` table, stand in for the files."""
    arrays = None if cubes is None else [np.array(cube, np.float32, ndmin=3, copy=None) for cube in cubes]
    if any(cube.ndim != 3 for cube in arrays or ()):
        raise InputError("each cube must be [frame, y, x]")
    frames = SchemeFrames(scheme, arrays)
    if len(frames.bursts) > 1:
        raise InputError(f"these frames make {len(frames.bursts)} bursts; `lecao.offline.restore` takes a long series")
    return frames.series()
