"""What is believed of a bench, and all that is tabulated from that. No frame changes any of it.

May import: `wfs`, `wfs.bench`, `wfs.files`, `wfs.compiled`, `wfs.kernels`, `wfs.memory`, `wfs.model`, `wfs.survey`,
`wfs.terms`.
"""
