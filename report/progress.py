"""Progress of long work, on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console


class Task:
    """One bar."""

    def __init__(self, bar: progress.Progress, label: str, total: int | None) -> None:
        self._bar, self._id = bar, bar.add_task(label, total=total)
        self._done, self._total = 0, total

    def advance(self) -> None:
        """One more step is done."""
        self.reach(self._done + 1)

    def reach(self, done: int) -> None:
        """So many steps are done."""
        self._done = done
        self._bar.update(self._id, completed=min(done, self._total or done))


class Progress:
    """A bar on a terminal. In a log, only work that is announced leaves a line."""

    def __init__(self, quiet: bool = False) -> None:
        self._console = Console(stderr=True, quiet=quiet, markup=False, highlight=False)

    @contextmanager
    def task(self, label: str, total: int | None = None, announce: bool = True) -> Iterator[Task]:
        """A bar of `total` steps for as long as the block runs."""
        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
        )
        on_terminal = self._console.is_terminal
        if announce and not on_terminal:
            self._console.print(f"{label} ...")
        with progress.Progress(
            *columns, console=self._console, disable=not on_terminal, transient=not announce, redirect_stdout=False
        ) as bar:
            task = Task(bar, label, total)
            yield task
            task.reach(total or 0)
