"""`socpipe cell`: the circuit that a model has identified."""

from pathlib import Path
from statistics import fmean
from typing import Annotated

import typer

from socpipe.cli.options import (
    DEFAULT_WORKSPACE,
    ForceOption,
    JsonOption,
    StoredModelOption,
    WorkspaceOption,
)
from socpipe.cli.output import print_json, say


def cell(
    out: Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write.")],
    model: StoredModelOption = None,
    workspace: WorkspaceOption = DEFAULT_WORKSPACE,
    as_json: JsonOption = False,
    force: ForceOption = False,
) -> None:
    """Write the identified cell as a page, as CSV tables, and as parameters for PyBaMM."""
    from socpipe.pipeline.cell import write_cell
    from socpipe.storage import Workspace

    place = Workspace.open(workspace)
    model_id = place.model_id(model)
    written = write_cell(place, model_id, out, force)
    by_circuit = zip(*(fit.rmse_mv for fit in written.fits), strict=True)
    ecm_mv, thevenin_mv = [fmean(errors_mv) for errors_mv in by_circuit] or (None, None)
    if as_json:
        errors = {"rmse_mv": ecm_mv, "thevenin_rmse_mv": thevenin_mv}
        print_json({"out": out, "model_id": model_id, "files": written.files} | errors)
        return
    say(f"Wrote the cell of {model_id} to {out}: {', '.join(f.name for f in written.files)}.")
    if written.fits:
        say(
            f"On held-out tests its voltage is off by {ecm_mv:.1f} mV RMS, and that of the "
            f"Thevenin circuit by {thevenin_mv:.1f} mV."
        )
