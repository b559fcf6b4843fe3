"""The loop's processes, and the same loop in one process.

May import: `adapters.*`, `hil.control`, `report`, `sim`, `wfs.*`.
"""
