"""The tools that compiled loops are written with: vectors, threads and matrix products. They know nothing of optics.

May import: `wfs`.
"""
