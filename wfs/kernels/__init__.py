"""Compiled loops. They work in float32 on arrays that the caller owns, cannot allocate, and know nothing of benches.

May import: `wfs`, `wfs.compiled`, `wfs.paper`.
"""
