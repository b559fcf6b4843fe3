"""The wire protocol, safe sockets, and the sensor as a service.

May import: `wfs`, `wfs.background`, `wfs.bench`, `wfs.compiled`, `wfs.files`, `wfs.memory`, `wfs.model`,
`wfs.realtime`, `wfs.survey`.
"""
