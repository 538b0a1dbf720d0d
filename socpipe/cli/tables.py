"""Plain tables that never cut a name short, whatever the terminal's width."""

from collections.abc import Sequence

from socpipe.notes import printable

Cell = str | int | float | None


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
