"""Error, error bars and time of each effort on the outside simulated sets, beside centroids and the bound."""

from dataclasses import replace

import baselines
import numpy as np
from common import DATA, RESULTS, interleaved, publish
from scipy import linalg
from threadpoolctl import threadpool_limits

from lecao.report.drawing import COLOURS, figure, save, tidy
from lecao.wfs import Bench, Estimator, Frames, ModeSet
from lecao.wfs.bench.lenslet_layout import grid_shape
from lecao.wfs.model.lenslet_channels import EFFORTS, LensletModel
from lecao.wfs.model.modes import least_squares
from lecao.wfs.model.prior import WavefrontPrior
from lecao.wfs.model.ties import cell_points, sample_points
from lecao.wfs.paper.metrics import PointMetric
from lecao.wfs.paper.turbulence import phase_covariance
from lecao.wfs.survey.conditions import nominal_layout

SETS = ("focus", "defocus", "laser", "faint", "petals")
METHODS = {
    "fast": ("lec", "fast"),
    "realtime": ("lec", "realtime"),
    "converged": ("lec", "converged"),
    "centroid": ("centroid",),
}

_MARKERS = {"fast": "o", "realtime": "s", "converged": "D", "centroid": "o", "pyRTC": "x", "hcipy": "+"}


def variance(errors_m, truth):
    lit = truth["weight"] > 0
    phases = errors_m[:, lit] * 2 * np.pi / truth["wavelength_m"]
    phases -= np.average(phases, axis=1, weights=truth["weight"][lit])[:, None]
    return float(np.average(phases**2, axis=1, weights=truth["weight"][lit]).mean())


def scatter_over_sigma(bench, estimates, truth):
    """The RMS of the published coefficients' errors, over that of their reported sigmas."""
    lit, modes = truth["weight"] > 0, ModeSet(bench)
    fitting = least_squares(modes.at(cell_points(len(lit), 1)[lit][:, 0]), truth["weight"][lit] / truth["weight"].sum())
    errors = (
        np.array([(one.opd_m(len(lit)) - opd)[lit] for one, opd in zip(estimates, truth["opd_m"], strict=True)])
        @ fitting.T
    )
    if petals := bench.modes.petals:
        errors[:, -petals:] -= errors[:, -petals:].mean(axis=1, keepdims=True)  # what all petals share is piston
    return float(np.sqrt((errors**2).sum() / np.sum([one.sigma_m**2 for one in estimates])))


def bound(bench, photons, truth):
    """Van Trees: the mean Fisher information of 66 modes a lenslet, with the exact prior and no allowance for
    model error.

    Lenslets are taken not to interfere, and finer modes to be known, which can only lower the bound.
    """
    layout = nominal_layout(bench, None, grid_shape(bench))
    model = LensletModel(layout, replace(EFFORTS["converged"], degree=10, samples=14))
    basis, roughness, count = model.basis, layout.pitch_m / bench.prior.r0_m, len(layout)
    blocks = 0
    for draw in WavefrontPrior(model, roughness).draw_local(16, 0.8):
        imaged = model.channels.image(draw[None])
        data = imaged.images * photons / layout.sampling_px**2
        metric = PointMetric(data, bench.sh.read_noise_e**2, np.ones(count), np.ones_like(data))
        blocks = blocks + metric.blocks(imaged.images, model.channels.jacobian(imaged)).astype(float) / 16
    steps, which = np.unique(
        (layout.indices[None] - layout.indices[:, None]).reshape(-1, 2), axis=0, return_inverse=True
    )
    shared = [
        basis.projector @ phase_covariance(basis.points, basis.points + step, 3 * layout.across) @ basis.projector.T
        for step in steps
    ]
    prior = np.array(shared)[which.reshape(count, count)].transpose(0, 2, 1, 3).reshape(
        count * basis.count, -1
    ) * roughness ** (5 / 3)
    posterior = linalg.inv(linalg.inv(prior) + linalg.block_diag(*blocks))
    weight = truth["weight"].ravel() / truth["weight"].sum()
    cells = sample_points(model, cell_points(len(truth["weight"]), 3) * layout.across, truth["weight"] > 0).matrix(
        count
    )
    cells = cells[np.arange(count * basis.count).reshape(basis.count, count).T.ravel()]
    piston = cells @ weight
    return float((cells * weight @ cells.T).multiply(posterior).sum() - piston @ posterior @ piston)


def measure(name):
    folder = DATA / "simulated" / name
    bench, truth, frames = (
        Bench.load(folder / "bench.toml"),
        dict(np.load(folder / "truth.npz")),
        list(Frames(folder / "frames.fits.gz")),
    )
    pairs = list(zip(frames, Frames(folder / "camera.fits.gz") if bench.camera else [None] * len(frames), strict=True))
    baseline, rows, updates = float(truth["centroid_variance_rad2"]), {}, {}
    for label, arguments in METHODS.items():
        estimator = Estimator(bench, *arguments)
        estimates = [estimator.update(*pair) for pair in pairs]
        score = variance(np.array([one.opd_m(80) for one in estimates]) - truth["opd_m"], truth) / baseline
        rows[label] = {"score": score, "scatter/sigma": scatter_over_sigma(bench, estimates, truth)}
        updates[label] = lambda pair, estimator=estimator: estimator.update(*pair)
    for label, slopes in (("pyRTC", baselines.pyrtc_slopes), ("hcipy", baselines.hcipy_slopes)):
        rows[label] = (
            {"score": baselines.tuned_error(slopes, bench, frames, truth) / baseline} if name != "petals" else {}
        )
        updates[label] = lambda pair, update=baselines.with_product(slopes(10, 16), 10): update(pair[0])  # noqa: B008
    slow = {label: updates.pop(label) for label in ("converged", "hcipy")}
    times = interleaved(updates, pairs, 40) | interleaved(slow, pairs, 2)
    for label, elapsed in times.items():
        rows[label] |= {"µs": elapsed * 1e6, "× pyRTC": elapsed / times["pyRTC"]}
    if name in ("focus", "defocus", "faint"):
        rows["bound"] = {"score": bound(bench, 100 if name == "faint" else 1e4, truth) / baseline}
    return [{"set": name, "method": label, **row} for label, row in rows.items()]


def draw(rows):
    picture = figure(13, 3.6)
    for axes, name in zip(picture.subplots(1, 4, sharey=True), SETS, strict=False):
        own = {row["method"]: row for row in rows if row["set"] == name}
        efforts = [own[label] for label in ("fast", "realtime", "converged")]
        axes.loglog([row["µs"] for row in efforts], [row["score"] for row in efforts], color=COLOURS["lec"])
        for label, marker in _MARKERS.items():
            colour = COLOURS["lec" if own[label] in efforts else "centroid"]
            axes.plot(own[label]["µs"], own[label]["score"], marker, color=colour, label=label)
        if "bound" in own:
            axes.axhline(own["bound"]["score"], color=COLOURS["open"], linestyle="--", label="Cramér–Rao bound")
        axes.set(xlim=(8, 3e4), ylim=(0.05, 2.2))
        axes.set_yticks([0.1, 0.2, 0.5, 1, 2], ["0.1", "0.2", "0.5", "1", "2"])
        tidy(axes, "µs a frame", "error variance / tuned centroids'" if name == SETS[0] else "", name)
    picture.axes[-1].legend(frameon=False, loc="lower right")
    save(picture, RESULTS / "error-against-time.png")


if __name__ == "__main__":
    if not DATA.is_dir():
        raise SystemExit(f"the outside data are not in {DATA}; set LECAO_DATA")
    with threadpool_limits(1):
        results = [row for name in SETS for row in measure(name)]
    publish("accuracy", results)
    draw(results)
