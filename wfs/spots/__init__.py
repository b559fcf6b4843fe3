"""Finding things in one frame without a model of its light: background, spots, their lattice and the pupil.

May import: `wfs`, `wfs.bench`, `wfs.compiled`, `wfs.kernels`.
"""
