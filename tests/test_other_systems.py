"""What Windows needs, as far as any system can test it."""

import ntpath
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from lecao.adapters import Network, Publisher
from lecao.adapters.zeromq import network
from lecao.hil.drill import runner
from lecao.hil.services import processes
from lecao.hil.services.processes import Child, lecao_command
from lecao.wfs import Bench, InputError
from lecao.wfs.files import settings, storage
from support import bench, wait_for

WINDOWS = SimpleNamespace(platform="win32", executable=None)


@pytest.mark.parametrize(("code_page", "spelt"), [("cp1252", "lambda <= 2 µm²"), ("ascii", "lambda <= 2 um^2")])
def test_a_console_that_lacks_a_character_spells_it(tmp_path, code_page, spelt):
    command, variables = lecao_command("telemetry", "λ ≤ 2 µm²"), os.environ | {"PYTHONIOENCODING": code_page}
    done = subprocess.run(command, env=variables, capture_output=True, encoding=code_page)
    assert done.returncode == 2 and spelt in done.stderr


@pytest.mark.parametrize(
    "typed", [r'"lab\data\dark.npy"', r'"lab\frames\new.npy"', r"'lab\Users\x.npy'", r'"lab\\a\\b.npy"']
)
def test_a_windows_path_may_be_pasted_into_a_bench(tmp_path, typed):
    bench().save(tmp_path / "bench.toml")
    text = (tmp_path / "bench.toml").read_text().replace("[sh]", f"[sh]\ndark = {typed}")
    (tmp_path / "bench.toml").write_text(text)
    loaded = Bench.load(tmp_path / "bench.toml")
    assert loaded.sh.dark == tmp_path.joinpath(*typed[1:-1].split("\\"))
    loaded.save(tmp_path / "again.toml")
    assert "\\" not in (tmp_path / "again.toml").read_text()


def test_a_file_on_another_drive_is_named_in_full(tmp_path, monkeypatch):
    paths = SimpleNamespace(relpath=lambda *_: ntpath.relpath("D:/darks", "C:/bench"))
    monkeypatch.setattr(settings, "os", SimpleNamespace(path=paths))
    assert settings.path_in(tmp_path / "bench.toml", tmp_path / "dark.fits") == (tmp_path / "dark.fits").as_posix()


def test_a_file_that_is_open_elsewhere_is_waited_for_and_never_lost(tmp_path, monkeypatch):
    refusals, replace = [2], Path.replace

    def refusing(self, target):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise PermissionError(13, "Access is denied")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(storage, "sys", WINDOWS)
    monkeypatch.setattr(storage, "time", SimpleNamespace(sleep=lambda _: None))
    storage.write_text(tmp_path / "a.txt", "first")
    refusals[0] = 99
    with pytest.raises(InputError, match="close the program"):
        storage.write_text(tmp_path / "a.txt", "second")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["first"]


def test_a_controllers_command_keeps_its_backslashes(monkeypatch):
    monkeypatch.setattr(runner, "sys", WINDOWS)
    command = r""""C:\Program Files\rtc.exe" C:\O'Neil\#1.cfg --in={modes} {commands}"""
    words = runner._filled_in(command, {"modes": "a", "commands": "b"})
    assert words == [r"C:\Program Files\rtc.exe", r"C:\O'Neil\#1.cfg", "--in=a", "b"]


def test_without_ipc_private_endpoints_are_ports(tmp_path, monkeypatch):
    monkeypatch.setattr(network, "HAS_IPC", False)
    assert network.Endpoints.private(Path("a")).frames.startswith("tcp://127.0.0.1:")
    with Network() as sockets, pytest.raises(InputError, match="no ipc"):
        Publisher(sockets, f"ipc://{tmp_path}/frames")


def test_a_child_that_cannot_be_signalled_still_ends_in_order(tmp_path, monkeypatch):
    if sys.platform != "win32":
        monkeypatch.setattr(processes, "sys", WINDOWS)
    bench().save(tmp_path / "bench.toml")
    child = Child(
        [sys.executable, "-P", "-m", "lecao.cli", "record", str(tmp_path / "bench.toml"), f"--out={tmp_path / 'run'}"],
        "",
    )
    monkeypatch.setattr(child.process, "terminate", child.process.kill)
    wait_for((tmp_path / "run").exists)
    child.stop()
    assert child.process.returncode == 0
