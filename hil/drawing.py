"""Where release 0.1's example imports these from. They live in `lecao.report.drawing`."""

from ..report.drawing import figure, save

__all__ = ["figure", "save"]
