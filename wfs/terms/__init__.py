"""The terms of a frame's metric. Each takes its data from the spots, and gives a value, a gradient and a curvature.

May import: `wfs`, `wfs.bench`, `wfs.files`, `wfs.compiled`, `wfs.kernels`, `wfs.model`, `wfs.paper`, `wfs.spots`,
`wfs.survey`.
"""
