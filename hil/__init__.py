"""The running loop. The demo, which uses all of it, lies loose here.

May import: `adapters.*`, `hil.*`, `report`, `sim`, `wfs.*`.
"""

from .control.controller import Controller

__all__ = ["Controller"]
