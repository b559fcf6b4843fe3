"""A study's table and report."""

import csv
import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from ...adapters.recordings.results import spreadsheet_text
from ...report.drawing import figure, tidy
from ...report.page import Page, number
from ...wfs.files.storage import FORMAT_VERSION, atomic_path
from .description import LABEL, Case, Study

Outcome = dict[str, float] | str
"""A case's metrics, or why it failed."""
Results = Sequence[tuple[Case, Outcome]]
_COLOURS = {
    "integrator": "#8a8f98",
    "centroid": "#d9822b",
    "fast": "#7fb8e6",
    "realtime": "#1f6fb4",
    "lec": "#1f6fb4",
    "converged": "#0b2f57",
}
_MOST_PANELS = 12
_MOST_ROWS = 2000


def metric_names(results: Results) -> list[str]:
    """Of all the metrics that any case has."""
    return list(dict.fromkeys(name for _, outcome in results if isinstance(outcome, dict) for name in outcome))


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.9g}" if np.isfinite(value) else ""
    return spreadsheet_text(value) if isinstance(value, str) else json.dumps(value, default=str)


def write_table(results: Results, path: Path) -> None:
    """One row for each case, one column for each setting and metric."""
    keys, metrics = list(results[0][0].settings), metric_names(results)
    with atomic_path(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(
            [*(_cell(key.removeprefix(LABEL)) for key in keys), "method", "seed", *metrics, "failure", "format_version"]
        )
        for case, outcome in results:
            values, failure = ({}, outcome) if isinstance(outcome, str) else (outcome, "")
            writer.writerow(
                map(
                    _cell,
                    [
                        *case.settings.values(),
                        case.method,
                        case.seed,
                        *(values.get(name, "") for name in metrics),
                        failure,
                        FORMAT_VERSION,
                    ],
                )
            )


def interval(values: Sequence[float]) -> tuple[float, float]:
    """The mean, and half of its 95% confidence interval over the seeds."""
    finite = [value for value in values if np.isfinite(value)]
    if len(finite) < 2:
        return (finite[0] if finite else np.nan), np.nan
    return float(np.mean(finite)), float(
        stats.t.ppf(0.975, len(finite) - 1) * np.std(finite, ddof=1) / np.sqrt(len(finite))
    )


def _grouped(results: Results, keys: Sequence[str], metric: str) -> dict[tuple[str, ...], tuple[float, float]]:
    groups = defaultdict(list)
    for case, outcome in results:
        if isinstance(outcome, dict):
            groups[*(number(case.settings[key]) for key in keys), case.method].append(outcome.get(metric, np.nan))
    return {group: interval(values) for group, values in groups.items()}


def _relative(results: Results, method: str) -> Results:
    """Each case's metrics over those of `method` with the same settings and seed."""
    bases = {(repr(case.settings), case.seed): outcome for case, outcome in results if case.method == method}
    return [
        (case, {name: value / base[name] for name, value in outcome.items() if base.get(name)})
        for case, outcome in results
        if isinstance(outcome, dict) and isinstance(base := bases.get((repr(case.settings), case.seed)), dict)
    ]


def _keys(study: Study) -> list[str]:
    return [next(iter(axis)) for axis in study.axes]


def plotted(study: Study, results: Results) -> list[str]:
    """The metrics that get a picture."""
    metrics = metric_names(results)
    return [name for name in study.plot or metrics[:1] if name in metrics]


def draw_metric(study: Study, results: Results, metric: str) -> Figure:
    """One metric along the first axis, with a panel for each value of the others."""
    keys = _keys(study)
    groups = _grouped(_relative(results, study.relative_to) if study.relative_to else results, keys, metric)
    label = f"{metric} / that of {study.relative_to}" if study.relative_to else metric
    panels = list(dict.fromkeys(group[1:-1] for group in groups))[:_MOST_PANELS]
    steps = list(dict.fromkeys(group[0] if keys else "" for group in groups))
    columns = min(len(panels), 3)
    picture = figure(1.5 + 4.2 * columns, 3.7 * -(-len(panels) // columns))
    numeric = all(map(_is_number, steps))
    places = np.array(steps if numeric else range(len(steps)), float)
    means = np.array([mean for mean, _ in groups.values()])
    for panel, axes in zip(
        panels, picture.subplots(-(-len(panels) // columns), columns, sharey=True, squeeze=False).flat, strict=False
    ):
        for method in study.methods:
            mean, half = np.array(
                [groups.get((*[step][: len(keys)], *panel, method), (np.nan, np.nan)) for step in steps]
            ).T
            axes.errorbar(
                places,
                mean,
                np.nan_to_num(half),
                fmt="o-" if numeric else "o",
                color=_COLOURS[method],
                label=method,
                capsize=3,
                markersize=4,
            )
        if places.min() > 0 and places.max() > 7 * places.min():
            axes.set_xscale("log")
        if np.nanmin(means, initial=np.inf) > 0 and np.nanmax(means, initial=0) > 8 * np.nanmin(means, initial=np.inf):
            axes.set(yscale="log", ylim=(0.6 * np.nanmin(means), 1.6 * np.nanmax(means)))
        axes.set_xticks(places, steps, parse_math=False, rotation=0 if max(map(len, steps)) * len(steps) < 50 else 30)
        axes.xaxis.set_tick_params(which="minor", bottom=False, labelbottom=False)
        title = ", ".join(f"{key.removeprefix(LABEL)} = {value}" for key, value in zip(keys[1:], panel, strict=True))
        tidy(axes, keys[0].removeprefix(LABEL) if keys else "", label, title)
    picture.axes[0].legend(frameon=False)
    for unused in picture.axes[len(panels) :]:
        unused.remove()
    return picture


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def study_page(study: Study, results: Results) -> Page:
    """The pictures, the table of means, and the failures."""
    keys, metrics, page = _keys(study), metric_names(results), Page(study.title)
    failures = [(case, outcome) for case, outcome in results if isinstance(outcome, str)]
    page.notes([f"{len(failures)} of {len(results)} cases failed; see below."] * bool(failures))
    page.notes(
        f"No case has the metric {name}; there are {', '.join(metrics)}." for name in study.plot if name not in metrics
    )
    for metric in plotted(study, results):
        page.section(metric, f"Means over {len(study.seed_list)} seeds, with 95% confidence intervals.").picture(
            draw_metric(study, results, metric), metric
        )
    columns = [_grouped(results, keys, metric) for metric in metrics]
    rows = (
        [*group, *(_with_error(*column[group]) for column in columns)]
        for group in list(columns[0] if columns else [])[:_MOST_ROWS]
    )
    page.section("All metrics", "results.csv has every case.").table(
        [*(key.removeprefix(LABEL) for key in keys), "method", *metrics], rows
    )
    if failures:
        page.section("Failed cases").table(
            ("settings", "method", "seed", "cause"), ((*case, cause) for case, cause in failures[:_MOST_ROWS])
        )
    return page


def _with_error(mean: float, half: float) -> str:
    return "" if np.isnan(mean) else f"{mean:.4g}" if np.isnan(half) else f"{mean:.4g} ± {half:.2g}"
