"""Recordings in the Adaptive Optics Telemetry standard."""

from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ...wfs import Bench, InputError
from ...wfs.arrays import Floats
from ...wfs.bench.mirror import TILT_AXES
from ...wfs.bench.pupil import transmission
from ...wfs.coordinates import midpoints, square_points
from ...wfs.extras import require
from ...wfs.files.storage import FORMAT_VERSION, StrPath, atomic_path
from ...wfs.model.mirror_matrices import MirrorModel, influences_of
from ...wfs.model.modes import ModeSet
from ..zeromq.protocol import Kind, LoopState, Message
from .telemetry import Recording

_LIMIT_BYTES = 2 << 30
_MOST_MODE_PX = 128


def _regular(recording: Recording, kind: Kind) -> list[Message]:
    """The messages that have the usual shape, since AOT's arrays cannot be ragged."""
    messages, size = [], 0
    for message in recording.messages(kind):
        messages.append(message)
        if (size := size + message.data.nbytes) > _LIMIT_BYTES:
            raise InputError(
                f"the recording has more than {_LIMIT_BYTES >> 30} GiB of one kind, the limit for an export"
            )
    usual = Counter(message.data.shape for message in messages).most_common(1)
    return [message for message in messages if message.data.shape == usual[0][0]]


def _answers(commands: list[Message]) -> list[Message]:
    """The last command for each frame. An idle controller's answer none; unless all are so, they are left out."""
    answers = {(one.stream, one.frame): one for one in commands if one.stream or one.frame or one.frame_time_ns}
    return list(answers.values()) or commands


def _rate_hz(frames: list[Message]) -> float | None:
    """Frames that were lost still count."""
    steps = [
        (new.frame - old.frame, (new.frame_time_ns or new.sent_time_ns) - (old.frame_time_ns or old.sent_time_ns))
        for old, new in pairwise(frames)
        if new.stream == old.stream and new.frame > old.frame
    ]
    count, nanoseconds = np.sum(steps, axis=0) if steps else (0, 0)
    return float(1e9 * count / nanoseconds) if nanoseconds > 0 else None


def _closed(commands: list[Message]) -> bool:
    """For most of the recording. A controller that names no state is taken to be correcting if the mirror moves."""
    moved = [False] + [not np.array_equal(old.data, new.data) for old, new in pairwise(commands)]
    closed = sum(
        one.state == LoopState.CLOSED or (one.state == LoopState.NONE and moving)
        for one, moving in zip(commands, moved, strict=False)
    )
    return 2 * closed > len(commands)


def _actuator_places_m(bench: Bench) -> Floats:
    """[actuator, 2]; none if the layout is not known, or its files are not on this machine."""
    try:
        influences = influences_of(bench)
    except InputError:
        return np.zeros((0, 2))
    unseen = (influences.gains == 0) & (not len(influences.images)) & (not bench.dm or not bench.dm.has_layout)
    return np.where(unseen[:, None], np.nan, influences.positions * bench.pupil.diameter_m)


def _mirror_model(bench: Bench, values: int) -> MirrorModel | None:
    """None if the mirror's layout is not known, or its files are not on this machine."""
    try:
        model = MirrorModel.of(bench)
    except InputError:
        return None
    return model if len(model.control) == values else None


def _mode_images(bench: Bench) -> Floats:
    """[mode, y, x] over the square around the pupil, and zero outside it."""
    modes = ModeSet(bench)
    size = min(modes.grid_size, _MOST_MODE_PX)
    images = modes.at(square_points(midpoints(size))).reshape(-1, size, size)
    return (images * (transmission(bench.pupil, size) > 0)).astype(np.float32)


def _modal_fields(aotpy: Any, name: str, model: MirrorModel, values: slice, commands: Any, residuals_m: Floats) -> Any:
    """Those of a loop that drives some `values` of a command."""
    interaction, control = model.interaction[:, values], model.control[values]
    return {
        "modal_coefficients": aotpy.Image(f"{name} in modes", commands.data @ interaction.T, "m", commands.time),
        "residual_commands": aotpy.Image(f"residual {name}", -residuals_m @ control.T, "m", commands.time),
        "commands_to_modes": aotpy.Image(f"{name} to modes", interaction),
        "modes_to_commands": aotpy.Image(f"modes to {name}", control),
    }


def _append_estimates(path: Path, modes: list[Message]) -> None:
    """Without a mirror's commands to express them in, AOT has no place for them; they are a table beside its own."""
    from astropy.io import fits

    columns = [
        fits.Column("FRAME", "K", array=[one.frame for one in modes]),
        fits.Column("TIME", "D", "s", array=[(one.frame_time_ns or one.sent_time_ns) / 1e9 for one in modes]),
        fits.Column(
            "OPD", f"{modes[0].data.size}E", "m", array=[one.data * (1 if one.valid else np.nan) for one in modes]
        ),
    ]
    with fits.open(path, mode="append") as units:
        units.append(fits.BinTableHDU.from_columns(columns, name="LECAO_ESTIMATES"))


def export_aot(recording: Recording, path: StrPath) -> None:
    """A loop has one row for each frame that got a command. The fit has no slopes, so neither has the sensor."""
    if not str(path).endswith(".fits"):
        raise InputError(f"cannot write {path}: an AOT file ends in .fits")
    aotpy, bench = require("aotpy", "aot"), recording.bench
    frames, modes, commands = (_regular(recording, kind) for kind in (Kind.FRAME, Kind.MODES, Kind.COMMAND))
    if not frames and not modes:
        raise InputError("the recording holds no frames and no modes")
    commands = _answers(commands)

    def times(name: str, messages: list[Message]) -> Any:
        stamps = [(message.frame_time_ns or message.sent_time_ns) / 1e9 for message in messages]
        return aotpy.Time(f"{name} time", timestamps=stamps, frame_numbers=[message.frame for message in messages])

    def series(name: str, messages: list[Message], unit: str, time: Any = None) -> Any:
        rows = [one.data if one.valid or one.kind == Kind.FRAME else one.data * np.nan for one in messages]
        return aotpy.Image(name, np.array(rows), unit, time or times(name, messages)) if messages else None

    rate_hz = _rate_hz(frames or modes)
    diameter = bench.pupil.diameter_m
    telescope = aotpy.MainTelescope(
        "pupil", enclosing_diameter=diameter, obstruction_diameter=diameter * bench.pupil.obscuration
    )
    source = aotpy.NaturalGuideStar("source")
    detector = aotpy.Detector(
        "detector",
        pixel_intensities=series("frames", frames, "adu"),
        frame_rate=rate_hz,
        readout_noise=bench.sh.read_noise_e,
        gain=bench.sh.gain_e_per_adu,
    )
    lenslets = round(np.pi / 4 * bench.lenslets_across**2 * (1 - bench.pupil.obscuration**2))
    sensor = aotpy.ShackHartmann(
        "sensor",
        source=source,
        n_valid_subapertures=lenslets,
        wavelength=bench.sh.wavelength_m,
        detector=detector,
        centroiding_algorithm="lecao",
    )
    places, tilting = _actuator_places_m(bench), TILT_AXES * bool(bench.tip_tilt)
    actuators = commands[0].data.size - tilting if commands else len(places)
    mirror = aotpy.DeformableMirror(
        "mirror",
        telescope=telescope,
        n_valid_actuators=actuators,
        actuator_coordinates=[aotpy.Coordinates(*place) for place in places.tolist()] * (len(places) == actuators),
        stroke=bench.dm.stroke_m if bench.dm else None,
    )
    parts = [("loop", mirror, "commands", slice(actuators))]
    if tilting:
        tip_tilt = aotpy.TipTiltMirror("tip-tilt", telescope=telescope)
        parts.append(("tip-tilt loop", tip_tilt, "tip-tilt commands", slice(actuators, None)))
    model = _mirror_model(bench, actuators + tilting) if commands else None
    basis, time, loops = aotpy.Image("modes", _mode_images(bench)), times("loop", commands or modes or frames), []
    estimates = {(one.stream, one.frame): one.data for one in modes if one.valid and one.data.size == len(basis.data)}
    unknown = np.full(len(basis.data), np.nan)
    residuals_m = np.array([estimates.get((one.stream, one.frame), unknown) for one in commands])
    for title, corrector, name, values in parts:
        own = series(name, [replace(one, data=one.data[values]) for one in commands], "m", time)
        loop = aotpy.ControlLoop(
            title,
            input_sensor=sensor,
            commanded_corrector=corrector,
            time=time,
            closed=_closed(commands),
            framerate=rate_hz,
            delay=next((one.delay_frames for one in reversed(commands) if one.delay_frames >= 1), None),
            commands=own,
            modes=basis,
            **(_modal_fields(aotpy, name, model, values, own, residuals_m) if model else {}),
        )
        loops.append(loop)
    first, last = (datetime.fromtimestamp((frames or modes)[end].sent_time_ns / 1e9, UTC) for end in (0, -1))
    system = aotpy.AOSystem(
        ao_mode="SCAO",
        name="lecao",
        date_beginning=first,
        date_end=last,
        main_telescope=telescope,
        sources=[source],
        wavefront_sensors=[sensor],
        wavefront_correctors=[loop.commanded_corrector for loop in loops],
        loops=loops,
        metadata=[aotpy.Metadatum("LECAOFMT", FORMAT_VERSION)],
    )
    with atomic_path(path) as temporary:
        system.write_to_file(str(temporary))
        if modes and not model:
            _append_estimates(temporary, modes)
