"""Breaking a running loop on purpose, to see that it stays safe and recovers.

May import: `adapters.*`, `hil.control`, `hil.services`, `report`, `wfs.*`.
"""
