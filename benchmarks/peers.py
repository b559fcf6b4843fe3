"""Restoration beside torchmfbd and solvephase, on the same data and cores. Needs the extra bench-peers.

Each peer gets registered images and the true defocus, and is tuned on the answers of each case: the setting with
the least error wins, or a faster one within 3% of it. lecao climbs a ladder of settings until it matches.
"""

import contextlib
import io
import itertools
import logging
import tempfile
from typing import NamedTuple

import numpy as np
import solvephase
import torch
import torchmfbd
from common import SMALL_FIELD, publish, seconds
from scipy import ndimage

from lecao.offline.restoration.demos import Conditions, simulate
from lecao.wfs import Scheme, restore
from lecao.wfs.coordinates import midpoints, square_points

SEEDS = (0, 1, 2)
CASES = {
    "pd, granulation": ("pd", {}),
    "pd, planet": ("pd", {"scene": "planet"}),
    "pds, granulation": ("pds", {"frames": 6}),
    "pds, stars": ("pds", {"frames": 6, "scene": "stars"}),
    "pds, D/r0 = 8": ("pds", {"frames": 6, "rms_rad": 2.07}),
    "mfbd, granulation": ("mfbd", {"frames": 8}),
}
QUICK = {"solver.effort": "quick"}
LADDER = [
    *(
        {**QUICK, "modes.count": count, "solver.steps": steps}
        for count, steps in ((9, 2), (9, 4), (14, 5), (20, 8), (27, 8))
    ),
    {**QUICK, "modes.count": 44},
    QUICK,
    {**QUICK, "modes.count": 27, "solver.restarts": 4},
    {**QUICK, "solver.restarts": 8},
    {"modes.count": 44, "solver.restarts": 0},
    {"solver.restarts": 0},
    {},
]


class Case(NamedTuple):
    """Square images at two pixels for each λ/D, and the true phases [time, 64, 64] with the pupil's weights."""

    scheme: Scheme
    cubes: list
    phases: np.ndarray
    weight: np.ndarray

    @property
    def wavelength_m(self):
        return self.scheme.images[0].wavelength_m


def simulated(name, seed, conditions):
    trial = simulate(name, Conditions(seed=seed, **SMALL_FIELD, **conditions))
    images = [table.model_dump(exclude_unset=True) for table in trial.scheme.images]
    for table in images:
        table["defocus_m"] = table.get("defocus_m", 0.0) * (1.1 if table.pop("fit_defocus", False) else 1)
    truth = np.array([opd for key, opd in trial.truth_m.items() if key[2] == 0]) * 2 * np.pi / images[0]["wavelength_m"]
    return Case(trial.scheme.changed({"images": images}), trial.cubes, truth, trial.weight)


def error_of(case, phases):
    """RMS error over RMS input of phases [time, 64, 64], in whichever orientation suits them best."""
    root = np.sqrt(case.weight.ravel())
    flatten = np.linalg.qr(np.column_stack([root, root[:, None] * square_points(midpoints(64))]))[0]

    def variances(maps):
        weighted = maps.reshape(len(maps), -1) * root
        return ((weighted - weighted @ flatten @ flatten.T) ** 2).sum(axis=1)

    candidates = (phases, -phases[:, ::-1, ::-1], -phases, phases[:, ::-1, ::-1])
    pairs = np.array([variances(candidate - case.phases) for candidate in candidates]).reshape(2, 2, -1)
    least = (pairs.min(axis=1).mean(axis=1) if len(case.cubes) == 1 else pairs.mean(axis=2)).min()
    return float(np.sqrt(least / variances(case.phases).mean()))


def registered(cubes):
    """Whole-pixel shifts to the first image, with unit mean."""
    side, window = cubes[0].shape[-1], np.outer(*[np.hanning(cubes[0].shape[-1])] * 2) ** 0.5

    def spectrum(image):
        return np.fft.fft2((ndimage.gaussian_filter(image, 2) - ndimage.gaussian_filter(image, 8)) * window)

    def align(image):
        peak = np.unravel_index(np.fft.ifft2(spectrum(cubes[0][0]) * spectrum(image).conj()).real.argmax(), image.shape)
        return (
            ndimage.shift(image, (np.array(peak) + side // 2) % side - side // 2, order=0, mode="reflect")
            / image.mean()
        )

    return [np.array([align(image) for image in cube], np.float32) for cube in cubes]


def filled_in(phases, pupil):
    """Their modes are blank outside a hard pupil edge, which is no error of the fit."""
    return phases[:, *ndimage.distance_transform_edt(pupil == 0, return_distances=False, return_indices=True)]


def run_torchmfbd(case, modes, iterations, rate, sigma):
    side, wavelength_m = case.cubes[0].shape[-1], case.wavelength_m
    config = {
        "telescope": {"diameter": 100.0},
        "images": {"n_pixel": side, "pix_size": 206265 * wavelength_m / 2, "apodization_border": side // 8},
        "object1": {"wavelength": wavelength_m * 1e10, "cutoff": [0.7, 0.9], "image_filter": "tophat"},
        "optimization": {"gpu": -1, "transform": "none", "lr_obj": 0.02, "lr_modes": rate},
        "regularization": {},
        "psf": {"model": "kl", "nmax_modes": modes},
        "initialization": {"object": "contrast", "modes_std": 0.0 if len(case.cubes) > 1 else 0.02},
        "annealing": {"type": "linear", "start_pct": 0.0, "end_pct": 0.6},
    }
    torch.manual_seed(0)
    solver = torchmfbd.Deconvolution(config)
    for number, (cube, table) in enumerate(zip(registered(case.cubes), case.scheme.images, strict=True)):
        defocus = 2 * np.pi * table.defocus_m / wavelength_m
        solver.add_frames(torch.tensor(cube[None]), torch.full((1, len(cube)), sigma), 0, number, defocus)
    with contextlib.redirect_stderr(io.StringIO()):
        solver.deconvolve(n_iterations=iterations)
    phases = torch.einsum("tm,myx->tyx", solver.modes[0], solver.basis[0][: solver.modes.shape[-1]]).detach().numpy()
    at = np.meshgrid(*[(side - 1) / 2 + midpoints(64, side / 2)] * 2, indexing="ij")
    return solver.total_time_convergence, np.array(
        [ndimage.map_coordinates(phase, at, order=1) for phase in filled_in(phases, solver.pupil[0].numpy())]
    )


def run_solvephase(case, modes, iterations, regularization, flanks):
    pupil, side = solvephase.Pupil.circular(64), case.cubes[0].shape[-1]
    diversity = solvephase.zernike_diversity(pupil, 4, [0.0, case.scheme.images[1].defocus_m])
    model = solvephase.FocalPlaneModel(pupil, case.wavelength_m, side, sampling=2.0, diversity=diversity)
    basis, images = solvephase.Basis.zernike(pupil, modes - 2, start=4), np.concatenate(registered(case.cubes))
    options = {"regularization": regularization, "window_alpha": flanks, "max_iter": iterations, "fit_tilt": True}
    elapsed, result = seconds(
        lambda: solvephase.phase_diversity(model, images, basis=basis, coarse_to_fine=(7, 18), **options)
    )
    return elapsed, filled_in(np.asarray(result.opd)[None], np.asarray(pupil.mask)) * 2 * np.pi / case.wavelength_m


def run_lecao(case, changes):
    elapsed, restoration = seconds(restore, case.scheme.changed(changes), case.cubes)
    firsts = np.unique(restoration.images[:, 1], return_index=True)[1]
    return elapsed, np.nan_to_num(restoration.opd_m[firsts]) * 2 * np.pi / case.wavelength_m


PEERS = {
    "solvephase": (
        run_solvephase,
        list(itertools.product((27, 44, 65), (10, 30, 100), ("auto", 1e-4, 1e-3), (0.25, 0.5))),
    ),
    "torchmfbd": (run_torchmfbd, list(itertools.product((27, 65), (100, 300), (0.03, 0.1), (1e-3, 1e-2)))),
}


def score(run, cases, *setting):
    """The median time and the mean error."""
    times, errors = zip(
        *((elapsed, error_of(case, phases)) for case in cases for elapsed, phases in [run(case, *setting)]), strict=True
    )
    return float(np.median(times)), float(np.nan_to_num(np.mean(errors), nan=np.inf))


def best_of(peer, cases):
    """Its setting, time and error. A single set is cheap enough to be tuned on every seed."""
    run, settings = PEERS[peer]
    score(run, cases[:1], *settings[0])
    tried = {setting: score(run, cases if peer == "solvephase" else cases[:1], *setting) for setting in settings}
    least = min(error for _, error in tried.values())
    best = min((setting for setting in tried if tried[setting][1] <= 1.03 * least), key=tried.get)
    return best, *score(run, cases, *best)


def matching(cases, error):
    """The first step of the ladder that is as good, its time and its error."""
    for changes in LADDER:
        run_lecao(cases[0], {**changes, **QUICK, "solver.steps": 1})
        found = score(run_lecao, cases, changes)
        if found[1] <= error:
            break
    return changes, *found


def measure(label, peer, cases):
    setting, peer_s, peer_error = best_of(peer, cases)
    changes, matched_s, matched_error = matching(cases, peer_error)
    default_s, default_error = score(run_lecao, cases, {})
    return {
        "case": label, "peer": peer, "its setting": setting, "its error": peer_error, "its time, s": peer_s,
        "our setting": changes, "our error": matched_error, "our time": matched_s, "sooner by": peer_s / matched_s,
        "default error": default_error, "default time": default_s,
    }  # fmt: skip


def main():
    logging.disable(logging.INFO)
    rows = []
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for label, (name, conditions) in CASES.items():
            cases = [simulated(name, seed, conditions) for seed in SEEDS]
            rows += [measure(label, peer, cases) for peer in PEERS if name == "pd" or peer == "torchmfbd"]
    publish("peers", rows)


if __name__ == "__main__":
    main()
