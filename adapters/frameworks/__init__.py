"""lecao inside other adaptive-optics software.

May import: `adapters`, `adapters.zeromq`, `wfs`, `wfs.bench`, `wfs.files`, `wfs.frames`, `wfs.survey`.
"""
