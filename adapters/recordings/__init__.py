"""Files of what happened: telemetry, estimates and their exports.

May import: `adapters`, `adapters.zeromq`, `wfs`, `wfs.bench`, `wfs.files`, `wfs.frames`, `wfs.model`.
"""
