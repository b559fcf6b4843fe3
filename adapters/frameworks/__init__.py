"""lecao inside other adaptive-optics software.

May import: `adapters`, `wfs`, `wfs.files`.
"""
