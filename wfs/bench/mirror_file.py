"""A mirror's calibration file, as far as the limits need it."""

from ..arrays import Ints, Numbers
from ..errors import InputError
from ..files.storage import StrPath, read_archive
from .description import Bench
from .mirror import actuator_count, described_layout

KIND, VERSION = "mirror-calibration", 3


def read_mirror(path: StrPath) -> dict[str, Numbers]:
    """Its arrays. Version 1 has neither neighbours nor a model of the influences, and version 2 no origin."""
    return read_archive(path, KIND, VERSION)


def neighbours_of(bench: Bench) -> Ints | None:
    """[pair, 2]: as calibrated, or else as described. None if any two actuators may be neighbours."""
    path = bench.calibration.mirror
    if not path or (pairs := read_mirror(path).get("neighbours")) is None:
        layout = described_layout(bench)
        return layout.neighbours() if layout else None
    if pairs.dtype.kind != "i" or pairs.shape[1:] != (2,) or ((pairs < 0) | (pairs >= actuator_count(bench))).any():
        raise InputError(f"{path} is not for a mirror of {actuator_count(bench)} actuators")
    return pairs if len(pairs) else None
