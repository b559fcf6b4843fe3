"""Numbers that outlast a killed process: the shape in which it left a mirror."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import platformdirs

from ...wfs import InputError
from ...wfs.arrays import Floats
from ...wfs.files.storage import FORMAT_VERSION

STATE_FOLDER = "LECAO_STATE"


def short_digest(text: str) -> str:
    """For a file's name."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


class KeptState:
    """A mapped file, so that keeping it up to date costs no system call.

    If there is none of that `name`, one that fits the first of the patterns in `earlier` takes its place. If there
    is none at all, or it is damaged, the values are `initial`.
    """

    def __init__(self, name: str, earlier: Iterable[str], initial: Floats) -> None:
        folder = Path(os.environ.get(STATE_FOLDER) or platformdirs.user_state_dir("lecao"))
        self._path, fresh = folder / name, np.array([FORMAT_VERSION, *initial], float)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for older in (older for pattern in earlier for older in folder.glob(pattern)):
                if not self._path.exists():
                    older.replace(self._path)
            if not self._path.exists() or self._path.stat().st_size != fresh.nbytes:
                self._path.write_bytes(fresh.tobytes())
            mapped = np.asarray(np.memmap(self._path, np.float64, "r+"))
        except OSError as error:
            raise InputError(
                f"cannot keep the mirror's state in {folder}: {error.strerror}; set {STATE_FOLDER}"
            ) from error
        if not np.isfinite(mapped).all():
            mapped[:] = fresh
        mapped[0] = FORMAT_VERSION
        self.values: Floats = mapped[1:]

    def discard(self) -> None:
        """When the values are the initial ones again. Nobody may keep a view of them."""
        self.values = self.values.copy()  # Windows cannot delete a file that is mapped
        with suppress(OSError):  # it does no harm
            self._path.unlink()


def device_state(driver: str, options: Mapping[str, str], place: str, rest_shares: Floats) -> KeptState:
    """A device's last shares. It is known by its options, or if they have changed, by its `place` in a loop."""
    naming = {key: value for key, value in options.items() if key == "device" or "serial" in key.lower()}
    by_options = short_digest(repr((driver, sorted(options.items()))))
    by_place, count = short_digest(repr((driver, sorted(naming.items()), place))), len(rest_shares)
    earlier = [f"device-{by_options}-*-{count}", f"device-*-{by_place}-{count}"]
    state = KeptState(f"device-{by_options}-{by_place}-{count}", earlier, rest_shares)
    if np.abs(state.values).max() > 1:
        state.values[:] = rest_shares
    return state
