"""Arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

DEFAULT_WORKSPACE = Path("workspace")

WorkspaceOption = Annotated[
    Path, typer.Option("--workspace", help="The folder for this cell type's data and models.")
]
CapacityOption = Annotated[
    float | None, typer.Option("--capacity-ah", help="The cell's rated capacity.")
]
JsonOption = Annotated[
    bool, typer.Option("--json", help="Print one JSON object; all else goes to standard error.")
]
