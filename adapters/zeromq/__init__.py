"""The wire protocol, safe sockets, and the sensor as a service.

May import: `wfs`, `wfs.files`.
"""
