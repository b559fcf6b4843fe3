"""The docs' examples run, and their tables name what exists."""

import json
import os
import re
import runpy
import signal
import subprocess
import sys
import tomllib
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import pytest
import typer

import support
from folders import FOLDERS, folders_used_by
from lecao import offline
from lecao.cli.app import app
from lecao.offline.studies.description import Run, Study
from lecao.sim import Scenario
from lecao.wfs import Bench, Scheme
from lecao.wfs.files.settings import known_keys
from support import ROOT


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page(name), re.MULTILINE | re.DOTALL)


@support.needs_posix
def test_from_first_frame_to_closed_loop(tmp_path):
    """The page's commands, then the Python client's example while their loop still runs."""
    *steps, last = blocks("first-loop", "sh")
    (tmp_path / "client.py").write_text(blocks("operating", "python")[0])
    script = "\n".join(["set -e", *steps, "python client.py", "lecao ctl status --json > status.json", last])
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with subprocess.Popen(
        ["bash", "-c", script], cwd=tmp_path, env=os.environ | {"PATH": path}, start_new_session=True
    ) as shell:
        try:
            assert shell.wait(400) == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    status = json.loads((tmp_path / "status.json").read_text())
    assert status["state"] == "closed" and status["residual_rad"] < 0.7 and "r0_m" in status and status["frames"] > 20
    assert (
        len((tmp_path / "flat.txt").read_text().splitlines()) == 1 + 97
        and (tmp_path / "calibrated/mirror.png").exists()
    )
    assert (tmp_path / "calibrated/report.html").read_text(encoding="utf-8").count("<img") == 3


@pytest.mark.parametrize("name", ["python", "schemes", "extending"])
def test_python_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    support.bench(4).save("bench.toml")
    assert blocks(name, "python")
    (tmp_path / "example.py").write_text("\n".join(blocks(name, "python")), encoding="utf-8")
    runpy.run_path("example.py")


def test_from_arrays_to_a_calibrated_estimate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "example.py").write_text(blocks("notebooks", "python")[0], encoding="utf-8")
    names = runpy.run_path("example.py")
    pairs, centroids = names["exposures"], offline.estimate("calibrated/bench.toml", names["frames"], method="centroid")
    fit, baseline = (
        sum(support.error_rad2(one, truth, names["camera"]) for one, truth in zip(found, pairs, strict=True))
        for found in (names["estimates"], centroids)
    )
    assert fit < 0.6 * baseline and (tmp_path / "wavefronts.fits").exists()


@pytest.mark.parametrize(
    ("name", "model"), [("bench-file", Bench), ("simulator", Scenario), ("schemes", Scheme), ("studies", Study)]
)
def test_settings_pages_load_and_name_every_key(name, model):
    model.from_dict(tomllib.loads(blocks(name, "toml")[0]))
    keys = {key.rpartition(".")[2] for one in (model, *[Run] * (model is Study)) for key in known_keys(one)} - {
        "format_version"
    }
    assert {key for key in keys if not re.search(rf"`[\[\w.]*\b{key}\b", page(name))} == set()


def test_the_command_page_names_every_command_and_only_real_flags():
    commands = typer.main.get_command(app).commands
    assert {name for name in commands if f"lecao {name}" not in page("command-line")} == set()
    flags = {
        flag
        for command in commands.values()
        for option in command.params
        for flag in option.opts + option.secondary_opts
    } | {
        "--help",
        "--version",
    }
    written = {
        flag
        for path in (ROOT / "docs").glob("*.md")
        for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]+", path.read_text(encoding="utf-8"))
    }
    assert written <= flags


def test_the_python_page_lists_the_public_names():
    for package in ("wfs", "sim", "adapters", "hil", "offline"):
        module = import_module(f"lecao.{package}")
        assert {name for name in module.__all__ if f"`{getattr(module, name).__name__}" not in page("python")} == set()


def test_the_architecture_lists_the_folders_in_the_order_of_their_imports():
    listed = [name.replace("/", ".") for name in re.findall(r"`([a-z/]+)/`", page("architecture"))]
    assert len(page("architecture").splitlines()) < 70
    assert {folder for folder in FOLDERS if folder.startswith("wfs") or "." not in folder} == set(listed)

    def place(folder):
        return listed.index(folder if folder in listed else folder.partition(".")[0])

    assert [
        (folder, used) for folder in FOLDERS for used in folders_used_by(folder) if place(used) > place(folder)
    ] == []


@pytest.mark.parametrize("name", ["method", "loop", "architecture", "extending"])
def test_pages_point_at_real_code(name):
    places = re.findall(r"`((?:wfs|hil)/[\w/]+)\.py:([\w.]+)`", page(name))
    assert len(places) > 1
    for module, dotted in places:
        found = import_module("lecao." + module.replace("/", "."))
        for part in dotted.split("."):
            found = getattr(found, part)


def test_the_papers_figures_are_drawn(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["paper_constraints.py", str(tmp_path / "figures.png")])
    schemes = runpy.run_path(str(ROOT / "examples/paper_constraints.py"))["SCHEMES"]
    assert [rules.solve()[1].shape[1] for rules in schemes.values()] == [12, 16, 48, 48] and (
        tmp_path / "figures.png"
    ).exists()
