"""The verdict of a check, in words and in a picture."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..wfs.checking.check import Checked
from .drawing import COLOURS, NAMES, figure, show, tidy

_VERDICTS = {
    "much better": "The fit is much better than centroids on these frames.",
    "better": "The fit is better than centroids on these frames.",
    "no gain": "The fit gains nothing clear over centroids on these frames.",
    "worse": "The fit is worse than centroids on these frames; use --method centroid.",
    "unknown": "Too few lenslets have neighbours all round to hide some, so the gain is unknown.",
}


def in_words(summary: dict[str, Any]) -> list[str]:
    """The summary as lines of text."""
    if summary["verdict"] == "invalid":
        return [f"No frame gives a wavefront: {summary['reason']}"]
    explained, bars, test, scale = (summary[key] for key in ("explained", "error_bars", "self_test", "scale"))
    lines = [_VERDICTS[summary["verdict"]]]
    if np.isfinite(summary["ratio"]):
        lines += [
            f"Hidden lenslets: its error variance is {summary['ratio']:.2f} ± {summary['ratio_error']:.2f} of the "
            f"best centroids' ({summary['hidden_lenslets']} lenslets in {summary['valid_frames']} of "
            f"{summary['frames']} frames).",
            f"Error bars: those lenslets are missed by {bars['hidden_misses_over_sigma']:.1f} times what they imply.",
        ]
    if noise := summary["noise"]:
        lines.append(
            f"Noise: Z4–Z22 scatter by {noise['fit_nm']:.3g} nm, and by {noise['plain_nm']:.3g} nm with the quietest "
            "plain centroids. Changes of the wavefront are in both."
        )
    if bars["scatter_over_sigma"] is not None:
        lines.append(
            f"Repeatability: that scatter is {bars['scatter_over_sigma']:.2g} times the one that is reported; "
            "a steady wavefront gives about 1."
        )
    optics = "" if explained["by_optics"] is None else f", and the optics alone {explained['by_optics']:.1%}"
    zero = "" if test["reference_nm"] is None else f"the reference reads {test['reference_nm']:.2f} nm, and "
    doubt = f" ± {scale['error']:.1%}" if scale["error"] else ", as the bench file states it"
    lines += [
        f"Spots: the model explains {explained['by_model']:.1%} of them{optics}. "
        f"Their shapes have {summary['trust']:.0%} of their full weight.",
        f"Self-test {'passed' if test['passed'] else 'FAILED'}: "
        f"{zero}a shift of one pixel reads {test['shift_gain']:.3f}.",
        f"Scale: one pixel is a tilt of {scale['tilt_per_px_rad'] * 1e6:.1f} µrad{doubt}.",
    ]
    lines += [f"Limit: {limit}" for limit in summary["limits"]]
    return lines + [f"Warning: {text}" for text in summary["warnings"]]


def draw_check(checked: Checked) -> Figure:
    """The spots beside their model, the misses of both methods, and the verdict."""
    picture, layout, predictions = figure(13, 8.4), checked.layout, checked.predictions
    grid = picture.add_gridspec(2, 4, height_ratios=(1, 1.15))
    whole = layout.axes_px[layout.whole if layout.whole.any() else layout.shares > 0]
    radii = np.linalg.norm(whole - layout.centre_px, axis=1)
    x, y = whole[np.abs(radii - np.quantile(radii, 0.3)).argmin()].astype(int)
    reach = int(1.6 * layout.lattice.pitch_px)
    part = np.s_[max(y - reach, 0) : y + reach, max(x - reach, 0) : x + reach]
    data, model = checked.data[part], checked.model[part]
    peak = float(data.max())
    frame = picture.add_subplot(grid[0, 0])
    show(frame, checked.data, "the first valid frame")
    frame.plot(
        x + reach * np.array([-1, 1, 1, -1, -1]),
        y + reach * np.array([-1, -1, 1, 1, -1]),
        "c",
        scalex=False,
        scaley=False,
    )
    show(picture.add_subplot(grid[0, 1]), data, "its spots", limit=peak)
    show(picture.add_subplot(grid[0, 2]), model, "their model", limit=peak)
    show(picture.add_subplot(grid[0, 3]), 100 * (data - model) / peak, "spots − model", "signed", unit="% of the peak")
    misses = picture.add_subplot(grid[1, :2])
    for method, squares in (("centroid", predictions.centroids), ("lec", predictions.fit)):
        if len(squares):
            label = f"{NAMES[method]}: {np.sqrt(squares.mean()):.3f} px RMS"
            misses.ecdf(np.sqrt(squares), color=COLOURS[method], label=label)
            misses.legend(frameon=False, loc="lower right")
    tidy(misses, "miss of a hidden lenslet's spot (pixels)", "share of lenslets missed by less")
    words, (headline, *lines) = picture.add_subplot(grid[1, 2:]), in_words(checked.summary)
    words.axis("off")
    text = "\n".join(textwrap.fill(line, 82, subsequent_indent="    ") for line in lines)
    words.text(0.02, 1, text, va="top", fontsize=9.5, linespacing=1.35, parse_math=False, in_layout=False)
    picture.suptitle(headline, fontsize=13, weight="bold", parse_math=False)
    return picture
