"""What a scheme describes: its images as channels, their pupils and modes, and the constraints between them.

May import: `wfs`, `wfs.bench`, `wfs.files`, `wfs.frames`, `wfs.model`, `wfs.paper`, `wfs.spots`, `wfs.survey`.
"""
