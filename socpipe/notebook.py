"""What users of notebooks expect: a pandas frame is accepted, and a result shows itself."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

import polars as pl

from socpipe import columns
from socpipe.errors import LogError, UsageError
from socpipe.notes import printable

if TYPE_CHECKING:
    import pandas as pd


def as_polars(log: "pl.DataFrame | pd.DataFrame") -> pl.DataFrame:
    """A pandas index that has a name of its own, such as the test time, becomes a column."""
    if not isinstance(log, pl.DataFrame):
        import pandas as pd

        if not isinstance(log, pd.DataFrame):
            raise UsageError(
                f"A log must be a polars or pandas DataFrame, not {type(log).__name__}. "
                "socpipe.read makes one from a file."
            )
        named = all(name and name not in log.columns for name in log.index.names)
        log = pl.from_pandas(log.reset_index() if named else log)
    if missing := ", ".join(name for name in columns.REQUIRED if name not in log.columns):
        raise LogError(f"The table has no column {missing}. Rename its own, or use socpipe.read.")
    return log


def html_table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """Every value stays text. The first of each row is its heading."""

    def cell(tag: str, value: object) -> str:
        text = f"{value:.2f}" if isinstance(value, float) else "" if value is None else str(value)
        # The classes keep Jupyter from reading a name between dollar signs as mathematics.
        plain = 'class="tex2jax_ignore mathjax_ignore" style="text-align:left"'
        return f"<{tag} {plain}>{escape(printable(text))}</{tag}>"

    lines = ["".join(cell("th", name) for name in header)] if header else []
    lines += [cell("th", name) + "".join(cell("td", v) for v in values) for name, *values in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"
