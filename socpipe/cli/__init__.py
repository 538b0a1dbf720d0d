"""The `socpipe` command. Commands import what they need when they run, so `--help` is quick."""

import atexit
import gc
import io
import sys
from typing import Annotated

import typer

from socpipe.cli.cell import cell
from socpipe.cli.export import export
from socpipe.cli.health import fleet, health
from socpipe.cli.ingest import check, ingest
from socpipe.cli.init import init
from socpipe.cli.logs import convert, inspect
from socpipe.cli.output import fail
from socpipe.cli.plot import plot
from socpipe.cli.predict import predict
from socpipe.cli.promote import promote
from socpipe.cli.run import demo, run
from socpipe.cli.search import search
from socpipe.cli.serve import deploy, serve, stack
from socpipe.cli.status import status
from socpipe.errors import SocpipeError, UsageError

app = typer.Typer(
    help="From battery cycler logs to a state-of-charge estimator.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(demo)
app.command()(init)
app.command()(inspect)
app.command()(plot)
app.command()(convert)
app.command()(check)
app.command()(ingest)
app.command()(run)
app.command()(search)
app.command()(predict)
app.command()(health)
app.command()(fleet)
app.command()(cell)
app.command()(export)
app.command()(status)
app.command()(promote)
app.command()(serve)
app.command()(deploy)
app.command()(stack)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"socpipe {version('socpipe')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # The console may lack a letter such as µ.
        sys.stdout.reconfigure(errors="backslashreplace")
    atexit.register(gc.freeze)  # A last search for garbage would take two seconds.
    try:
        app()
    except UsageError as error:
        fail(str(error), exit_code=2)
    except (SocpipeError, OSError) as error:
        fail(str(error), exit_code=1)
