"""Where release 0.1's example imports this from. It lives in `lecao.report.scheme_pictures`."""

from ..report.scheme_pictures import draw_matrices

__all__ = ["draw_matrices"]
