"""What the results of all offline work have in common."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..wfs import Bench
from ..wfs.files.storage import StrPath

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..report.page import Page


class Result(ABC):
    """Prints as a few lines, and shows as a page with pictures in a notebook."""

    summary: dict[str, Any]
    """Its figures, as plain data."""

    @abstractmethod
    def save(self, path: StrPath) -> list[Path]:
        """Write what the command of the same name writes. Returns the files."""

    @abstractmethod
    def plot(self) -> "Figure":
        """Its main picture, as a matplotlib figure."""

    @abstractmethod
    def _lines(self) -> list[str]: ...

    def _page(self) -> "Page":
        from ..report.page import Page

        name = type(self).__name__
        return Page(name).text(self._lines()).picture(self.plot(), name)

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        return self._page().fragment()


class BenchResult(Result):
    """A result that describes a bench, and can be given wherever one is needed."""

    @property
    @abstractmethod
    def bench(self) -> Bench:
        """Saving it also saves the arrays that it was made from."""
