"""Sweeps of a bench's or a simulation's settings.

May import: `adapters.recordings`, `hil.*`, `offline`, `report`, `sim`, `wfs.*`.
"""
