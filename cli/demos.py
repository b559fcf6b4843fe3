"""`lecao demo`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..hil.progress import Progress
from ..wfs import Bench
from .shared import Json, OutFolder, Settings, report, values

app = typer.Typer()


def _table(figures: dict[str, Any]) -> str:
    lines = [f"{'':10}{'residual':>14}{'Strehl':>8}{'gain':>6}{'estimate':>11}{'frame to command':>18}"]
    for method, residual in figures["residual_rad2"].items():
        line = f"{method:10}{residual:9.3f} rad²{figures['strehl'][method]:8.2f}"
        if method in figures["gain"]:
            times = (figures[name][method]["p50"] for name in ("estimate_us", "latency_us"))
            line += "{:6.1f}{:8.0f} µs{:15.0f} µs".format(figures["gain"][method], *times)
        lines.append(line)
    ratio = figures["residual_rad2"]["lec"] / figures["residual_rad2"]["centroid"]
    return "\n".join(
        [*lines, f"LEC leaves {ratio:.2f} of the centroids' residual variance.", f"Picture: {figures['picture']}"]
    )


@app.command(rich_help_panel="Try it", epilog="Example: `lecao demo --out demo`")
def demo(
    out: OutFolder = Path("lecao-demo"),
    bench: Annotated[Path | None, typer.Option(help="Another bench for the loop; it needs a dm table.")] = None,
    count: Annotated[int, typer.Option(min=2, help="How many frames each loop runs.")] = 400,
    settings: Settings = None,
    json_output: Json = False,
) -> None:
    """Close a simulated loop over ZeroMQ, and compare open loop, centroids and LEC."""
    from ..hil.demo import DEMO_BENCH, compare
    from ..hil.pictures import draw_loops
    from ..sim import Scenario

    described = Bench.load(bench or DEMO_BENCH)
    described.save(out / "demo-bench.toml")
    figures, runs = compare(described, Scenario().changed(values(settings)), count, Progress())
    figures["picture"] = str(out / "demo.png")
    draw_loops(runs, figures, described.sh.wavelength_m, figures["picture"])
    report(figures, json_output, _table(figures))
