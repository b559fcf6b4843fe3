"""What a calibration has found, in a form fit for a report."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Measured(NamedTuple):
    """A value, and its standard error if it has one."""

    value: float | str | bool
    error: float | None = None
    """One standard error; None for a value that was counted, chosen or assumed."""


@dataclass
class Findings:
    """What a calibration has to report, and the bench's keys that it replaces."""

    measured: dict[str, Measured] = field(default_factory=dict)
    values: dict[str, object] = field(default_factory=dict)
    """The bench's keys that the calibration replaces."""
    notes: list[str] = field(default_factory=list)

    def add(self, name: str, value: Any, error: float | None = None) -> None:
        """Report a value."""
        self.measured[name] = Measured(
            value if isinstance(value, str | bool) else float(value), None if error is None else float(error)
        )

    def set(self, key: str, value: Any, error: float | None = None) -> None:
        """Report a value, and have it replace the bench's key of that name."""
        self.add(key, value, error)
        self.values[key] = self.measured[key].value
