"""Recordings in the Adaptive Optics Telemetry standard."""

from collections import Counter
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ...wfs import InputError
from ...wfs.files.storage import FORMAT_VERSION, StrPath, atomic_path
from ..extras import require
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


def export_aot(recording: Recording, path: StrPath) -> None:
    """AOT's Shack–Hartmann measurements are slopes, which the fit does not have; the modes are the loop's
    coefficients.
    """
    aotpy, bench = require("aotpy", "aot"), recording.bench
    frames, modes, commands = (_regular(recording, kind) for kind in (Kind.FRAME, Kind.MODES, Kind.COMMAND))
    if not frames and not modes:
        raise InputError("the recording holds no frames and no modes")

    def series(name: str, messages: list[Message], unit: str) -> Any:
        if not messages:
            return None
        stamps = [(message.frame_time_ns or message.sent_time_ns) / 1e9 for message in messages]
        time = aotpy.Time(f"{name} time", timestamps=stamps, frame_numbers=[message.frame for message in messages])
        return aotpy.Image(
            name,
            np.array([one.data if one.valid or one.kind == Kind.FRAME else one.data * np.nan for one in messages]),
            unit=unit,
            time=time,
        )

    diameter = bench.pupil.diameter_m
    telescope = aotpy.MainTelescope(
        "pupil", enclosing_diameter=diameter, obstruction_diameter=diameter * bench.pupil.obscuration
    )
    source = aotpy.NaturalGuideStar("source")
    detector = aotpy.Detector(
        "detector",
        pixel_intensities=series("frames", frames, "adu"),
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
    actuators = commands[0].data.size if commands else bench.dm.actuators**2 if bench.dm else 0
    mirror = aotpy.DeformableMirror(
        "mirror", telescope=telescope, n_valid_actuators=actuators, stroke=bench.dm.stroke_m if bench.dm else None
    )
    coefficients = series("modes", modes, "m")
    loop = aotpy.ControlLoop(
        "loop",
        input_sensor=sensor,
        commanded_corrector=mirror,
        time=coefficients.time if coefficients else None,
        closed=any(message.state == LoopState.CLOSED for message in commands),
        commands=series("commands", commands, "m"),
        modal_coefficients=coefficients,
    )
    first, last = (datetime.fromtimestamp((frames or modes)[end].sent_time_ns / 1e9, UTC) for end in (0, -1))
    system = aotpy.AOSystem(
        ao_mode="SCAO",
        name="lecao",
        date_beginning=first,
        date_end=last,
        main_telescope=telescope,
        sources=[source],
        wavefront_sensors=[sensor],
        wavefront_correctors=[mirror],
        loops=[loop],
        metadata=[aotpy.Metadatum("LECAOFMT", FORMAT_VERSION)],
    )
    if not str(path).endswith(".fits"):
        raise InputError(f"cannot write {path}: an AOT file ends in .fits")
    with atomic_path(path) as temporary:
        system.write_to_file(str(temporary))
