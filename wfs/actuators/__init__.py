"""From a mirror's measured response to where its actuators are and what each does.

May import: `wfs`, `wfs.bench`, `wfs.model`.
"""
