"""What a fit must know before it starts: the reference, and the conditions that a frame was taken under.

May import: `wfs`, `wfs.bench`, `wfs.files`, `wfs.frames`, `wfs.model`, `wfs.paper`, `wfs.spots`.
"""
