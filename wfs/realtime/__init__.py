"""One frame's way from pixels to modes. Start at `Pipeline.run`.

May import: `wfs`, `wfs.bench`, `wfs.files`, `wfs.compiled`, `wfs.kernels`, `wfs.memory`, `wfs.model`, `wfs.paper`,
`wfs.spots`, `wfs.survey`, `wfs.terms`.
"""
