"""Layouts, the device's units, and the limits on both."""

import numpy as np
import pytest
from scipy import spatial

import support
from lecao.wfs import InputError
from lecao.wfs.bench.limits import Limits
from lecao.wfs.bench.mirror import known_layout
from lecao.wfs.model.mirror_matrices import MirrorModel


def bench(**dm):
    return support.bench(4, {"dm": dm})


@pytest.mark.parametrize(
    ("count", "rows"),
    [
        (37, [3, 5, 7, 7, 7, 5, 3]),
        (52, [4, 6, 8, 8, 8, 8, 6, 4]),
        (69, [5, 7, 9, 9, 9, 9, 9, 7, 5]),
        (97, [5, 7, 9, 11, 11, 11, 11, 11, 9, 7, 5]),
        (140, [10, *[12] * 10, 10]),
    ],
)
def test_cornerless_layouts_are_the_makers(count, rows):
    positions = known_layout(bench(count=count, layout="cornerless")).positions
    assert np.unique(positions[:, 1], return_counts=True)[1].tolist() == rows and positions.max() == pytest.approx(0.5)
    assert (np.diff(positions @ [1, 100]) > 0).all()


def test_files_give_the_same_layout_as_its_name(tmp_path):
    named, order = known_layout(bench(count=37, layout="cornerless")), np.random.default_rng(0).permutation(37)
    cells, grid = np.round(6 * named.positions + 3).astype(int), np.zeros((7, 7))
    grid[cells[order, 1], cells[order, 0]] = np.arange(1, 38)
    np.savetxt(tmp_path / "numbers.csv", grid, "%d", ",")
    np.save(tmp_path / "ones.npy", grid > 0)
    np.savetxt(tmp_path / "mm.txt", np.column_stack([order + 1, 1.5 * cells[order] + 20]), "%g", header="n x y")
    for dm, expected in (({"mask": "numbers.csv"}, order), ({"mask": "ones.npy"}, ...), ({"positions": "mm.txt"}, ...)):
        found = known_layout(bench(**{key: tmp_path / name for key, name in dm.items()}))
        np.testing.assert_allclose(found.positions, named.positions[expected], atol=1e-12)
    with pytest.raises(InputError, match="gives 37 actuators"):
        known_layout(bench(mask=tmp_path / "ones.npy", count=36))


def test_measured_influence_functions_give_the_mirror_that_they_were_taken_from(tmp_path):
    hexagonal = bench(count=19, layout="hexagonal", incidence_deg=25)
    sim = support.simulator(hexagonal, {"atmosphere.enabled": False, "mirror.delay_frames": 1})
    np.save(tmp_path / "pokes.npy", [sim.step(1e-7 * poke).opd_m / 2e-7 for poke in np.eye(19)])
    described, measured = (
        MirrorModel.of(one).interaction for one in (hexagonal, bench(influences=tmp_path / "pokes.npy"))
    )
    assert np.linalg.norm(measured - described) < 0.01 * np.linalg.norm(described)


def test_actuators_outside_the_pupil_follow_their_neighbours():
    described = bench(count=97, layout="cornerless", pitch_m=2e-4)
    x, y = known_layout(described).positions.T
    tilt, outside = MirrorModel.of(described).control[:, 0], (x > 0.8) & (y == 0)
    assert 0.6 < tilt[outside].item() / tilt[np.isclose(x, 0.5) & (y == 0)].item() < 1.5


@pytest.mark.parametrize(
    ("dm", "message"),
    [
        ({}, "give count"),
        ({"actuators": 7, "count": 50}, "no count of 50"),
        ({"count": 38, "layout": "hexagonal"}, "though 37 does"),
        ({"count": 50, "layout": "cornerless"}, "though 49 and 52 do"),
        ({"actuators": 7, "layout": "rings"}, "only one of"),
        ({"actuators": 7, "stroke_m": 2e-6, "full_scale_m": 1e-6}, "more than full_scale_m"),
        ({"actuators": 7, "flat": "flat.txt"}, "device_range"),
    ],
)
def test_a_mirror_that_cannot_be_is_refused(dm, message):
    with pytest.raises(InputError, match=message):
        Limits(bench(**dm))


def test_a_quadratic_device_is_driven_by_the_root_and_a_lower_stroke_drives_it_less():
    volts = Limits(
        bench(actuators=3, stroke_m=1e-6, full_scale_m=2e-6, law="quadratic", device_range=(0, 200))
    ).dm.units
    assert volts.values(np.array([-2e-6, -1e-6, 0, 2e-6])) == pytest.approx([0, 100, 200 / 2**0.5, 200])
    assert Limits(bench(actuators=3, stroke_m=1e-6)).dm.units.shares(np.array([5e-7])) == pytest.approx([0.5])


@pytest.mark.parametrize("layout", ["hexagonal", "rings", None])
def test_every_limit_holds_for_the_flat_plus_any_command(layout, tmp_path):
    random, limits_m = (
        np.random.default_rng(0),
        {"stroke_m": 1e-6, "slew_m": 1e-7, "neighbour_m": 3e-7, "total_m": 2e-5},
    )
    np.savetxt(tmp_path / "flat.txt", flat := random.uniform(0.54, 0.58, 37))
    described = bench(
        count=37, layout=layout, full_scale_m=2e-6, flat=tmp_path / "flat.txt", device_range=(0, 1), **limits_m
    )
    limits, command, reached = Limits(described), np.zeros(37), np.zeros(4)
    near = spatial.distance.pdist(known_layout(described).positions) < 0.2 if layout else ...
    for push in np.repeat(2e-6 * (random.normal(size=(20, 1)) + random.normal(size=(20, 37))), 15, axis=0):
        previous, command = command, limits.apply(push, command)
        shape = command.astype(np.float32) + 4e-6 * (flat - 0.5)
        steps = spatial.distance.pdist(shape[:, None])[near]
        used = [abs(shape).max(), abs(command - previous).max(), steps.max(), abs(shape).sum()]
        reached = np.maximum(reached, np.divide(used, list(limits_m.values())))
    assert (reached <= 1).all() and (reached[1:] > 0.99).all() and not limits.bounded(np.zeros(37)).any()
    with pytest.raises(InputError, match="breaks the limit on stroke"):
        Limits(described.changed({"dm.stroke_m": 2e-7}))


@pytest.mark.parametrize(
    ("title", "row"),
    [
        ("x,y,text", "{x},{y},A{n}"),
        ("", "{x};{y};ring {n};ok"),
        ("n,x,y,name", '{n},{x},{y},"next to {n}, left"'),
        ("name x y note", "A{n} {x} {y} fine"),
    ],
)
def test_positions_may_have_words_beside_them(tmp_path, title, row):
    named = known_layout(bench(count=37, layout="cornerless")).positions
    rows = [row.format(n=n, x=x, y=y) for n, (x, y) in enumerate(named, 1)]
    (tmp_path / "a.csv").write_text("\n".join([title, *rows]))
    np.testing.assert_allclose(known_layout(bench(positions=tmp_path / "a.csv")).positions, named, atol=1e-12)


def test_a_word_in_place_of_a_position_is_refused(tmp_path):
    rows = [f"{k % 4},{k // 4},A{k}" for k in range(16)]
    rows[8] = "0,lost,A8"
    (tmp_path / "a.csv").write_text("\n".join(rows))
    with pytest.raises(InputError, match="line 9"):
        known_layout(bench(positions=tmp_path / "a.csv"))
