"""The control laws and their guard. They have no sockets and no clock.

May import: `adapters`, `wfs.*`.
"""
