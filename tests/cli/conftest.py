import logging
import sys

import numpy as np
import pytest

import support
from lecao.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The command in this process, beside a bench and three frames, of which the second is dark."""
    bench = support.bench(4)
    sim = support.simulator(bench)
    bench.save(tmp_path / "bench.toml")
    np.save(tmp_path / "frames.npy", [sim.step().frame, sim.expose(brightness=0).frame, sim.step().frame])
    monkeypatch.chdir(tmp_path)
    for name in ("handlers", "propagate"):  # the command sets them, and other tests must find them as they were
        monkeypatch.setattr(logging.getLogger("lecao"), name, getattr(logging.getLogger("lecao"), name))

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["lecao", *arguments])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return call
