"""What commands print. File names are text, never markup, and no table cuts one short."""

import json
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

from socpipe.notes import printable

if TYPE_CHECKING:
    from pydantic import BaseModel

Cell = str | int | float | None
Shown = TypeVar("Shown", bound="BaseModel")


def print_json(result: "dict[str, Any] | BaseModel") -> None:
    plain = result if isinstance(result, dict) else result.model_dump(mode="json")
    print(json.dumps(plain, indent=2, allow_nan=False, default=str))


def show(result: Shown, as_json: bool, as_text: Callable[[Shown], None]) -> None:
    (print_json if as_json else as_text)(result)


def say(message: str) -> None:
    print(printable(message))


def warn(message: str) -> None:
    print(f"warning: {printable(message)}", file=sys.stderr)


def fail(message: str, exit_code: int) -> NoReturn:
    print(f"error: {printable(message)}", file=sys.stderr)
    sys.exit(exit_code)


def print_table(header: Sequence[str], rows: Sequence[Sequence[Cell]]) -> None:
    if not rows:
        return
    lines = [[_text(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    numeric = [any(map(_is_number, column)) for column in zip(*rows, strict=True)]
    for line in lines:
        cells = (
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(line, widths, numeric, strict=True)
        )
        print(("  " + "  ".join(cells)).rstrip())


def _text(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.2f}"
    return "-" if cell is None else printable(str(cell))


def _is_number(cell: Cell) -> bool:
    return isinstance(cell, int | float) or (cell or "").endswith("%")


def conclude(result: dict[str, Any], as_json: bool, text: str, about: object = None) -> None:
    """Its warnings, each `about` a file, and then either the result or `text`."""
    for message in result.get("warnings", ()):
        warn(f"{about}: {message}" if about else message)
    print_json(result) if as_json else say(text)
