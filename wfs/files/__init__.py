"""Bytes to arrays and tables, and back. Nothing here knows what a wavefront is.

May import: `wfs`.
"""
