"""Estimates of many frames, written as they come so that memory stays constant."""

import csv
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from ...wfs import Estimate, InputError
from ...wfs.arrays import Floats, Numbers
from ...wfs.files.outputs import check_output
from ...wfs.files.storage import FORMAT_VERSION, atomic_path
from ...wfs.model.zernike_orders import ZernikeSet

ZERNIKES = range(2, 23)
_TEXT = "<U160"
_FORMATS = (".npz", ".fits", ".csv")
_COUNTS = {"noll": 21, "osa": 27, "fringe": 36}
"""Through the sixth radial order's spherical term, the whole sixth order, and the whole Fringe set."""


@dataclass(frozen=True)
class Notation:
    """How users want their Zernikes."""

    order: str = "noll"
    unit: str = "nm"
    """One of nm, um and waves."""
    wavelength_m: float = 1.0

    def __post_init__(self) -> None:
        for name, value, choices in (("order", self.order, _COUNTS), ("unit", self.unit, ("nm", "um", "waves"))):
            if value not in choices:
                raise InputError(f"the Zernikes' {name} must be one of {', '.join(choices)}, not {value!r}")

    @property
    def is_default(self) -> bool:
        """Results always hold Noll's terms. Any other notation is written beside them."""
        return (self.order, self.unit) == ("noll", "nm")

    @property
    def indices(self) -> range:
        """The terms' numbers."""
        return ZernikeSet(_COUNTS[self.order], self.order).indices

    @property
    def names(self) -> tuple[str, str]:
        """Of the values and of their errors."""
        return f"zernike_{self.order}_{self.unit}", f"zernike_sigma_{self.order}_{self.unit}"

    @property
    def label(self) -> str:
        """For a table or an axis."""
        return f"{'µm' if self.unit == 'um' else self.unit} {'peak' if self.order == 'fringe' else 'RMS'}"

    def values(self, estimate: Estimate) -> Floats:
        """The amounts of the terms."""
        return estimate.zernikes_m(len(self.indices), self.order) / self._unit_m

    def sigmas(self, estimate: Estimate) -> Floats:
        """Their standard errors."""
        return estimate.zernike_sigma_m(len(self.indices), self.order) / self._unit_m

    @property
    def _unit_m(self) -> float:
        return {"nm": 1e-9, "um": 1e-6, "waves": self.wavelength_m}[self.unit]


NOLL_NM = Notation()


def as_json(estimate: Estimate, notation: Notation = NOLL_NM) -> dict[str, Any]:
    """One frame of `lecao estimate --json`."""
    if not estimate.valid:
        return {"valid": False, "reason": estimate.reason}
    entry: dict[str, Any] = {"valid": True}
    forms = {NOLL_NM: ("zernike_nm", "zernike_sigma_nm")} | ({} if notation.is_default else {notation: notation.names})
    for form, names in forms.items():
        digits = 3 if form.unit == "nm" else 6
        for name, values in zip(names, (form.values(estimate), form.sigmas(estimate)), strict=True):
            entry[name] = {
                str(index): round(float(value), digits) for index, value in zip(form.indices, values, strict=True)
            }
    scatter_nm = (estimate.zernike_repeatability_m() * 1e9).round(3).tolist()
    entry["zernike_repeatability_nm"] = dict(zip(map(str, ZERNIKES), scatter_nm, strict=True))
    entry["misfit"] = round(estimate.misfit, 4) if np.isfinite(estimate.misfit) else None
    entry["trust"] = round(estimate.trust, 4)
    return entry | ({"warning": estimate.warning} if estimate.warning else {})


def spreadsheet_text(text: str) -> str:
    """Keeps a spreadsheet from running a cell as a formula."""
    return "'" + text if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


class _Column:
    """An array that grows along its first axis, on disk."""

    def __init__(self, first: Numbers) -> None:
        self.dtype, self.shape, self.count = first.dtype, first.shape, 0
        self.file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115

    def rows(self) -> Iterator[Numbers]:
        self.file.seek(0)
        size = self.dtype.itemsize * int(np.prod(self.shape))
        return (np.frombuffer(self.file.read(size), self.dtype).reshape(self.shape) for _ in range(self.count))


class ResultWriter:
    """The file appears whole when the `with` block ends well. docs/files.md describes it."""

    def __init__(self, path: Path, opd_size: int, notation: Notation = NOLL_NM, reads: Iterable[Path] = ()) -> None:
        if path.suffix.lower() not in _FORMATS:
            raise InputError(f"cannot write {path}: results go to {', '.join(_FORMATS)}")
        check_output(path, reads, ["estimates"])
        self._path, self._opd_size, self._notation = path, opd_size, notation
        self._columns: dict[str, _Column] = {}

    def __enter__(self) -> Self:
        return self

    def add(self, estimate: Estimate) -> None:
        """Append one frame."""
        row = {
            "valid": np.array(estimate.valid),
            "misfit": np.array(estimate.misfit),
            "message": np.array(estimate.reason or estimate.warning, _TEXT),
            "zernike_m": estimate.zernikes_m(),
            "zernike_sigma_m": estimate.zernike_sigma_m(),
            "coefficients_m": estimate.coefficients_m,
            "sigma_m": estimate.sigma_m,
        }
        if not (notation := self._notation).is_default:
            row |= dict(zip(notation.names, (notation.values(estimate), notation.sigmas(estimate)), strict=True))
        row["zernike_repeatability_m"] = estimate.zernike_repeatability_m()
        if self._path.suffix.lower() != ".csv":
            row["repeatability_m"] = estimate.repeatability_m
            row["opd_m"] = estimate.opd_m(self._opd_size).astype(np.float32)
        for name, value in row.items():
            column = self._columns.get(name) or self._columns.setdefault(name, _Column(value))
            column.file.write(value.astype(column.dtype).tobytes())
            column.count += 1

    def __exit__(self, error: object, *details: object) -> None:
        try:
            if error is None:
                with atomic_path(self._path) as path:
                    {".npz": self._npz, ".fits": self._fits, ".csv": self._csv}[self._path.suffix.lower()](path)
        finally:
            for column in self._columns.values():
                column.file.close()

    def _npz(self, path: Path) -> None:
        with zipfile.ZipFile(path, "w") as archive:
            for name, value in (("format", "lecao-estimates"), ("format_version", FORMAT_VERSION)):
                with archive.open(f"{name}.npy", "w") as file:
                    np.lib.format.write_array(file, np.array(value))
            for name, column in self._columns.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                    header = {"descr": column.dtype.str, "fortran_order": False, "shape": (column.count, *column.shape)}
                    np.lib.format.write_array_header_1_0(file, header)
                    column.file.seek(0)
                    shutil.copyfileobj(column.file, file)

    def _fits(self, path: Path) -> None:
        from astropy.io import fits

        fits.PrimaryHDU(header=fits.Header({"LECAOFMT": FORMAT_VERSION})).writeto(path)
        for name, column in self._columns.items():
            if not column.shape:
                continue
            header = fits.ImageHDU(np.zeros((1, *column.shape), column.dtype), name=name).header
            header[f"NAXIS{len(column.shape) + 1}"], suffix = column.count, name.rpartition("_")[2]
            header["BUNIT"] = ("", "waves, which FITS has no unit for") if suffix == "waves" else suffix
            with fits.StreamingHDU(str(path), header) as unit:
                for row in column.rows():
                    unit.write(row)
        status = zip(*(self._columns[name].rows() for name in ("valid", "misfit", "message")), strict=True)
        rows = [(valid.item(), misfit.item(), text.item().encode("ascii", "replace")) for valid, misfit, text in status]
        with fits.open(path, mode="append") as units:
            units.append(
                fits.BinTableHDU(np.array(rows, [("valid", "?"), ("misfit", "f8"), ("message", "S160")]), name="frames")
            )

    def _csv(self, path: Path) -> None:
        modes = range(self._columns["coefficients_m"].shape[0])
        names = [f"z{noll}{part}_m" for part in ("", "_sigma") for noll in ZERNIKES]
        names += [f"mode{mode}{part}_m" for part in ("", "_sigma") for mode in modes]
        if not (notation := self._notation).is_default:
            names += [
                f"{notation.order}{index}{part}_{notation.unit}"
                for part in ("", "_sigma")
                for index in notation.indices
            ]
        names += [f"z{noll}_repeatability_m" for noll in ZERNIKES]
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["frame", "valid", "misfit", "message", *names, "format_version"])
            for index, (valid, misfit, text, *vectors) in enumerate(
                zip(*(column.rows() for column in self._columns.values()), strict=True)
            ):
                numbers = [f"{value:.7g}" for value in np.concatenate(vectors)]
                writer.writerow(
                    [index, int(valid), f"{misfit:.4g}", spreadsheet_text(str(text)), *numbers, FORMAT_VERSION]
                )
