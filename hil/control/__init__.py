"""The control law and the mirror's limits. It has no sockets and no clock.

May import: `adapters`, `wfs.*`.
"""
