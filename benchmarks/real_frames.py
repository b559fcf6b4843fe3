"""Frames from a lab bench, a telescope and a microscope."""

import numpy as np
from common import DATA, RESULTS, ROOT, publish
from threadpoolctl import threadpool_limits

from lecao import offline
from lecao.offline.sources import agreeing
from lecao.report.drawing import figure, save, show
from lecao.wfs import Bench, Estimator, Frames, Scheme, restore
from lecao.wfs.restoration.patch import misfit_of_shape

EXPECTED_NM = {
    ("lab-hex/bench.toml", "lab-hex/img.mat"): [-112, -38, 65, -6, 17, 22, -10, 6],
    ("mmt/f5.toml", "mmt/auto_wfs_0037_ave.fits"): [1533, -58, -277, 41, 85, 31, -58, 157],
    ("mmt/f9.toml", "mmt/TREX_p500_0000.fits"): [-4463, 173, 9, -26, 26, -135, 88, -22],
    ("mmt/mmirs.toml", "mmt/mmirs_wfs_0150.fits"): [-1718, 3, 7, -107, -250, 162, -38, -143],
    ("mmt/binospec.toml", "mmt/wfs_ff_cal_img_2017.1113.111402.fits"): [1527, 375, 975, -315, 180, 58, 33, 136],
}
WITHOUT_REFERENCE = {
    "sensors/eye.bmp": {"wavelength_m": 780e-9, "pitch_m": 482e-6, "focal_length_m": 10e-3, "pixel_m": 8.833e-6},
    "sensors/dense.png": {"wavelength_m": 632.8e-9, "pitch_m": 150e-6, "focal_length_m": 5.2e-3, "pixel_m": 5.86e-6},
}
"""These frames come without optical data, so the values are only plausible."""


def against_other_software():
    rows = []
    for (bench, frame), expected in EXPECTED_NM.items():
        described = agreeing(Bench.load(DATA / bench), str(DATA / frame))
        estimate = Estimator(described, effort="converged").update(Frames(DATA / frame).mean())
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


def checks():
    benches = [(frame, Bench.load(DATA / bench)) for bench, frame in EXPECTED_NM]
    calibration = offline.calibrate(benches[0][1])
    print(*calibration.summary["notes"], sep="\n")
    benches.insert(1, (benches[0][0], calibration.bench))
    for frame, sheet in WITHOUT_REFERENCE.items():
        benches.append((frame, offline.init_bench(DATA / frame, **sheet, flat=False).bench))
    rows = []
    for index, (frame, bench) in enumerate(benches):
        checked = offline.check(bench, DATA / frame, count=1)
        checked.save(RESULTS / f"check-{index}.png")
        found = checked.summary
        rows.append(
            {"frame": frame, "calibrated": bool(bench.calibration.sensor)}
            | found["explained"]
            | {key: found[key] for key in ("trust", "ratio", "ratio_error", "verdict")}
            | {"misses / sigma": found["error_bars"]["hidden_misses_over_sigma"], **found["self_test"]}
        )
    publish("real-checks", rows)


def microscope():
    scheme, cube = (
        Scheme.load(ROOT / "examples/psf-stack.toml"),
        Frames(next((DATA / "psf-stack").glob("*.tif"))).stack(),
    )
    halves = [
        scheme.changed({"images": [scheme.images[0].model_dump(exclude_unset=True) | {"frames": frames}]})
        for frames in ("0::2", "1::2")
    ]
    shapes = [restore(half, [cube]).coefficients_m[0, 2:35] * 2 * np.pi / 520e-9 for half in halves]
    rows = [
        {
            "planes": name,
            "Z5–Z22, rad": float(np.linalg.norm(own[1:19])),
            "from the other half, rad": float(np.linalg.norm((own - other)[1:19])),
            "misfit with the other's wavefront / flat": misfit_of_shape(half, [cube], other)
            / misfit_of_shape(half, [cube], 0 * other),
        }
        for name, half, own, other in zip(("even", "odd"), halves, shapes, shapes[::-1], strict=True)
    ]
    publish("microscope", rows)


def sun():
    restored = offline.restore(DATA / "imax/pd.toml")
    raw, image = Frames(DATA / "imax/focus.fits").mean(), restored.objects[0]
    inner = [one[40:-40, 40:-40] for one in (raw, image)]
    contrasts = [float(one.std() / one.mean()) for one in inner]
    correlation = float(np.corrcoef(*map(np.ravel, inner))[0, 1])
    publish(
        "sun",
        [
            {
                "raw contrast": contrasts[0],
                "restored": contrasts[1],
                "correlation": correlation,
                **restored.summary["verdict"],
            }
        ],
    )
    print(*restored.warnings, sep="\n")
    picture = figure(9, 4.9)
    for axes, own, name, contrast in zip(
        picture.subplots(1, 2), (raw, image), ("in focus", "restored"), contrasts, strict=True
    ):
        show(axes, own, f"{name}: contrast {contrast:.1%}", "grey")
        axes.images[0].set_clim(0.6, 1.4)
    save(picture, RESULTS / "sun.png")


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in (against_other_software, checks, microscope, sun):
            part()
