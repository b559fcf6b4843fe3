"""Slow work beside a running loop, in a process of its own.

May import: `wfs`, `wfs.compiled`.
"""
