"""Measuring what a bench file only claims.

May import: `wfs`, `wfs.bench`, `wfs.files`, `wfs.frames`, `wfs.compiled`, `wfs.kernels`, `wfs.model`, `wfs.paper`,
`wfs.realtime`, `wfs.reconstructor`, `wfs.spots`, `wfs.survey`, `wfs.terms`.
"""
