"""Text, settings and archives, read and written safely. Nothing here knows what a wavefront is.

May import: `wfs`.
"""
