"""Importing what only an extra installs."""

import importlib
from typing import Any

from .errors import InputError


def require(module: str, extra: str) -> Any:
    """Import a module, or say which extra of lecao brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(f"this needs {error.name}: install lecao with the extra [{extra}] or [all]") from error
