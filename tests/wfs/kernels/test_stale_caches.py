"""numba's cache files: those that an upgrade leaves behind, and damaged ones."""

import os
import subprocess
import sys
import tomllib
from shutil import copytree, ignore_patterns

import numba
from packaging.requirements import Requirement

from support import ROOT

PROGRAM = """
import numpy as np
from old.compiled import simd
from old.kernels import neighbourhoods
state, near = simd.aligned(96), neighbourhoods.Neighbourhoods(np.zeros((0, 1), np.uint32), simd.aligned((0, 2, 3)), 16)
neighbourhoods.start_from_tilts(near, state, simd.aligned((2, 16)) + 0.5, 0.0)
print(state.sum())
"""


def test_kernels_compiled_from_other_sources_are_not_used(tmp_path):
    kernels = copytree(ROOT / "wfs", tmp_path / "old", ignore=ignore_patterns("__pycache__")) / "kernels"
    (kernels.parent / "__init__.py").write_text("")
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}

    def run():
        return float(subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment))

    assert run() == 16 and list(kernels.rglob("*.nbi"))
    # Only a helper in another file changes, which numba alone would not notice.
    helpers = kernels.parent / "compiled/simd.py"
    helpers.write_text(
        helpers.read_text(encoding="utf-8").replace("+ scale * load", "+ 2 * scale * load"), encoding="utf-8"
    )
    assert run() == 32


def test_a_damaged_or_full_cache_of_kernels_only_costs_time(tmp_path):
    copytree(ROOT / "wfs", tmp_path / "old", ignore=ignore_patterns("__pycache__"))
    (tmp_path / "old/__init__.py").write_text("")
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def compiles(program=PROGRAM):
        done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=environment, capture_output=True)
        assert float(done.stdout) == 16, done.stderr
        return b"is compiling" in done.stderr

    assert compiles() and not compiles()
    (index,), (code,) = (tmp_path.rglob(pattern) for pattern in ("*.nbi", "*.nbc"))
    index.write_bytes(b"")
    assert compiles() and not compiles()
    altered = bytearray(code.read_bytes())
    altered[len(altered) // 8] ^= 4
    code.write_bytes(altered)
    if os.name == "posix":
        full = "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN)\n"
        assert compiles(full + "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))" + PROGRAM)
    assert compiles() and not compiles()


def test_numba_is_bounded_since_its_private_parts_are_used():
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    allowed = next(Requirement(need) for need in needs if need.startswith("numba")).specifier
    assert numba.__version__ in allowed and any(bound.operator == "<" for bound in allowed)
