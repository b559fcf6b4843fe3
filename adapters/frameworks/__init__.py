"""lecao inside other adaptive-optics software.

May import: `adapters`, `adapters.zeromq`, `wfs`, `wfs.files`.
"""
