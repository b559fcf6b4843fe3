"""Prints constraints that hold each dependency of a user's to its lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
(everything,) = extras["all"]
for requirement in project["dependencies"] + [one for name in everything[6:-1].split(",") for one in extras[name]]:
    name, bound = requirement.split(">=")
    print(f"{name.partition('[')[0]}=={bound}")
