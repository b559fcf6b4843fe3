"""Restoring a scheme's images burst by burst and patch by patch, and the schemes' demos.

May import: `offline`, `report`, `sim`, `wfs.*`.
"""
