"""The paper in NumPy: channels, metrics, constraints and solvers, for any apertures. It knows nothing of benches.

May import: `wfs`.
"""
