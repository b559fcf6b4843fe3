"""Grey frames from the files that cameras and lab programs save. Nothing here knows what a wavefront is.

May import: `wfs`, `wfs.files`.
"""
