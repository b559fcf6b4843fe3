"""A Shack-Hartmann's raw frames, described by its bench file."""

import numpy as np
import pytest

import support
from lecao.sim.telescope import Telescope
from lecao.wfs import Estimator, InputError, Scheme, restore


def errors(maps, exposures, sim):
    """Variances without tilt, in rad²."""
    size = maps[0].shape[-1]
    lit = Telescope(sim.telescope.pupil, size).transmission > 0.99
    misses = [(own - sim.telescope.cell_means(one.opd_m, size))[lit] for own, one in zip(maps, exposures, strict=True)]
    planes = np.column_stack([np.ones(lit.sum()), *np.nonzero(lit)])
    return np.linalg.lstsq(planes, np.transpose(misses) * 2 * np.pi / 600e-9)[1].mean() / lit.sum()


def scheme_of(bench, folder, keys=None, **tables):
    bench.save(folder / "bench.toml")
    return Scheme.from_dict(
        {"images": [{"file": "frames.fits", "bench": "bench.toml", **(keys or {})}], **tables}, folder
    )


@pytest.mark.parametrize(
    ("lenslets", "changes", "tables"),
    [
        (6, {}, {}),
        (6, {"sh.rotation_deg": 2.0, "sh.pixel_m": 12.3e-6}, {"modes": {"basis": "kl"}}),
        (16, {"pupil.obscuration": 0.3}, {}),
    ],
)
def test_it_does_better_than_centroids(lenslets, changes, tables, tmp_path):
    bench = support.bench(lenslets, support.SCENE_SENSOR | changes)
    sim = support.simulator(bench, support.GRANULATION)
    exposures = [sim.step() for _ in range(2)]
    restoration = restore(scheme_of(bench, tmp_path, **tables), [[one.frame for one in exposures]])
    estimator = Estimator(bench, method="centroid")
    centroids = errors([estimator.update(one.frame).opd_m(64) for one in exposures], exposures, sim)
    assert errors(restoration.opd_m, exposures, sim) < 0.6 * centroids and restoration.warnings == []
    assert restoration.images.tolist() == [[0, 0, 0], [0, 1, 0]] and restoration.objects[0].shape == (24, 24)


def test_mistakes_with_a_bench(tmp_path):
    bench = support.bench(4, support.SCENE_SENSOR | {"sh.frame_px": [96, 96]})
    frames = np.random.default_rng(0).poisson(100, (1, 96, 96))
    with pytest.raises(InputError, match="the bench's frames have"):
        restore(scheme_of(bench, tmp_path), [frames[:, 2:]])
    with pytest.raises(InputError, match="no sub-images of 40 pixels"):
        restore(scheme_of(bench, tmp_path, {"size_px": 40}), [frames])
    with pytest.raises(InputError, match=r"leave out \[pupil\]"):
        scheme_of(bench, tmp_path, pupil={"obscuration": 0.2})
