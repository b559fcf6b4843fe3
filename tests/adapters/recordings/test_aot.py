import struct

import aotpy
import numpy as np
import pytest
from astropy.io import fits

import support
from lecao.adapters import Kind, LoopState, Message, Recording
from lecao.adapters.recordings.aot import export_aot
from lecao.adapters.zeromq.protocol import encode
from lecao.wfs.model.modes import ModeSet

BENCH = support.bench(4, {"dm": {"count": 19, "layout": "hexagonal"}, "tip_tilt": {}})
FIRST = 2**25 + 1
MODES_M = 1e-8 * (np.arange(ModeSet(BENCH).count) == 2)
COMMAND_M = 1e-8 * np.r_[np.arange(19) == 9, 0, 1]


def exported(folder, states, kinds=tuple(Kind)):
    """A loop at 250 Hz that loses its third frame, and whose controller idles before and after it."""
    idle = [Message(Kind.COMMAND, np.zeros(21), sequence=k, state=LoopState.FLAT, sent_time_ns=1) for k in range(20)]
    messages = list(idle)
    for number, state in zip(FIRST + np.array([0, 1, 3, 4, 5]), states, strict=True):
        taken_ns = 1_700_000_000 * 10**9 + 4_000_000 * int(number - FIRST)
        frame = Message(Kind.FRAME, np.zeros((4, 4), np.uint16), 9, int(number), taken_ns, sent_time_ns=taken_ns)
        messages += [frame, frame.reply(Kind.MODES, MODES_M), frame.reply(Kind.COMMAND, COMMAND_M * (number % 7))]
        messages[-1].state, messages[-1].sent_time_ns = state, taken_ns + 1000
    messages += idle
    bench = BENCH.model_dump_json(exclude_unset=True, exclude_none=True).encode()
    records = (struct.pack("<IQ", len(raw), 0) + raw for raw in (encode(one) for one in messages if one.kind in kinds))
    (folder / "run.lecao").write_bytes(b"LCAOTLM\n" + struct.pack("<II", 1, len(bench)) + bench + b"".join(records))
    export_aot(Recording(folder / "run.lecao"), folder / "run.fits")
    return aotpy.AOSystem.read_from_file(str(folder / "run.fits"))


@pytest.mark.parametrize(
    ("states", "closed"),
    [([LoopState.CLOSED] * 5, True), ([LoopState.CLOSED] + [LoopState.OPEN] * 4, False), ([LoopState.NONE] * 5, True)],
)
def test_the_state_numbers_rate_and_layout_are_the_true_ones(tmp_path, states, closed):
    loop, tilting = exported(tmp_path, states).loops
    assert loop.closed == closed and loop.framerate == pytest.approx(250)
    assert (np.array(loop.commands.time.frame_numbers) - FIRST).tolist() == [
        0,
        1,
        3,
        4,
        5,
    ] and loop.time == loop.commands.time
    assert loop.commands.data.shape == (5, 19) and tilting.commands.data.shape == (5, 2)
    places = loop.commanded_corrector.actuator_coordinates
    assert len(places) == 19 and max(place.x for place in places) == pytest.approx(6e-4)


@pytest.mark.filterwarnings("error")
def test_the_modal_coefficients_are_the_correctors_on_a_basis_that_comes_along(tmp_path):
    loop, tilting = exported(tmp_path, [LoopState.CLOSED] * 5).loops
    basis, scale = loop.modes.data, FIRST % 7 * 1e-8
    y, x = (np.indices(basis.shape[1:]) + 0.5) / basis.shape[1] - 0.5
    inside = np.hypot(x, y) < 0.48
    # A surface counts twice; the tip-tilt mirror's value is its height at the pupil's edge.
    made_m = np.tensordot(tilting.modal_coefficients.data[0], basis, 1)
    np.testing.assert_allclose(made_m[inside], 4 * scale * y[inside], atol=0.1 * scale)
    bump_m = np.tensordot(loop.modal_coefficients.data[0], basis, 1)
    assert np.hypot(x, y).ravel()[bump_m.argmax()] < 0.05 and np.ptp(bump_m) == pytest.approx(2 * scale, rel=0.25)
    corrected_m = loop.commands_to_modes.data @ loop.residual_commands.data[0]
    assert corrected_m[2] == pytest.approx(-1e-8, rel=0.2)


@pytest.mark.filterwarnings("ignore:.*LECAO_ESTIMATES")
def test_a_sensor_alone_keeps_its_estimates(tmp_path):
    (loop, _) = exported(tmp_path, [LoopState.NONE] * 5, kinds=(Kind.FRAME, Kind.MODES)).loops
    assert not loop.closed and loop.commands is None and len(loop.time.frame_numbers) == 5
    np.testing.assert_allclose(fits.getdata(tmp_path / "run.fits", "LECAO_ESTIMATES")["OPD"], [MODES_M] * 5, rtol=1e-6)
