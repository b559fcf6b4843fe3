"""What the fit gains on a user's own frames, beside the centroids that a user would write.

May import: `wfs`, `wfs.bench`, `wfs.calibration`, `wfs.fit`, `wfs.model`, `wfs.realtime`, `wfs.spots`, `wfs.survey`,
`wfs.terms`.
"""
