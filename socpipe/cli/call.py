"""What every command is given, and how it answers. File names are text, and never markup."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from socpipe.notes import printable

if TYPE_CHECKING:
    from pydantic import BaseModel

    from socpipe.settings import Settings
    from socpipe.storage import Workspace

DEFAULT_WORKSPACE = Path("workspace")

Force = Annotated[bool, Option("--force", help="Replace a file that this command did not write.")]
Part = Annotated[
    str | None, Option(help="Which test or channel, by number or name, if there are several.")
]
StoredModel = Annotated[
    str | None, Option(metavar="NAME", help="A name or id, in place of the champion.")
]
_Workspace = Annotated[
    Path, Option(metavar="DIR", help="The folder for this cell type's data and models.")
]
_Json = Annotated[
    bool, Option("--json", help="Print one JSON object; all else goes to standard error.")
]


def _flag(kind: Any, help: str, **more: Any) -> Any:
    return Annotated[kind | None, Option(help=help, **more)]


_SETTINGS = {
    "capacity_ah": _flag(float, "The cell's rated capacity."),
    "chemistry": _flag(
        str,
        "nmc, nca, lco, lmo, lfp, lmfp, lto, sodium or lead-acid. Else the logs choose.",
        metavar="NAME",
    ),
    "cells_in_series": _flag(int, "The logs hold the voltage of so many cells in series.", min=1),
    "label_from": _flag(
        str, "count (from a full charge), or log to take the log's own SoC column."
    ),
    "holdout": _flag(list[str], "Logs to score on and never to learn from.", metavar="GLOB"),
    "leave_out_temperature_c": _flag(float, "Hold out every test at this temperature."),
    "model": _flag(list[str], "An estimator to train, in place of the default.", metavar="NAME"),
    "device": _flag(str, "auto, cpu, cuda or mps."),
    "seed": _flag(int, "Seeds every random choice in training."),
    "effort": _flag(float, "How long to train, as a multiple of the default."),
    "last_cycle": _flag(int, "Forecast from the cycles up to this one.", metavar="N"),
    "horizon": _flag(
        int,
        "Cycles to forecast. By default as many as have passed, 100 at least, and past the end of "
        "life if sisters foresee it.",
        metavar="N",
    ),
    "end_of_life": _flag(float, "The share of rated capacity at which life ends; 0.8 by default."),
    "sister": _flag(
        list[Path],
        "Another cell of the same type (its table or its folder), or a folder of such cells.",
    ),
}


@dataclass(frozen=True)
class Call:
    path: Path
    as_json: bool
    flags: dict[str, Any]
    """Those that were given, by the names of their settings."""

    @cached_property
    def workspace(self) -> "Workspace":
        """It need not exist."""
        from socpipe.storage import Workspace

        return Workspace(self.path)

    @property
    def workspace_if_any(self) -> "Workspace | None":
        """None if nothing can be set, which spares a short command half of its imports."""
        may_exist = self.path.exists() or ":" in str(self.path) or Path("socpipe.toml").exists()
        return self.workspace if self.flags or may_exist else None

    def settings_for_now(self) -> "Settings":
        """For a command that leaves the workspace's facts as they are."""
        from socpipe.pipeline.setup import contradictions

        warn(*contradictions(self.workspace, self.flags))
        return self.workspace.settings(**self.flags)

    @contextmanager
    def serving(self, meanwhile: Callable[[], None] = lambda: None) -> Iterator[None]:
        """A Prefect server for the flows that are called inside, and their progress."""
        from socpipe.flows.progress import showing_progress
        from socpipe.flows.server import prefect_server

        with showing_progress(), prefect_server(self.path, meanwhile):
            yield

    def answer(self, result: "dict[str, Any] | BaseModel", lines: Iterable[str]) -> None:
        if self.as_json:
            plain = result if isinstance(result, dict) else result.model_dump(mode="json")
            print(json.dumps(plain, indent=2, allow_nan=False, default=str))
        else:
            say(*lines)


def command(
    *settings: str, workspace: Path = DEFAULT_WORKSPACE, has_json: bool = True
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Adds a flag for each of `settings`, --workspace and --json. They arrive in the `Call`."""
    shared: list[Any] = [(name, _SETTINGS[name], None) for name in settings]
    shared += [("workspace", _Workspace, workspace), *[("as_json", _Json, False)] * has_json]
    added = [Parameter(n, Parameter.KEYWORD_ONLY, annotation=a, default=d) for n, a, d in shared]

    def with_call(function: Callable[..., None]) -> Callable[..., None]:
        @wraps(function)
        def called(workspace: Path, as_json: bool = False, **own: Any) -> None:
            given = {name: own.pop(name) for name in settings}
            flags = {name: value for name, value in given.items() if value not in (None, [], ())}
            call = Call(workspace, as_json, flags)
            if Path("socpipe.toml").exists():
                from socpipe.pipeline.setup import unread_settings

                warn(*unread_settings(call.workspace))
            function(call, **own)

        _, *parameters = signature(function).parameters.values()
        vars(called)["__signature__"] = Signature([*parameters, *added])
        return called

    return with_call


def say(*lines: str) -> None:
    for line in lines:
        print(printable(line), flush=True)


def warn(*messages: str, about: object = None) -> None:
    for message in messages:
        print(printable(f"warning: {f'{about}: ' if about else ''}{message}"), file=sys.stderr)


def table(entries: Iterable[Mapping[str, Any]]) -> Iterator[str]:
    """Under their keys, with numbers to the right. No name is cut short."""
    rows, columns = list(entries), []
    for heading in dict.fromkeys(key for row in rows for key in row):
        cells = [row.get(heading) for row in rows]
        texts = [heading, *(f"{c:.2f}" if isinstance(c, float) else _text(c) for c in cells)]
        is_numeric = any(isinstance(c, int | float) or _text(c).endswith("%") for c in cells)
        width = max(map(len, texts))
        columns.append([text.rjust(width) if is_numeric else text.ljust(width) for text in texts])
    return (f"  {'  '.join(line)}".rstrip() for line in zip(*columns, strict=True))


def _text(cell: object) -> str:
    return "-" if cell is None else str(cell)
