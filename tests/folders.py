"""The source folders, and what they import."""

import ast

from support import ROOT

PACKAGES = ("wfs", "sim", "adapters", "report", "hil", "offline", "cli")
FOLDERS = sorted(
    {".".join(path.parent.relative_to(ROOT).parts) for package in PACKAGES for path in (ROOT / package).rglob("*.py")}
)


def modules(folder):
    return list(ROOT.joinpath(*folder.split(".")).glob("*.py"))


def parsed(path):
    return ast.parse(path.read_text(encoding="utf-8"))


def imports(path):
    """Ours as dotted names under lecao, down to what is imported, and others by their own names."""
    for node in ast.walk(parsed(path)):
        if isinstance(node, ast.Import):
            yield from (alias.name.removeprefix("lecao.") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = path.relative_to(ROOT).parts[: -node.level] if node.level else ()
            for alias in node.names:
                yield ".".join([*package, *filter(None, [node.module]), alias.name]).removeprefix("lecao.")


def folders_used_by(folder):
    used = set()
    for path in modules(folder):
        for name in imports(path):
            home = max((known for known in FOLDERS if f"{name}.".startswith(f"{known}.")), key=len, default=folder)
            exported = path.name == "__init__.py" and home.startswith(f"{folder}.")
            used |= set() if exported else {home}
    return used - {folder}
