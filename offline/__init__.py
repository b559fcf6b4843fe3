"""Work on stored frames, as functions for scripts and notebooks. The commands of the same names call them.

May import: adapters.*, hil.services, report, wfs.*.
"""
