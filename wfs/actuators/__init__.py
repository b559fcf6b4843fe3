"""From a mirror's measured response to where its actuators are, what each does, and what that shows of the sensor.

May import: `wfs`, `wfs.bench`, `wfs.calibration`, `wfs.memory`, `wfs.model`, `wfs.paper`, `wfs.realtime`, `wfs.spots`,
`wfs.survey`.
"""
