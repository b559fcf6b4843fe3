"""The bench file in a folder of calibrations. Users edit it, so a new calibration merges into it."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from ..errors import InputError
from ..files.outputs import OutputFolder
from ..files.settings import flattened, settings_at, text_at
from ..files.storage import read_text
from .description import LIMIT_KEYS, Bench

_NAME = "bench.toml"
_OPTICS, _DEVICES = ("pupil", "sh", "camera"), ("dm", "tip_tilt")
_LIMIT_BYTES = 1 << 20
Keys = dict[str, Any]
"""A bench's values by their dotted keys."""


class CalibratedFile:
    """It is `source` with what was measured, and with what the user has changed in the file since it was written."""

    def __init__(self, folder: OutputFolder, source: Bench) -> None:
        self._folder, self._source, self.path = folder, source, folder.path / _NAME
        self._there = Bench.load(self.path) if self.path.is_file() and self.path.stat().st_size else None
        calibrations = [file for _, file in self._there.calibration if file] if self._there else []
        if self._there and folder.path.resolve() not in [file.resolve().parent for file in calibrations]:
            raise InputError(f"{self.path} is not lecao's to replace; choose another --out")
        folder.allow(_NAME)
        self._merged({})  # edits that no longer fit the source are refused before the work

    def _keys(self, bench: Bench) -> Keys:
        return flattened(settings_at(self.path, bench))

    def _merged(self, measured: Mapping[str, Any]) -> tuple[Bench, Keys, list[str]]:
        """The bench, what it would be without the user's edits, and notes on those."""
        bench = self._source.changed(measured)
        new, base = self._keys(bench), self._folder.note(_NAME)
        unedited = {key: value for key, value in new.items() if not key.startswith("calibration.")}
        if self._there is None:
            return bench, unedited, []
        there = self._keys(self._there)
        if not isinstance(base, dict):
            # An earlier release left no record of what it wrote. It measured only the optics.
            base = {key: value for key, value in there.items() if key.partition(".")[0] in _OPTICS}
        kept = {
            key: there.get(key)
            for key in sorted({*there, *base} - {*measured})
            if _edit_stands(key, base.get(key), there.get(key), new.get(key))
        }
        # An edit that comes back through the source, as when the file is its own source, is still an edit.
        for key in {*there, *base} - {*measured}:
            if there.get(key) == new.get(key):
                unedited[key] = base.get(key)
        if "calibration.mirror" in kept and _drives(self._there) != _drives(bench.changed(kept, self.path.parent)):
            del kept["calibration.mirror"]
        try:
            bench = bench.changed(kept, self.path.parent)
        except InputError as problem:
            raise InputError(
                f"the edits in {self.path} do not fit this bench ({problem}); choose another --out"
            ) from None
        return bench, unedited, self._notes(there, base, kept, self._keys(bench), measured)

    def _notes(self, there: Keys, base: Keys, kept: Keys, now: Keys, measured: Mapping[str, Any]) -> list[str]:
        def listed(keys: list[str]) -> str:
            return ", ".join(f"{key} = {there.get(key, 'nothing')}" for key in keys)

        differing = [key for key in there if key not in measured and there[key] != now.get(key)]
        lost = [key for key in differing if there[key] != base.get(key) or key.partition(".")[0] in _DEVICES]
        notes = [f"{self.path} keeps its own {listed([*kept])}."] * bool(kept)
        return notes + [f"{self.path} had {listed(lost)}, and now follows the bench that was given."] * bool(lost)

    def save(self, measured: Mapping[str, Any]) -> list[str]:
        """Write it with the `measured` keys. Returns notes on the user's edits."""
        bench, unedited, notes = self._merged(measured)
        text = text_at(self.path, bench)
        if self._there:
            with suppress(TOMLKitError):  # as with a Windows path that was pasted in
                text = _edited(read_text(self.path, _LIMIT_BYTES), self._keys(self._there), self._keys(bench))
        self._folder.write_text(_NAME, text, unedited)
        return notes


def _edit_stands(key: str, written: Any, edited: Any, given: Any) -> bool:
    """Where both the file and its source have changed, a limit is the tighter one, and a device's key is the file's."""
    if edited in (written, given):
        return False
    table, _, name = key.partition(".")
    if given == written:
        return True
    if table in _DEVICES and name in LIMIT_KEYS:
        return edited is not None and (given is None or edited < given)
    return table in _DEVICES


def _drives(bench: Bench) -> object:
    """What a mirror's calibration must match."""
    layout = bench.dm and bench.dm.model_dump(include={"count", "actuators", "layout"})
    return layout, bench.modes.count, str(bench.modes.basis), bench.modes.petals, bool(bench.tip_tilt)


def _edited(text: str, old: Keys, new: Keys) -> str:
    """Only what differs is touched, so that comments stay."""
    document: Any = tomlkit.parse(text)
    for key in [key for key in old | new if old.get(key) != new.get(key)]:
        name, _, inner = key.partition(".")
        table, name = (document.setdefault(name, {}), inner) if inner else (document, name)
        if key in new:
            table[name] = new[key]
        else:
            table.pop(name, None)
    before, after = ({key.partition(".")[0] for key in keys} for keys in (old, new))
    for name in before - after:
        document.pop(name, None)
    return tomlkit.dumps(document)
