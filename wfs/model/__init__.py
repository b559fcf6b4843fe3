"""The paper's problem for one bench: its channels, modes and prior, and the factored normal equations.

May import: `wfs`, `wfs.bench`, `wfs.files`, `wfs.frames`, `wfs.compiled`, `wfs.kernels`, `wfs.paper`.
"""
