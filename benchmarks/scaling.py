"""A study's speed-up with a second worker, and its memory at ten times the cases."""

import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from common import ROOT, publish

from lecao.hil.services.processes import lecao_command

STUDY = """
bench = '{bench}'
methods = ["realtime"]
seeds = {cases}
[set]
frames = {frames}
sh.lenslets = 6
pupil.diameter_m = 1.8e-3
"""


def run(cases, frames, workers):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "study.toml"
        path.write_text(STUDY.format(bench=(ROOT / "examples/bench.toml").as_posix(), cases=cases, frames=frames))
        start, peak = time.perf_counter(), 0
        with subprocess.Popen(
            lecao_command("study", str(path), "--out", folder, "--workers", str(workers)), stdout=subprocess.DEVNULL
        ) as study:
            while study.poll() is None:
                with suppress(psutil.Error):
                    parent = psutil.Process(study.pid)
                    peak = max(
                        peak, sum(process.memory_info().rss for process in [parent, *parent.children(recursive=True)])
                    )
                time.sleep(0.5)
        if study.returncode:
            raise SystemExit("the study failed")
        return {
            "cases": cases,
            "frames": frames,
            "workers": workers,
            "s": time.perf_counter() - start,
            "peak of all processes, MB": peak / 1e6,
        }


if __name__ == "__main__":
    publish("study-scaling", [run(60, 100, 1), run(60, 100, 2), run(20, 4, 2), run(200, 4, 2)])
