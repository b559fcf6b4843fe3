"""The `lecao` command. Each subcommand imports what it needs only when it runs, so that all start quickly."""

import sys
from importlib import metadata
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from ..hil.services.processes import ChildFailed
from ..wfs import InputError
from ..wfs.errors import NoResponse, out_of_memory
from . import calibration, ctl, demos, devices, loop, offline, simulation, watching
from .console import prepare_console
from .logs import log
from .shared import report

app = typer.Typer(
    help="Wavefront sensing that fits Shack-Hartmann images instead of centroiding them.",
    epilog="Example: lecao demo",
    add_completion=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)
for module in (demos, offline, calibration, simulation, loop, devices, watching, ctl):
    app.add_typer(module.app)


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    if version:
        print(f"lecao {metadata.version('lecao')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())


def _fail(message: str, status: int) -> int:
    message = " ".join(message.split())
    log.error("%s", message)
    if "--json" in sys.argv:
        report({"error": message}, as_json=True)
    return status


def main() -> None:
    """Exit status: 0 done, 1 no usable result, 2 bad input."""
    prepare_console()
    try:
        # The matrices are small, and idle BLAS threads would spin on the core that another process needs.
        threadpool_limits(1)
        # lecao expands globs itself. On Windows, Click would turn even a quoted one into many arguments.
        status = app(prog_name="lecao", standalone_mode=False, windows_expand_args=False)
    except InputError as error:
        status = _fail(str(error), 2)
    except MemoryError as error:
        status = _fail(out_of_memory("these frames", error), 2)
    except (ChildFailed, NoResponse, TimeoutError) as error:
        status = _fail(str(error), 1)
    except (KeyboardInterrupt, typer.Abort) as stop:
        # Click takes any EOFError for the user's Ctrl-D, but lecao asks nothing.
        ended = stop.__cause__ if isinstance(stop.__cause__, EOFError) else None
        status = _fail(f"a file or a stream ended too early: {ended}", 1) if ended else 130
    except Exception as error:
        if not hasattr(error, "format_message"):  # typer does not export its usage errors' base class
            raise
        status = _fail(error.format_message(), 2)
    sys.exit(status or 0)
