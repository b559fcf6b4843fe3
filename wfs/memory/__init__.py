"""What a loop knows before a frame comes: the mirror's shape, and the wavefront of the frames before.

May import: `wfs`, `wfs.bench`, `wfs.files`, `wfs.compiled`, `wfs.kernels`, `wfs.model`.
"""
