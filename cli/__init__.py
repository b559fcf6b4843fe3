"""Arguments in, text out. Whatever a command does is a function elsewhere.

May import: `adapters.*`, `hil.*`, `offline.*`, `report`, `sim`, `wfs.*`.
"""

from .app import main

__all__ = ["main"]
