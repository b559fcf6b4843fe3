"""Cameras and mirrors: what a driver must do, and those that come with lecao.

May import: `adapters`, `wfs`.
"""
