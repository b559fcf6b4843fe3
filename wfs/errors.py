"""What bad input raises."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, setting or frame cannot be used. The message is one line that names the cause."""


class FileWarning(UserWarning):
    """A file was read in a way that its owner should know of: it is lossy, in colour, or could mean something else."""


@contextmanager
def within_memory(what: object) -> Iterator[None]:
    """Running out of memory becomes an `InputError` that names `what`."""
    try:
        yield
    except MemoryError as error:
        raise InputError(out_of_memory(what, error)) from error


def out_of_memory(what: object, error: MemoryError) -> str:
    """One line for it."""
    return f"there is not enough memory for {what}" + (f" ({error})" if str(error) else "")


class UnusableFrame(Exception):
    """A frame of the right form that holds no wavefront. It becomes an invalid estimate."""

    def __init__(self, reason: str, decisive: bool = False) -> None:
        super().__init__(reason)
        self.decisive = decisive
        """No other way of looking at the frame could do better."""


class WrongGrid(UnusableFrame):
    """The spots lie on a grid that the bench does not describe, so no frame can be trusted."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason, decisive=True)


class NoResponse(RuntimeError):
    """The measurement ran, but gave nothing usable."""
