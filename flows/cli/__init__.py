"""The `socpipe` command. Commands import what they need when they run, so `--help` is quick."""

import typer

from socpipe.errors import SocpipeError, UsageError
from socpipe.flows.cli.ingest import check, ingest
from socpipe.flows.cli.output import fail

app = typer.Typer(
    help="From battery cycler logs to a state-of-charge estimator.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(check)
app.command()(ingest)


def main() -> None:
    try:
        app()
    except UsageError as error:
        fail(str(error), exit_code=2)
    except (SocpipeError, OSError) as error:
        fail(str(error), exit_code=1)
