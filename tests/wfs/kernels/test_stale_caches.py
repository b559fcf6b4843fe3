"""An upgrade leaves numba's cache files behind."""

import os
import subprocess
import sys
from shutil import copytree, ignore_patterns

from support import ROOT

PROGRAM = """
import numpy as np
from old.compiled import simd
from old.kernels import symptoms
state, near = simd.aligned(96), symptoms.Neighbourhoods(np.zeros((0, 1), np.uint32), 0, simd.aligned((0, 2, 3)), 16)
symptoms.start_from_tilts(near, state, simd.aligned((2, 16)) + 0.5, 0.0)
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
