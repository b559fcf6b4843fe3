"""The running bench: control law, processes, faults, live view, studies and reports."""

from .control.controller import Controller

__all__ = ["Controller"]
