"""Restoration beside torchmfbd and solvephase, on the same data and cores. Needs the extra bench-peers.

Each peer gets registered images and the true defocus, and is tuned on the answers: the setting with the least
error on the first seed wins, or a faster one within 3% of it. lecao climbs a ladder of settings until it matches.
"""

import contextlib
import io
import itertools
import logging
import tempfile

import numpy as np
import solvephase
import torch
import torchmfbd
from common import publish, seconds
from scipy import ndimage

from lecao.offline.restoration.demos import Conditions, compare, rms, simulate
from lecao.wfs import restore
from lecao.wfs.coordinates import midpoints, square_points

SEEDS = (0, 1, 2)
WAVELENGTH_M = 600e-9


def error_of(trial, phases, ambiguous):
    """Of phases [time, 64, 64], in whichever orientation suits them best."""
    weight = trial.weight.ravel()
    planes = np.column_stack([np.ones(weight.size), square_points(midpoints(64))]) * np.sqrt(weight)[:, None]
    flatten = np.linalg.qr(planes)[0]
    truth = np.array([opd for key, opd in trial.truth_m.items() if key[2] == 0]) * 2 * np.pi / WAVELENGTH_M
    variances = []
    for candidate in (phases, -phases[:, ::-1, ::-1], -phases, phases[:, ::-1, ::-1]):
        difference = (candidate - truth).reshape(len(truth), -1) * np.sqrt(weight)
        variances.append(((difference - difference @ flatten @ flatten.T) ** 2).sum(axis=1) / weight.sum())
    pairs = np.array(variances).reshape(2, 2, -1)
    return float(np.sqrt((pairs.min(axis=1).mean(axis=1) if ambiguous else pairs.mean(axis=2)).min()))


def registered(cubes):
    """Whole-pixel shifts to the first image, with unit mean."""
    anchor = np.fft.fft2(ndimage.gaussian_filter(cubes[0][0], 3))

    def align(image):
        peak = np.unravel_index(np.fft.ifft2(anchor * np.fft.fft2(image).conj()).real.argmax(), image.shape)
        return ndimage.shift(image, (np.array(peak) + 64) % 128 - 64, order=0, mode="reflect") / image.mean()

    return [np.array([align(image) for image in cube], np.float32) for cube in cubes]


def run_torchmfbd(trial, modes, iterations, rate, sigma):
    config = {
        "telescope": {"diameter": 100.0},
        "images": {"n_pixel": 128, "pix_size": 206265 * WAVELENGTH_M / 2, "apodization_border": 16},
        "object1": {"wavelength": 6000.0, "cutoff": [0.7, 0.9], "image_filter": "tophat"},
        "optimization": {"gpu": -1, "transform": "none", "lr_obj": 0.02, "lr_modes": rate},
        "regularization": {},
        "psf": {"model": "kl", "nmax_modes": modes},
        "initialization": {"object": "contrast", "modes_std": 0.0 if len(trial.cubes) > 1 else 0.02},
        "annealing": {"type": "linear", "start_pct": 0.0, "end_pct": 0.6},
    }
    torch.manual_seed(0)
    solver = torchmfbd.Deconvolution(config)
    for number, (cube, table) in enumerate(zip(registered(trial.cubes), trial.scheme.images, strict=True)):
        defocus = 2 * np.pi * table.defocus_m / WAVELENGTH_M
        solver.add_frames(torch.tensor(cube[None]), torch.full((1, len(cube)), sigma), 0, number, defocus)
    with contextlib.redirect_stderr(io.StringIO()):
        solver.deconvolve(n_iterations=iterations)
    phases = torch.einsum("tm,myx->tyx", solver.modes[0], solver.basis[0][: solver.modes.shape[-1]]).detach().numpy()
    # Its modes are blank outside a hard pupil edge, which is no error of the fit.
    nearest = ndimage.distance_transform_edt(solver.pupil[0].numpy() == 0, return_distances=False, return_indices=True)
    return solver.total_time_convergence, phases[:, *nearest][:, 32:96, 32:96]


def run_solvephase(trial, modes, iterations, regularization, flanks):
    pupil = solvephase.Pupil.circular(64)
    diversity = solvephase.zernike_diversity(pupil, 4, [0.0, 1.1 * trial.scheme.images[1].defocus_m])
    model = solvephase.FocalPlaneModel(pupil, WAVELENGTH_M, 128, sampling=2.0, diversity=diversity)
    basis, images = solvephase.Basis.zernike(pupil, modes - 2, start=4), np.concatenate(registered(trial.cubes))
    options = {"regularization": regularization, "window_alpha": flanks, "max_iter": iterations, "fit_tilt": True}
    elapsed, result = seconds(
        lambda: solvephase.phase_diversity(model, images, basis=basis, coarse_to_fine=(7, 18), **options)
    )
    nearest = ndimage.distance_transform_edt(~np.asarray(pupil.mask), return_distances=False, return_indices=True)
    return elapsed, np.asarray(result.opd)[None, *nearest] * 2 * np.pi / WAVELENGTH_M


def run_lecao(trial, changes):
    images = [table.model_dump(exclude_unset=True) for table in trial.scheme.images]
    for table in images:
        table["defocus_m"] = table.get("defocus_m", 0.0) * (1.1 if table.pop("fit_defocus", False) else 1)
    scheme = trial.scheme.changed({"images": images, **changes})
    elapsed, restoration = seconds(restore, scheme, trial.cubes)
    true, fitted = compare(trial, restoration)
    return elapsed, rms(fitted - true, trial.weight)


def measure(name, peer, run, settings, ladder):
    trials = [simulate(name, Conditions(seed=seed)) for seed in SEEDS]

    def score(setting, some):
        results = [run(trial, *setting) for trial in some]
        errors = [error_of(trial, phases, name == "mfbd") for trial, (_, phases) in zip(some, results, strict=True)]
        return float(np.median([elapsed for elapsed, _ in results])), float(np.mean(errors))

    score(settings[0], trials[:1])
    tried = {setting: score(setting, trials if name == "pd" else trials[:1]) for setting in settings}
    least = min(error for _, error in tried.values())
    best = min((setting for setting in tried if tried[setting][1] <= 1.03 * least), key=tried.get)
    peer_s, peer_error = score(best, trials)

    def ours(changes):
        run_lecao(trials[0], {**changes, "solver.steps": 1})
        times, errors = zip(*(run_lecao(trial, changes) for trial in trials), strict=True)
        return float(np.median(times)), float(np.mean(errors))

    for changes in ladder:
        matched_s, matched_error = ours(changes)
        if matched_error <= peer_error:
            break
    default_s, default_error = ours({})
    return {
        "scheme": name, "peer": peer, "its setting": best, "its error, rad": peer_error, "its time, s": peer_s,
        "our setting": changes, "our error": matched_error, "our time": matched_s, "sooner by": peer_s / matched_s,
        "default error": default_error, "default time": default_s,
    }  # fmt: skip


def main():
    logging.disable(logging.INFO)
    torch_settings = list(itertools.product((27, 65), (100, 300), (0.03, 0.1), (1e-3, 1e-2)))
    phase_settings = list(itertools.product((27, 44, 65), (10, 30, 100), ("auto", 1e-4, 1e-3), (0.25, 0.5)))
    steps = [
        {"modes.count": count, "solver.steps": limit}
        for count, limit in ((14, 6), (27, 6), (27, 10), (44, 8), (44, 10), (44, 15), (44, 25), (65, 40))
    ]
    blind = [
        {"modes.count": count, "solver.restarts": tries, "solver.steps": limit}
        for count, tries, limit in ((14, 2, 20), (20, 2, 20), (20, 3, 20), (20, 3, 40), (27, 3, 200), (27, 6, 200))
    ]
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        rows = [
            measure("pd", "solvephase", run_solvephase, phase_settings, steps),
            measure("pds", "torchmfbd", run_torchmfbd, torch_settings, steps),
            measure("mfbd", "torchmfbd", run_torchmfbd, torch_settings, blind),
        ]
    publish("peers", rows)


if __name__ == "__main__":
    main()
