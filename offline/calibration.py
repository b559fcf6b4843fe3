"""`lecao calibrate`: the calibration file, a bench that uses it, and the report."""

from pathlib import Path
from typing import Any

import numpy as np

from ..report.calibration_report import write_report
from ..report.progress import Progress
from ..wfs import Bench
from ..wfs.calibration.procedure import STEPS, calibrate
from ..wfs.calibration.scale import KnownWavefront
from ..wfs.survey.sensor import bench_beside
from .sources import agreeing


def calibrate_to_files(
    path: Path, folder: Path, progress: Progress, known: KnownWavefront | None = None, **sources: str | None
) -> dict[str, Any]:
    bench, target = Bench.load(path), bench_beside(folder)
    own = {
        f"sh.{key}": sources.get(name)
        for key, name in (("reference", "reference"), ("dark", "darks"), ("flat", "flats"))
    }
    given = (
        bench.changed({"calibration.sensor": None, **{key: file for key, file in own.items() if file}})
        if any(own.values())
        else bench
    )
    if source := sources.get("frames") or given.sh.reference:
        bench = bench.changed({"sh.crop_px": agreeing(given, str(source)).sh.crop_px})
    with progress.task("Calibrating", STEPS + 1) as task:
        result = calibrate(bench, **sources, advance=task.advance, known=known)
        result.sensor.save(folder / "calibration.npz", result.findings.values)
        bench.changed({**result.findings.values, "calibration.sensor": folder / "calibration.npz"}).save(target)
        best_defocus = write_report(result, folder / "report.html")
    summary = {"parameters": {name: measured._asdict() for name, measured in result.findings.measured.items()}}
    aberration = result.sensor.camera.aberration_m if result.sensor.camera else np.zeros(0)
    return summary | {
        "camera_zernike_nm": {str(noll): float(value * 1e9) for noll, value in enumerate(aberration, 2)},
        "best_defocus_rad": best_defocus,
        "notes": result.findings.notes,
        "files": [str(folder / name) for name in ("calibration.npz", "bench.toml", "report.html")],
    }
