"""Frames from a lab bench, a telescope and a microscope."""

import tempfile

import numpy as np
from common import DATA, RESULTS, ROOT, publish
from scipy import ndimage, optimize
from threadpoolctl import threadpool_limits

from lecao.hil.drawing import figure, save, show
from lecao.wfs import Bench, Estimator, Frames, Scheme
from lecao.wfs.calibration.sensor import calibrate
from lecao.wfs.restoration.patch import Patch
from lecao.wfs.restoration.series import read_series
from lecao.wfs.spot_search import cut_out

EXPECTED_NM = {
    ("lab-hex/bench.toml", "lab-hex/img.mat"): [-112, -38, 65, -6, 17, 22, -10, 6],
    ("mmt/f5.toml", "mmt/auto_wfs_0037_ave.fits"): [1533, -58, -277, 41, 85, 31, -58, 157],
    ("mmt/f9.toml", "mmt/TREX_p500_0000.fits"): [-4463, 173, 9, -26, 26, -135, 88, -22],
    ("mmt/mmirs.toml", "mmt/mmirs_wfs_0150.fits"): [-1718, 3, 7, -107, -250, 162, -38, -143],
}
SIDE = 25


def against_other_software():
    rows = []
    for (bench, frame), expected in EXPECTED_NM.items():
        estimate = Estimator(Bench.load(DATA / bench), effort="converged").update(Frames(DATA / frame).mean())
        misses = estimate.zernikes_m()[2:10] * 1e9 - expected
        rows.append(
            {
                "frame": frame,
                "Z4 off by, %": 100 * misses[0] / expected[0],
                "Z5–Z11 RMS, nm": float(np.sqrt(np.mean(misses[1:] ** 2))),
                "worst, nm": float(np.abs(misses[1:]).max()),
                "warning": estimate.warning,
            }
        )
    publish("real-frames", rows)


def shifted_to_fit(flat, centre, aberrated):
    """The reference's own spot, moved and scaled to fit the aberrated one best."""
    wide = cut_out(flat, centre[None], SIDE + 12)[0][0].astype(float)

    def model(shift):
        moved = ndimage.shift(wide, shift, order=3, mode="nearest")[6:-6, 6:-6]
        return moved * (moved * aberrated).sum() / (moved**2).sum()

    return model(optimize.least_squares(lambda shift: (model(shift) - aberrated).ravel(), [0.1, 0.1], diff_step=1e-3).x)


def lab_bench():
    bench = Bench.load(DATA / "lab-hex/bench.toml")
    result = calibrate(bench)
    with tempfile.TemporaryDirectory() as folder:
        result.sensor.save(f"{folder}/sensor.npz", result.findings.values)
        estimator = Estimator(bench.changed({"calibration.sensor": f"{folder}/sensor.npz"}), effort="converged")
    estimator.update(Frames(bench.sh.reference).mean())
    flat, flat_model = estimator.explain()
    estimate = estimator.update(Frames(DATA / "lab-hex/img.mat").mean())
    data, model = estimator.explain()
    centres = result.layout.axes_px[np.hypot(*result.layout.centres.T) < 5.4]
    before, before_model, after, after_model = (
        cut_out(np.nan_to_num(image), centres, SIDE)[0] for image in (flat, flat_model, data, model)
    )
    gains = after.sum(axis=(1, 2), keepdims=True) / before.sum(axis=(1, 2), keepdims=True)
    models = {
        "the reference, unchanged": before,
        "the reference's spots, shifted and scaled": np.array(
            [shifted_to_fit(flat, *pair) for pair in zip(centres, after, strict=True)]
        ),
        "the fit": after_model,
        "the reference's spots, plus the fit's change": after_model + gains * (before - before_model),
    }
    rows = [
        {
            "model": name,
            "data, RMS e⁻": float(np.sqrt(np.mean(after**2))),
            "model, RMS e⁻": float(np.sqrt(np.mean(images**2))),
            "residual, RMS e⁻": float(np.sqrt(np.mean((after - images) ** 2))),
            "change explained, %": 100 * float(1 - ((after - images) ** 2).sum() / ((after - before) ** 2).sum()),
        }
        for name, images in models.items()
    ]
    publish("lab-bench", rows)
    print(
        "misfit",
        estimate.misfit,
        "warning",
        repr(estimate.warning),
        "Z4–Z11, nm",
        (estimate.zernikes_m()[2:10] * 1e9).round(),
    )
    picture, some = figure(12, 5.6), slice(0, 96, 4)
    shown = {
        "data": after,
        "the fit": after_model,
        "data − fit": after - after_model,
        "data − reference": after - before,
    }
    shown |= {
        "data − shifted spots": after - list(models.values())[1],
        "data − (reference + the fit's change)": after - list(models.values())[3],
    }
    for axes, (title, images) in zip(picture.subplots(2, 3).flat, shown.items(), strict=True):
        tiles = np.block([list(row) for row in images[some].reshape(4, 6, SIDE, SIDE)])
        show(axes, tiles, title, *(("signed", 0.12 * after.max()) if "−" in title else ("light", after.max())))
    save(picture, RESULTS / "lab-bench.png")


def microscope():
    scheme, cube = (
        Scheme.load(ROOT / "examples/psf-stack.toml"),
        Frames(next((DATA / "psf-stack").glob("*.tif"))).stack(),
    )
    halves = [
        scheme.changed({"images": [scheme.images[0].model_dump(exclude_unset=True) | {"frames": frames}]})
        for frames in ("0::2", "1::2")
    ]
    patches = [Patch(half, read_series(half, [cube])) for half in halves]
    shapes = [patch.solve().coefficients_m[0, 2:35] * 2 * np.pi / 520e-9 for patch in patches]
    rows = [
        {
            "planes": name,
            "Z5–Z22, rad": float(np.linalg.norm(own[1:19])),
            "from the other half, rad": float(np.linalg.norm((own - other)[1:19])),
            "misfit with the other's wavefront / flat": patch.misfit_of_shape(other) / patch.misfit_of_shape(0 * other),
        }
        for name, patch, own, other in zip(("even", "odd"), patches, shapes, shapes[::-1], strict=True)
    ]
    publish("microscope", rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in (against_other_software, lab_bench, microscope):
            part()
