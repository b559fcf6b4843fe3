"""Frames that lecao did not make."""

import numpy as np
import pytest

from lecao import offline
from lecao.wfs import Bench, Estimator, Frames, Scheme, restore
from lecao.wfs.restoration.patch import misfit_of_shape
from support import DATA, ROOT, lecao, lecao_json, needs_data

pytestmark = needs_data


@pytest.mark.parametrize(
    ("name", "effort", "limit"),
    [
        ("defocus", "fast", 0.70),
        *(
            (name, "realtime", limit)
            for name, limit in {"defocus": 0.45, "focus": 0.85, "laser": 0.5, "faint": 1.0}.items()
        ),
        *(
            (name, "converged", limit)
            for name, limit in {"defocus": 0.19, "focus": 0.48, "laser": 0.22, "faint": 0.95, "petals": 0.08}.items()
        ),
    ],
)
def test_scores_on_other_simulators(name, effort, limit):
    folder = DATA / "simulated" / name
    estimator, truth = Estimator(Bench.load(folder / "bench.toml"), effort=effort), np.load(folder / "truth.npz")
    streams = [Frames(path) for path in (folder / "frames.fits.gz", folder / "camera.fits.gz") if path.exists()]
    lit = truth["weight"] > 0
    error = (np.array([estimator.update(*images).opd_m(80) for images in zip(*streams, strict=True)]) - truth["opd_m"])[
        :, lit
    ]
    variance = (
        np.mean([np.cov(one, aweights=truth["weight"][lit], ddof=0) for one in error])
        * (2 * np.pi / truth["wavelength_m"]) ** 2
    )
    assert variance <= limit * truth["centroid_variance_rad2"]


def zernikes_nm(bench, frame):
    estimate = Estimator(Bench.load(DATA / bench), effort="converged").update(next(iter(Frames(DATA / frame))))
    return estimate, estimate.zernikes_m()[2:10] * 1e9


def test_the_lab_bench():
    found = lecao_json("estimate", DATA / "lab-hex/bench.toml", DATA / "lab-hex/img.mat")["frames"][0]["zernike_nm"]
    np.testing.assert_allclose(
        [found[str(noll)] for noll in range(4, 12)], [-112, -38, 65, -6, 17, 22, -10, 6], atol=15
    )


@pytest.mark.parametrize(
    ("bench", "frame", "expected"),
    [
        ("f5", "auto_wfs_0037_ave", [1533, -58, -277, 41, 85, 31, -58, 157]),
        ("f9", "TREX_p500_0000", [-4463, 173, 9, -26, 26, -135, 88, -22]),
        ("mmirs", "mmirs_wfs_0150", [-1718, 3, 7, -107, -250, 162, -38, -143]),
    ],
)
def test_the_telescope(bench, frame, expected):
    found = zernikes_nm(f"mmt/{bench}.toml", f"mmt/{frame}.fits")[1]
    assert found[0] == pytest.approx(expected[0], rel=0.05) and np.sqrt(np.mean((found - expected)[1:] ** 2)) < 60


def test_a_frame_with_overscan_and_a_pupil_far_off_centre():
    files = DATA / "mmt/binospec.toml", DATA / "mmt/wfs_ff_cal_img_2017.1113.111402.fits"
    found = np.array(list(lecao_json("estimate", *files)["frames"][0]["zernike_nm"].values())[2:10])
    misses = found - [1527, 375, 975, -315, 180, 58, 33, 136]
    assert abs(misses[0]) < 153 and np.sqrt(np.mean(misses[1:] ** 2)) < 100


def test_the_telescopes_bad_frames():
    assert "invalid:" in lecao("estimate", DATA / "mmt/mmirs.toml", DATA / "mmt/mmirs_blank.fits", status=1).stdout
    good = zernikes_nm("mmt/mmirs.toml", "mmt/mmirs_wfs_0150.fits")[0]
    for frame, warning in (("bogus", "washed out"), ("wfs_rename_0566", "dark")):
        estimate = zernikes_nm("mmt/mmirs.toml", f"mmt/mmirs_{frame}.fits")[0]
        assert warning in estimate.warning and (estimate.zernike_sigma_m() > 3 * good.zernike_sigma_m())[2:10].all()


def test_halves_of_the_microscope_stack_agree_and_predict_each_other():
    scheme, cube = (
        Scheme.load(ROOT / "examples/psf-stack.toml"),
        Frames(next((DATA / "psf-stack").glob("*.tif"))).stack(),
    )
    halves = [
        scheme.changed({"images": [scheme.images[0].model_dump(exclude_unset=True) | {"frames": frames}]})
        for frames in ("0::2", "1::2")
    ]
    shapes = [restore(half, [cube]).coefficients_m[0, 2:35] * 2 * np.pi / 520e-9 for half in halves]
    assert np.linalg.norm((shapes[0] - shapes[1])[1:19]) < 0.1 < np.linalg.norm(shapes[0][1:19]) / 3
    for half, shape in zip(halves, shapes[::-1], strict=True):
        assert misfit_of_shape(half, [cube], shape) < 0.5 * misfit_of_shape(half, [cube], 0 * shape)


def test_a_real_solar_pair():
    scheme = Scheme.load(DATA / "imax/pd.toml")
    cubes = [Frames(table.file).stack()[:, 100:228, 60:260] for table in scheme.images]
    restored = offline.restore(scheme, cubes, workers=0, quiet=True)
    image, raw = (one[16:-16, 16:-16] for one in (restored.objects[0], cubes[0][0]))
    assert 1.3 < image.std() / raw.std() < 1.85 and np.corrcoef(image.ravel(), raw.ravel())[0, 1] > 0.85
    assert restored.summary["verdict"]["patches_differ"] < 0.22
