"""One frame's way from pixels to modes, and what is done when it goes wrong. Start at `step.sense`.

May import: `wfs`, `wfs.background`, `wfs.bench`, `wfs.compiled`, `wfs.fit`, `wfs.kernels`, `wfs.memory`,
`wfs.model`, `wfs.reconstructor`, `wfs.spots`, `wfs.survey`, `wfs.terms`.
"""
