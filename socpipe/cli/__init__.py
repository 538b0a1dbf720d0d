"""The `socpipe` command. Commands import what they need when they run, so `--help` is quick."""

import atexit
import gc
import io
import sys
from typing import Annotated

import typer

from socpipe.cli import health, logs, models, serve, train
from socpipe.errors import SocpipeError, UsageError
from socpipe.notes import printable

_Version = Annotated[bool, typer.Option("--version", help="Print the version.")]
app = typer.Typer(
    help="From battery cycler logs to a state-of-charge estimator.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    *(train.demo, train.init),
    *(logs.inspect, logs.plot, logs.convert, logs.check, logs.ingest),
    *(train.run, train.search, models.predict, health.health, health.fleet),
    *(models.cell, models.export, models.status, models.promote),
    *(serve.serve, serve.deploy, serve.stack),
):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _options(context: typer.Context, asked: _Version = False) -> None:
    if asked:
        from importlib.metadata import version

        print(f"socpipe {version('socpipe')}")
        raise typer.Exit
    if not context.invoked_subcommand:
        context.fail("Missing command.")


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # The console may lack a letter such as µ.
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.set_threshold(20_000)  # Imports make many objects and no garbage.
    atexit.register(gc.freeze)  # A last search for garbage would take two seconds.
    try:
        app()
    except (SocpipeError, OSError) as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
