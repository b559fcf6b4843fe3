import ast
import re
import subprocess
import sys
import zipfile
from shutil import copytree, ignore_patterns

import pytest

from support import ROOT

MAY_IMPORT = {"wfs": set(), "sim": {"wfs"}, "adapters": {"wfs"}, "hil": {"wfs", "sim", "adapters"}}
MAY_IMPORT["cli"] = set(MAY_IMPORT)
DESCRIPTION = {"wfs.bench", "wfs.config", "wfs.errors", "wfs.grids", "wfs.masks", "wfs.storage"}


def imports(folder):
    """Ours as "folder.module", and others by their own names."""
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.removeprefix("lecao.") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                package = path.relative_to(ROOT).parts[: -node.level] if node.level else ()
                yield ".".join([*package, *filter(None, [node.module])]).removeprefix("lecao.")


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_folders_import_only_what_they_may(folder):
    used = {name.partition(".")[0] for name in imports(folder)}
    assert used & set(MAY_IMPORT) <= MAY_IMPORT[folder] | {folder}
    assert folder != "wfs" or not used & {"zmq", "socket", "matplotlib", "hcipy"}


def test_the_simulator_does_not_use_the_image_model():
    used = {name for name in imports("sim") if name.partition(".")[0] == "wfs"}
    assert "wfs.bench" in used and used <= DESCRIPTION


def test_the_estimator_and_the_services_load_neither_hcipy_nor_matplotlib():
    program = "import sys, lecao.wfs, lecao.cli; sys.exit(bool({'hcipy', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-P", "-c", program]).returncode == 0


def test_the_wheel_holds_one_name_and_every_file(tmp_path):
    source = copytree(
        ROOT, tmp_path / "source", ignore=ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "results")
    )
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "--no-build-isolation", "-w", tmp_path, source],
        check=True,
    )
    packed = {name for name in zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist() if ".dist-info" not in name}
    own = {path for folder in MAY_IMPORT for path in (source / folder).rglob("*") if path.is_file()}
    assert packed == {f"lecao/{path.relative_to(source).as_posix()}" for path in own}


def test_links_in_the_docs_lead_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [
        page.parent / link
        for page in pages
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    ]
    assert len(links) > 20 and [link for link in links if not link.exists()] == []
