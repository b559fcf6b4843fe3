"""Restoring a scheme's images patch by patch, and the schemes' demos.

May import: `offline`, `report`, `sim`, `wfs.*`.
"""
