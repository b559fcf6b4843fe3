"""Whether a fit can be trusted: its residuals against the noise, and the agreement between halves of its data."""

from dataclasses import replace

import numpy as np

from ..arrays import Bools, Floats
from ..paper.metrics import SceneMetric, power_of
from ..paper.object_spectrum import ObjectSpectrum
from ..paper.problem import Term
from ..schemes.scheme import Output
from .filters import restored_object
from .fit import Fit
from .observed_object import ObservedObject
from .observed_point import ObservedPoint
from .stages import Stage

_BAD_DEVIATIONS, _BAD_EXCESS = 8, 1.5
"""A bad set stands out from the others' scatter, and by more than a typical set's whole misfit."""
_MOST_OVER_NOISE = 1.2
"""Right fits stay below 1.15, unless the light is so bright that the next two decide."""
_UNEXPLAINED_OF_TURBULENCE = 0.012
"""For each radian RMS: twice what the modes beyond those fitted leave. More has biased the wavefronts."""
_OF_LENSLETS = 2.5
"""A factor on that. Their square edges scatter light beyond what is modelled."""
_MOST_UNEXPLAINED, _MOST_UNEXPLAINED_OF_A_POINT = 0.08, 0.3
"""With more, the object suffers too."""
_MOST_DISAGREEMENT = 0.5
"""The halves' error, over what the restoration changes. At 0.7 it would be as large as the raw image's."""
LEAST_DETAIL = 30.0
"""Frequencies with more signal than noise. Fewer cannot determine a wavefront."""
_WORST_SEEING_RAD, _WORST_BLIND_SEEING_RAD = 2.8, 1.5
"""D/r0 = 11.5, or 5.5 without diversity. Beyond it the search finds few of the wavefronts."""
_RINGS = 12
"""Of frequency. Their geometric mean is taken, since the lowest ones can have a thousand times the noise."""
_BLOCK = 2
"""Frequencies a side. Neighbours on the padded field share their noise."""
_INNER = 1 / 6
"""Of the field on each side, where halves are not compared."""


def judge_sets(fit: Fit) -> tuple[Floats, list[int]]:
    """L_t gives each set its own object, so it is blind to a wrong scene, and would be zero for one image.

    The misfit to the shared object stands in for it there, and either can mark a set as bad.
    """
    count, alpha = max(times.max() for times in fit.times) + 1, fit.alpha
    own, shared, images = np.zeros((3, count))
    for observed, times in zip(fit.observed, fit.times, strict=True):
        term = observed.term(Stage(), np.ones(len(times), bool))
        model, metric = term.image(alpha)[0], term.metric
        if isinstance(observed, ObservedObject):
            # One model error for all, since each image's own would excuse its misfit.
            weights = observed.uncertainty.weights(Stage(error=float(np.median(observed.uncertainty.errors))))
            best = weights.max(axis=0) + np.float32(1e-20)
            metric = SceneMetric(
                observed.data, weights / best, 2 * observed.counts * best, 1 / (best * observed.spectrum.power())
            )
        misfits = metric.by_channel(model)
        shared += np.bincount(times, misfits, count)
        images += np.bincount(times, minlength=count)
        for time in np.unique(times):
            chosen = times == time
            if isinstance(metric, SceneMetric) and chosen.sum() > 1:
                alone = replace(metric, data=metric.data[chosen], weights=metric.weights[chosen], gamma_obj=1e-6)
                own[time] += alone.evaluate(model[chosen])[0]
            else:
                own[time] += misfits[chosen].sum()
    present, bad = images > 0, np.zeros(count, bool)
    own, shared = (np.where(present, values, np.nan) / images.clip(1) for values in (own, shared))
    for values in (own, shared) if present.sum() > 3 else ():
        usual = np.nanmedian(values)
        scatter = np.nanmedian(np.abs(values - usual))
        bad |= values > usual + max(_BAD_DEVIATIONS * scatter, _BAD_EXCESS * np.nanmedian(shared))
    return own, np.flatnonzero(bad).tolist()


def misfit_figures(fit: Fit) -> dict[str, float]:
    """The wavefronts' size, and the residuals' against the noise and the signal. Of several objects, the worst."""
    figures = {"rms_rad": fit.unknowns.rms_rad(fit.alpha), "modes": min(fit.count, fit.most_modes)}
    each = [
        _of_scene(one, fit.alpha, kept) if isinstance(one, ObservedObject) else _of_point(one, fit.alpha)
        for one, kept in zip(fit.observed, fit.kept, strict=True)
    ]
    return figures | {name: (min if name == "detail" else max)(one[name] for one in each) for name in each[0]}


def figures_of(fit: Fit) -> dict[str, float]:
    """With the agreement between halves too."""
    figures = misfit_figures(fit)
    if figures.get("detail", 0) >= LEAST_DETAIL and fit.scheme.solver.effort != "quick":
        figures["halves_differ"] = _disagreement(fit)
    return figures


def _of_point(point: ObservedPoint, alpha: Floats) -> dict[str, float]:
    missed = np.nanmean(np.concatenate(point.residuals(alpha)) ** 2)
    excess, signal = max(missed - point.noise_adu2, 0), np.mean(point.metric.data**2)
    return {
        "residual_over_noise": float(np.sqrt(missed / (point.noise_adu2 + 1e-12 * signal))),
        "unexplained": float(np.sqrt(excess / signal)),
    }


def _of_scene(scene: ObservedObject, alpha: Floats, kept: Bools) -> dict[str, float]:
    """Each frequency counts by the share of it that is signal, so the finest detail has a say beside the coarsest."""
    transfer, power, noise = scene.transfer(alpha), scene.spectrum.power(), scene.uncertainty.noise_variance()[kept]
    matched, passed = scene.evidence(transfer, kept)
    uncertainty, transfer = power / (1 + power * passed), transfer[kept]
    freedom = (1 - scene.uncertainty.weights(Stage())[kept] * power_of(transfer) * uncertainty).clip(0) * (noise > 0)
    missed = power_of(matched * uncertainty * transfer - scene.data[kept]) / scene.seen_share
    signal = power * power_of(transfer).sum(axis=0) / (noise > 0).sum(axis=0).clip(1)
    counts = scene.counts * signal / (signal + noise + 1e-30)
    rings = (_RINGS * np.hypot(scene.band.rows[:, None], scene.band.columns) / scene.cutoff).astype(int).ravel()
    seen, due = (
        np.bincount(rings, (counts * part).sum(axis=0).ravel()) + 1e-20
        for part in (missed * (noise > 0), freedom * noise)
    )
    over_noise = np.exp(np.average(np.log(seen / due), weights=np.bincount(rings, counts.sum(axis=0).ravel()) + 1e-20))
    detail = scene.seen_share * (scene.counts * (power * passed > 1)).sum()
    return {
        "residual_over_noise": float(np.sqrt(over_noise)),
        "unexplained": float(np.sqrt(np.median(scene.uncertainty.errors[kept]))),
        "detail": float(detail),
    }


def _disagreement(fit: Fit) -> float:
    """Alternate sets each give an object. With one set, alternate frequencies each give the wavefronts for one."""
    alone = [len(np.unique(times[kept])) < 2 for times, kept in zip(fit.times, fit.kept, strict=True)]
    alphas = [_from_half(fit, side) if any(alone) else fit.alpha for side in (0, 1)]
    worst = 0.0
    for scene, times, kept, single in zip(fit.scenes, fit.times, fit.kept, alone, strict=True):
        sides = np.searchsorted(np.unique(times[kept]), times) % 2
        first, second = (
            _inner(restored_object(scene, scene.transfer(alpha), kept & (single | (sides == side)), Output()))
            for side, alpha in enumerate(alphas)
        )
        whole = _inner(restored_object(scene, scene.transfer(fit.alpha), kept, Output()))
        change = min(np.std(whole - _inner(raw)) for raw in scene.sharpest_images(fit.alpha))
        worst = max(worst, float(np.std(first - second) / 2 / (change + 1e-30)))
    return worst


def _inner(image: Floats) -> Floats:
    rows, columns = (round(_INNER * side) for side in image.shape)
    return image[rows:-rows, columns:-columns]


def _from_half(fit: Fit, side: int) -> Floats:
    def halved(term: Term) -> Term:
        metric = term.metric
        assert isinstance(metric, SceneMetric)
        used, gamma = (np.indices(metric.frequency_weights.shape) // _BLOCK).sum(axis=0) % 2 == side, metric.gamma_obj
        if isinstance(gamma, ObjectSpectrum):
            gamma = replace(gamma, counts=gamma.counts * used)
        return replace(term, metric=replace(metric, frequency_weights=metric.frequency_weights * used, gamma_obj=gamma))

    problem = fit.problem(Stage())
    return problem.alpha(
        fit.descended(replace(problem, terms=[halved(term) for term in problem.terms]), looseness=10).beta
    )


def _aperture_rms_rad(fit: Fit, figures: dict[str, float]) -> float:
    return figures["rms_rad"] * min(one.width for one in fit.series) ** (5 / 6)


def is_biased(fit: Fit, figures: dict[str, float]) -> bool:
    """Whether the residuals are more than the noise and the finest turbulence explain."""
    of_turbulence = _UNEXPLAINED_OF_TURBULENCE * max(_aperture_rms_rad(fit, figures), 1)
    if any(one.through_lenslets for one in fit.series):
        of_turbulence *= _OF_LENSLETS
    most = of_turbulence if fit.scenes else _MOST_UNEXPLAINED_OF_A_POINT
    return figures["residual_over_noise"] > _MOST_OVER_NOISE and figures["unexplained"] > most


def warnings_of(fit: Fit, figures: dict[str, float], bad_sets: list[int]) -> list[str]:
    """Each says what is wrong, and what may help."""
    if figures.get("detail", np.inf) < LEAST_DETAIL:
        return ["the images show too little detail above their noise to give a wavefront"]
    found, unexplained, rms_rad = [], figures["unexplained"], _aperture_rms_rad(fit, figures)
    if is_biased(fit, figures):
        judgement = "the model does not fit" if unexplained > _MOST_UNEXPLAINED else "the wavefronts may be biased"
        remedy = "check the sampling, the diversity, the pupil, the dark and the channels' alignment"
        if fit.scheme.solver.effort == "quick":
            judgement, remedy = "the quick fit is rough", "a thorough one can tell whether the description is wrong"
        found.append(
            f"{judgement}: the residuals are {figures['residual_over_noise']:.1f} times the noise, "
            f"and {unexplained:.1%} of the detail; {remedy}"
        )
    if figures.get("halves_differ", 0) > _MOST_DISAGREEMENT:
        found.append(
            f"the two halves of the data disagree by {figures['halves_differ']:.0%} of what the restoration changes, "
            "so the object may be no better than the best raw image"
        )
    if fit.blind and len(np.unique(np.concatenate(fit.times))) < 3:
        found.append("one or two frames without diversity cannot tell the blur from the object; the result is a guess")
    if rms_rad > (_WORST_BLIND_SEEING_RAD if fit.blind else _WORST_SEEING_RAD):
        found.append(f"the seeing, {rms_rad:.1f} rad RMS over an aperture, is too poor for all wavefronts to be found")
    if blank := sum(int(run.blank.sum()) for scene in fit.scenes for run in scene.runs):
        found.append(f"{blank} of the images are blank, and were left out")
    if bad_sets:
        fate = "they were left out" if fit.dropped else "solver.drop_bad_sets leaves them out"
        found.append(f"the sets at times {bad_sets} fit much worse than the rest; {fate}")
    if not fit.converged:
        found.append("the fit ran out of steps; raise solver.steps")
    return found
