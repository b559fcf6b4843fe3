import ast
import re
import subprocess
import sys
import zipfile
from graphlib import TopologicalSorter
from shutil import copytree, ignore_patterns

import pytest

from folders import FOLDERS, PACKAGES, folders_used_by, imports, modules, parsed
from support import ROOT


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_is_small_and_imports_only_what_it_says(folder):
    purpose = ast.get_docstring(parsed(ROOT.joinpath(*folder.split("."), "__init__.py")))
    allowed = re.findall(r"[\w.*]+", purpose.partition("May import:")[2].rstrip("."))
    assert allowed and len(modules(folder)) <= 16
    forbidden = {
        used for used in folders_used_by(folder) if used not in allowed and f"{used.partition('.')[0]}.*" not in allowed
    }
    assert forbidden == set()


def test_no_folders_import_each_other():
    order = list(TopologicalSorter({folder: folders_used_by(folder) for folder in FOLDERS}).static_order())
    assert order[-1] == "cli"


def test_the_estimator_knows_no_sockets_pictures_or_simulator():
    used = {name.partition(".")[0] for path in (ROOT / "wfs").rglob("*.py") for name in imports(path)}
    assert "numba" in used and not used & {"zmq", "socket", "matplotlib", "hcipy"}


def test_the_simulator_shares_only_the_benchs_description():
    used = {name.rpartition(".")[0] for path in modules("sim") for name in imports(path) if name.startswith("wfs")}
    basics = {
        "wfs.arrays",
        "wfs.coordinates",
        "wfs.errors",
        "wfs.frames.masks",
        "wfs.files.outputs",
        "wfs.files.settings",
        "wfs.files.storage",
    }
    basics |= {f"wfs.compiled.{tool}" for tool in ("compiling", "fourier", "products", "simd")}
    assert used - basics == {"wfs.bench.description", "wfs.bench.mirror"}


def test_the_estimator_and_the_services_load_neither_hcipy_nor_matplotlib():
    program = "import sys, lecao.wfs, lecao.cli; sys.exit(bool({'hcipy', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-P", "-c", program]).returncode == 0


def test_the_wheel_holds_one_name_and_every_file(tmp_path):
    source = copytree(
        ROOT, tmp_path / "source", ignore=ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "results", "site")
    )
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "--no-build-isolation", "-w", tmp_path, source],
        check=True,
    )
    packed = {name for name in zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist() if ".dist-info" not in name}
    own = {path for folder in PACKAGES for path in (source / folder).rglob("*") if path.is_file()}
    assert packed == {f"lecao/{path.relative_to(source).as_posix()}" for path in own}


def test_links_in_the_docs_lead_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    links = [
        page.parent / link
        for page in pages
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    ]
    assert len(links) > 20 and [link for link in links if not link.exists()] == []
