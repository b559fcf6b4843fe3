"""`lecao demo`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from ..adapters.zeromq.runtime import stop_on_signals
from ..report.progress import Progress
from ..wfs import Bench, InputError
from ..wfs.files.outputs import OutputFolder
from ..wfs.files.settings import text_at
from ..wfs.frames.naming import files_of
from .shared import Json, OutFolder, Port, Settings, announce, report, values

app = typer.Typer()


def _table(figures: dict[str, Any]) -> str:
    lines = [f"{'':10}{'residual':>14}{'Strehl':>8}{'in focus':>14}{'law':>11}{'estimate':>11}{'frame to command':>18}"]
    for method, residual in figures["residual_rad2"].items():
        line = f"{method:10}{residual:9.3f} rad²{figures['strehl'][method]:8.2f}"
        if law := figures["law"].get(method):
            law = f"gain {figures['gain'][method]:g}" if law == "integrator" else law
            times = (figures[name][method]["p50"] for name in ("estimate_us", "latency_us"))
            line += "{:9.3f} rad²{:>11}{:8.0f} µs{:15.0f} µs".format(figures["in_focus_rad2"][method], law, *times)
        lines.append(line)
    ratios = (figures[name]["lec"] / figures[name]["centroid"] for name in ("residual_rad2", "in_focus_rad2"))
    verdict = "LEC leaves {:.2f} of the centroids' residual variance, and {:.2f} in focus.".format(*ratios)
    return "\n".join([*lines, verdict, f"Picture: {figures['picture']}"])


@app.command(rich_help_panel="Try it", epilog="Examples: `lecao demo`, `lecao demo pds --out pds`, `lecao demo --live`")
def demo(
    name: Annotated[
        str | None,
        typer.Argument(metavar="[NAME]", help="mfbd, pd, pds, sh-scene, sh-camera, objects, wavelengths or mixed."),
    ] = None,
    out: OutFolder = Path("lecao-demo"),
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives other turbulence and noise.")] = 0,
    bench: Annotated[Path | None, typer.Option(help="Another bench for the loop; it needs a dm table.")] = None,
    count: Annotated[int | None, typer.Option(min=1, help="How many frames; for a loop, 400 by default.")] = None,
    settings: Settings = None,
    live: Annotated[bool, typer.Option("--live", help="Run the loop until Ctrl-C, and show it in a browser.")] = False,
    port: Port = 8650,
    json_output: Json = False,
) -> None:
    """Close a simulated loop over ZeroMQ and compare centroids with LEC, or simulate and solve the scheme NAME."""
    if name:
        if bench or live:
            raise InputError("--bench and --live are for the loop, not for a scheme")
        from ..offline.restoration.demos import Conditions, run_demo

        report(
            run_demo(name, Conditions().changed({"seed": seed, "frames": count, **values(settings)}), out),
            json_output,
        )
        return
    from ..hil.demo import DEMO_BENCH, compare, show_live
    from ..report.drawing import save
    from ..report.pictures import draw_loops
    from ..sim import Scenario

    described, scenario = Bench.load(bench or DEMO_BENCH), Scenario().changed({"seed": seed, **values(settings)})
    if live:
        show_live(described, scenario, port, stop_on_signals(), lambda address: announce(address, json_output))
        return
    folder, copy = OutputFolder(out, "demo", "demo-bench.toml", files_of(bench, described)), out / "demo-bench.toml"
    folder.check("demo.png")
    if not (bench and copy.exists() and copy.samefile(bench)):
        folder.write_text(copy.name, text_at(copy, described))
    figures, runs = compare(described, scenario, count or 400, Progress())
    figures["picture"] = str(
        folder.write("demo.png", partial(save, draw_loops(runs, figures, described.sh.wavelength_m)))
    )
    report(figures, json_output, _table(figures))
