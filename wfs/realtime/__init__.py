"""One frame's way from pixels to modes, and the memory between frames. Start at `Pipeline.run`.

May import: `wfs`, `wfs.bench`, `wfs.files`, `wfs.kernels`, `wfs.model`, `wfs.paper`, `wfs.spots`, `wfs.survey`,
`wfs.terms`.
"""
