"""The live view: a page on loopback that watches a loop.

May import: `adapters.*`, `wfs.*`.
"""
