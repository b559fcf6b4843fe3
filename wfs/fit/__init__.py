"""Fitting one frame on a reconstructor: from what was expected of it, or from nothing.

May import: `wfs`, `wfs.bench`, `wfs.compiled`, `wfs.kernels`, `wfs.memory`, `wfs.model`, `wfs.paper`,
`wfs.reconstructor`, `wfs.terms`.
"""
