"""A series of several bursts. Each has a folder, and a rerun solves only those that are missing or have changed."""

import json
import shutil
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from matplotlib.figure import Figure

from ...report.drawing import save
from ...report.progress import Progress
from ...report.scheme_pictures import draw_bursts
from ...wfs import InputError
from ...wfs.arrays import Floats
from ...wfs.bench.pupil import fingerprint
from ...wfs.files.cache import digest
from ...wfs.files.held import mappable
from ...wfs.files.outputs import OutputFolder
from ...wfs.files.storage import FORMAT_VERSION, StrPath
from ...wfs.frames.masks import file_stamp
from ...wfs.schemes.reading import SchemeFrames
from .bursts import Burst, solve_bursts
from .fits_files import write_cube
from .mosaic import gathered
from .restored import PICTURE, Restored, measured_alignment, restoration_folder, restoration_names

_RECORD = "burst.json"
"""Written last, so a folder that has it is whole."""


class RestoredSeries(Restored):
    """Its objects are read from their files as they are needed."""

    def __init__(
        self, frames: SchemeFrames, folder: Path, progress: Progress, workers: int | None, scheduler: str | None
    ) -> None:
        self._frames, self._folder = frames, folder
        self._records: dict[int, dict[str, Any]] = {}
        self._top = restoration_folder(folder, frames)
        errors, computed = {}, 0
        for burst in solve_bursts(frames, progress, workers, scheduler, self._is_missing):
            if burst.error:
                errors[burst.number] = burst.error
            elif burst.mosaic:
                self._store(burst)
                computed += 1
        if not self._records:
            raise errors[0]
        records = [self._records[number] for number in sorted(self._records)]
        self.patches, self.residuals, self.corners_px = [], [], np.array(records[0]["corners_px"])
        self.warnings = gathered([record["warnings"] for record in records], "bursts")
        if errors:
            self.warnings.append(
                f"the bursts {sorted(errors)} failed, and their objects are NaN: {errors[min(errors)]}"
            )
        self._cubes = [self._write_cube(number) for number in range(records[0]["objects"])]
        self.objects = [fits.getdata(mappable(file), memmap=True) for file in self._cubes]
        self._top.write(PICTURE, partial(save, self.plot()))
        self.summary = {
            "bursts": len(frames.bursts),
            "computed": computed,
            "failed": sorted(errors),
            "images": sum(record["images"] for record in records),
            "patches": len(self.corners_px),
            "converged": all(record["converged"] for record in records),
            "bad_sets": [record["first_frame"] + time for record in records for time in record["bad_sets"]],
            "alignment": measured_alignment(frames),
            "verdict": {name: float(np.nanmedian(values)) for name, values in self._figures().items()},
            "warnings": self.warnings,
        }

    def _folder_of(self, number: int) -> Path:
        return self._folder / f"burst{number:04}"

    def _checked_folder(self, number: int) -> OutputFolder:
        folder = restoration_folder(self._folder_of(number), self._frames)
        # A burst's folder is also a cache, so what was damaged there is made again.
        folder.allow_listed()
        folder.check(_RECORD, *restoration_names(self._frames.scheme))
        return folder

    def _key(self, burst: Burst) -> str:
        """Of all that the burst's result depends on."""
        scheme = self._frames.scheme
        bases = [
            basis
            for basis in (scheme.modes.basis, *(table.basis for table in scheme.images))
            if isinstance(basis, Path)
        ]
        parts = [
            part
            for one in burst.series
            for part in (one.frames, one.times, one.noise_adu2, one.diversity_m, one.cells and one.cells.layout.key)
        ]
        settings = scheme.model_dump(exclude_unset=True, exclude={"images": {"__all__": {"file", "frames"}}})
        return digest(settings, fingerprint(scheme.pupil), *map(file_stamp, bases), *parts)

    def _is_missing(self, burst: Burst) -> bool:
        folder = self._checked_folder(burst.number)
        with suppress(OSError, ValueError, KeyError, TypeError):
            record = json.loads((folder.path / _RECORD).read_text(encoding="utf-8"))
            if record["key"] == self._key(burst) and all(map(folder.is_intact, [_RECORD, *record["files"]])):
                self._records[burst.number] = record
        return burst.number not in self._records

    def _store(self, burst: Burst) -> None:
        restored, folder = Restored(self._frames, burst), self._checked_folder(burst.number)
        (folder.path / _RECORD).unlink(missing_ok=True)
        self._records[burst.number] = restored.summary | {
            "format_version": FORMAT_VERSION,
            "key": self._key(burst),
            "first_frame": self._frames.first_time(burst.number),
            "objects": len(restored.objects),
            "corners_px": restored.corners_px.tolist(),
            "files": [file.name for file in restored._save_in(folder)],
        }
        folder.write_text(_RECORD, json.dumps(self._records[burst.number], indent=1))

    def _write_cube(self, number: int) -> Path:
        name, count = f"object{number}.fits", len(self._frames.bursts)
        first, header = fits.getdata(self._folder_of(min(self._records)) / name, header=True, memmap=False)
        del header["WARN*"]

        def images() -> Iterator[Floats]:
            for burst in range(count):
                yield (
                    fits.getdata(self._folder_of(burst) / name, memmap=False)
                    if burst in self._records
                    else first * np.nan
                )

        shape = count, *first.shape
        return self._top.write(name, lambda path: write_cube(path, images(), shape, header, self.warnings))

    def _figures(self) -> dict[str, Floats]:
        """[burst] for each figure of the verdict."""
        verdicts = [self._records.get(number, {}).get("verdict", {}) for number in range(len(self._frames.bursts))]
        names = dict.fromkeys(name for verdict in verdicts for name in verdict)
        return {name: np.array([verdict.get(name, np.nan) for verdict in verdicts]) for name in names}

    def save(self, path: StrPath) -> list[Path]:
        """Copy the bursts' folders, the cubes of objects and the picture into a folder. Returns the last two."""
        files = [*self._cubes, self._folder / PICTURE]
        if Path(path).resolve() != self._folder.resolve():
            inner = [
                self._folder_of(number) / name
                for number, record in self._records.items()
                for name in (*record["files"], _RECORD)
            ]
            for file in (*inner, *files):
                if not file.is_file():
                    raise InputError(f"{file} is gone; restore the series again")
            for home, own in groupby((*inner, *files), lambda file: file.parent):
                folder = restoration_folder(Path(path) / home.relative_to(self._folder), self._frames)
                for file in own:
                    folder.write(file.name, partial(shutil.copyfile, file))
        return [Path(path) / file.name for file in files]

    def plot(self) -> Figure:
        """A few of the objects, the seeing and the misfit of every burst, and the warnings."""
        numbers = sorted(self._records)
        shown = sorted({numbers[0], numbers[len(numbers) // 2], numbers[-1]}) if self.objects else []
        return draw_bursts({number: self.objects[0][number] for number in shown}, self._figures(), self.warnings)
