"""The paper's data-collection schemes: stored images and a list of constraints in, wavefronts and objects out.

May import: `wfs`, `wfs.bench`, `wfs.files`, `wfs.model`, `wfs.paper`, `wfs.spots`.
"""
