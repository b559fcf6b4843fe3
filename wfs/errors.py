"""What bad input raises."""


class InputError(ValueError):
    """A file, setting or frame cannot be used. The message is one line that names the cause."""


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
