"""Recordings in the Adaptive Optics Telemetry standard."""

from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any

import numpy as np

from ...wfs import Bench, InputError
from ...wfs.arrays import Floats
from ...wfs.bench.mirror import TILT_AXES
from ...wfs.extras import require
from ...wfs.files.storage import FORMAT_VERSION, StrPath, atomic_path
from ...wfs.model.mirror_matrices import influences_of
from ..zeromq.protocol import Kind, LoopState, Message
from .telemetry import Recording

_LIMIT_BYTES = 2 << 30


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


def _frame_numbers(messages: list[Message], frames: list[Message]) -> list[int]:
    """A command that answers no frame, as in a ramp, has the number of the last one before it."""
    latest = np.searchsorted([frame.sent_time_ns for frame in frames], [one.sent_time_ns for one in messages]) - 1
    return [
        one.frame if one.kind != Kind.COMMAND or one.stream or one.frame else frames[max(at, 0)].frame
        for one, at in zip(messages, latest, strict=True)
    ]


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


def export_aot(recording: Recording, path: StrPath) -> None:
    """AOT's Shack–Hartmann measurements are slopes, which the fit does not have; the modes are the loop's
    coefficients.
    """
    if not str(path).endswith(".fits"):
        raise InputError(f"cannot write {path}: an AOT file ends in .fits")
    aotpy, bench = require("aotpy", "aot"), recording.bench
    frames, modes, commands = (_regular(recording, kind) for kind in (Kind.FRAME, Kind.MODES, Kind.COMMAND))
    if not frames and not modes:
        raise InputError("the recording holds no frames and no modes")

    def series(name: str, messages: list[Message], unit: str) -> Any:
        if not messages:
            return None
        stamps = [(message.frame_time_ns or message.sent_time_ns) / 1e9 for message in messages]
        time = aotpy.Time(f"{name} time", timestamps=stamps, frame_numbers=_frame_numbers(messages, frames or modes))
        return aotpy.Image(
            name,
            np.array([one.data if one.valid or one.kind == Kind.FRAME else one.data * np.nan for one in messages]),
            unit=unit,
            time=time,
        )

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
    parts = [(mirror, "commands", slice(actuators), series("modes", modes, "m"))]
    if tilting:
        parts.append(
            (aotpy.TipTiltMirror("tip-tilt", telescope=telescope), "tip-tilt commands", slice(actuators, None), None)
        )
    loops = [
        aotpy.ControlLoop(
            "loop" if corrector is mirror else "tip-tilt loop",
            input_sensor=sensor,
            commanded_corrector=corrector,
            time=coefficients.time if coefficients else None,
            closed=_closed(commands),
            framerate=rate_hz,
            delay=next((one.delay_frames for one in reversed(commands) if one.delay_frames >= 1), None),
            commands=series(name, [replace(one, data=one.data[values]) for one in commands], "m"),
            modal_coefficients=coefficients,
        )
        for corrector, name, values, coefficients in parts
    ]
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
