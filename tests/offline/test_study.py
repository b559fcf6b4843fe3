import csv
import json
import subprocess
import sys

import numpy as np
import psutil
import pytest
from astropy.io import fits

import support
from lecao import offline
from lecao.adapters.zeromq.network import Endpoints
from lecao.hil.services.processes import lecao_command
from lecao.offline import restore
from lecao.offline.restoration.demos import Conditions, simulate
from lecao.offline.studies.description import Study, resolve
from lecao.offline.studies.summary import interval
from lecao.sim import Scenario
from lecao.wfs import Bench, InputError
from support import ROOT, lecao_json, wait_for

STUDY = """
title = "<script>alert(1)</script>"
bench = "bench.toml"
methods = ["centroid", "realtime"]
seeds = 3
[set]
frames = 3
[[together]]
label.light = ["=dim", "<b>bright"]
light.photons = [100, 10000]
[sweep]
truth.sh.pixel_m = [20e-6, 21e-6]
"""


def written(folder, text=STUDY):
    support.bench(4).save(folder / "bench.toml")
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


def here(path, folder):
    return offline.study(path, out=folder, workers=0, quiet=True).summary


def table(folder):
    with (folder / "results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_real_cluster_survives_kills_and_gives_what_one_process_does(crew):
    path, out, address = written(crew.folder), crew.folder / "out", Endpoints.free_ports().control
    dask = [sys.executable, "-m", "dask"]
    crew.start(
        "scheduler", [*dask, "scheduler", "--host", address, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    )
    options = [
        "--no-nanny",
        "--nthreads",
        "1",
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--local-directory",
        str(crew.folder),
    ]
    workers = [crew.start(f"worker {number}", [*dask, "worker", address, *options]) for number in range(2)]
    wait_for(lambda: all(psutil.Process(worker.process.pid).net_connections()[1:] for worker in workers))
    command = lecao_command("study", str(path), "--out", str(out), "--scheduler", address, "--json")

    def saved():
        return len(list((out / "cases").glob("[!.]*.json")))

    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as first:
        wait_for(lambda: saved() >= 2)
        first.kill()
    kept = saved()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as second:
        wait_for(lambda: saved() > kept)
        workers[0].process.kill()
        result = json.load(second.stdout)
    assert kept < 24 and (result["cases"], result["computed"], result["failed"]) == (24, 24 - kept, 0)
    here(path, crew.folder / "alone")
    assert table(out) == table(crew.folder / "alone")

    made = simulate("pd", Conditions(field_widths=96, last_zernike=21))
    scheme = made.scheme.changed({"modes.count": 27, "solver.patch_px": 128})
    clustered, alone = (restore(scheme, made.cubes, workers=0, scheduler=one, quiet=True) for one in (address, None))
    np.testing.assert_array_equal(clustered.objects, alone.objects)
    assert len(alone.patches) == 4


def test_results_reruns_and_changes(tmp_path):
    path, out = written(tmp_path), tmp_path / "out"
    assert [here(path, out)["computed"] for _ in range(2)] == [24, 0]
    error = {
        (row["light"], row["truth.sh.pixel_m"], row["method"]): float(row["error_rad2"])
        for row in table(out)
        if row["seed"] == "0"
    }
    assert error["<b>bright", "2e-05", "realtime"] < 0.5 * min(
        error["<b>bright", "2e-05", "centroid"],
        error["'=dim", "2e-05", "realtime"],
        error["<b>bright", "2.1e-05", "realtime"],
    )
    page = (out / "report.html").read_text(encoding="utf-8")
    assert (
        "<script" not in page
        and "<b>" not in page
        and "±" in page
        and 'src="data:image/png' in page
        and "http" not in page.split("base64")[0]
    )
    cut, altered, *_ = (out / "cases").iterdir()
    cut.write_text("{")
    altered.write_text(altered.read_text().replace('"error_rad2": ', '"error_rad2": 1'))
    path.write_text(STUDY.replace("[20e-6, 21e-6]", "[20e-6, 21e-6, 19e-6]").replace("seeds = 3", "seeds = [0, 1, 2]"))
    assert here(path, out)["computed"] == 14
    path.write_text(STUDY.replace("seeds = 3", "seeds = 1"))
    support.bench(4, {"sh.read_noise_e": 2}).save(tmp_path / "bench.toml")
    assert here(path, out)["computed"] == 8


def test_failed_cases_stop_no_others_on_the_default_cluster(tmp_path):
    path = written(
        tmp_path,
        'bench = "bench.toml"\nmethods = ["lec"]\nseeds = 1\n[set]\nloop = true\n'
        '[sweep]\n"mirror.dead" = [[], [999], "x"]\n',
    )
    result = lecao_json("study", path, "--out", tmp_path / "out", "--workers", 1)
    good, at_run_time, at_once = table(tmp_path / "out")
    assert (result["computed"], result["failed"]) == (1, 2) and float(good["residual_rad2"]) < 0.2
    assert "beyond the 81" in at_run_time["failure"] and "mirror.dead" in at_once["failure"]


def test_recorded_folders(tmp_path):
    path = written(
        tmp_path, 'bench = "bench.toml"\nmethods = ["lec"]\nseeds = 1\n[sweep]\nrecorded = ["monday", "tuesday"]\n'
    )

    def record(day, defocus_m):
        (tmp_path / day).mkdir(exist_ok=True)
        sim = support.simulator(
            support.bench(4), {"atmosphere.enabled": False, "aberrations.zernikes_m": {4: defocus_m}}
        )
        for number in range(2):
            fits.writeto(tmp_path / day / f"{number}.fits", sim.step().frame, overwrite=True)

    fits.writeto(
        tmp_path / "flat.fits", support.simulator(support.bench(4), {"atmosphere.enabled": False}).step().frame
    )
    support.bench(4, {"sh.reference": tmp_path / "flat.fits"}).save(tmp_path / "bench.toml")
    record("monday", 5e-8)
    record("tuesday", 9e-8)
    here(path, tmp_path / "out")
    record("tuesday", -9e-8)
    assert here(path, tmp_path / "out")["computed"] == 1
    assert [float(row["z4_nm"]) for row in table(tmp_path / "out")] == pytest.approx([50, -90], abs=3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("light.photons", "light.fotons", "nearest valid key is light.photons"),
        ("[100, 10000]", "[100]", "one length"),
        ("[20e-6, 21e-6]", "3", "lists"),
        ("seeds = 3", "seeds = 99999", "limit is 100000"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        Study.load(written(tmp_path, STUDY.replace(old, new)))


def test_the_interval_is_students():
    assert interval([1, 2, 3, np.nan]) == pytest.approx((2, 4.303 / np.sqrt(3)), rel=1e-3)


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("study-*.toml")), ids=lambda path: path.stem)
def test_every_case_of_the_examples_is_valid_and_distinct(path):
    study = Study.load(path)
    bench = Bench.load(study.bench)
    assert len(
        {repr((resolve(study, case, bench, Scenario(), path.parent), case.method)) for case in study.cases()}
    ) == len(study)
