"""Programs written against each release run unchanged."""

import runpy
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import support
from lecao.offline.studies.description import Study
from lecao.wfs import Bench, Scheme

EXAMPLES = Path(__file__).parent / "v1/examples"
EXPORTED = {
    "wfs": "Bench Constraints Estimate Estimator FileWarning Frames InputError ModeSet Restoration Scheme null_space "
    "restore",
    "sim": "Exposure Scenario Simulator",
    "adapters": "CameraDriver CameraFrame Client HcipyEstimator Kind LoopState Message MirrorDriver Network "
    "OopaoSensor Publisher Recording Subscriber",
    "offline": "Calibration Check Estimates FirstBench Restored Result Swept calibrate check estimate init_bench "
    "restore study",
    "hil": "Controller",
    "cli": "main",
}


@pytest.mark.parametrize("package", EXPORTED)
def test_every_exported_name_is_still_there(package):
    module = import_module(f"lecao.{package}")
    assert {getattr(module, name).__name__ for name in module.__all__} >= set(EXPORTED[package].split())


def test_the_hcipy_loop():
    assert np.mean(runpy.run_path(str(EXAMPLES / "hcipy_loop.py"))["variances"][10:]) < 0.5


def test_the_papers_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["paper_constraints.py", str(tmp_path / "figures.png")])
    runpy.run_path(str(EXAMPLES / "paper_constraints.py"))
    assert (tmp_path / "figures.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("release", "page"),
    [
        pytest.param("v1", "python", marks=support.needs_posix),
        *(("v1", page) for page in ("schemes", "architecture")),
        *(("v2", page) for page in ("python", "extending", "notebooks")),
    ],
)
def test_the_manuals_examples(release, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    support.bench(4).save("bench.toml")
    names = runpy.run_path(str(Path(__file__).parent / release / f"examples/manual_{page}.py"))
    assert any(getattr(value, "__module__", "").startswith("lecao.") for value in names.values())


def test_the_settings_files():
    assert Bench.load(EXAMPLES / "bench.toml").dm and Scheme.load(EXAMPLES / "psf-stack.toml").images
    assert [len(Study.load(file)) > 0 for file in EXAMPLES.glob("study-*.toml")] == [True] * 7
