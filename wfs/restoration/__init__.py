"""Solving a scheme: stored images and a list of constraints in, wavefronts, objects and a verdict out.

May import: `wfs`, `wfs.bench`, `wfs.model`, `wfs.paper`, `wfs.schemes`, `wfs.spots`.
"""
