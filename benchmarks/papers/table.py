"""A paper's rows as a markdown table, and its place in the docs."""

import re
from collections.abc import Sequence
from typing import NamedTuple


class Row(NamedTuple):
    experiment: str
    data: str
    published: str
    recipe: str
    default: str
    remark: str = ""


def markdown(rows: Sequence[Row]) -> str:
    """The table, and below it the verdict that follows from its figures."""
    lines = [("Experiment", "Data", "Paper", "Its recipe", "Our default", "Remark"), ("---",) * 6]
    lines += [row._replace(default=f"**{row.default}**") if _behind(row) else row for row in rows]
    verdict = "Our default is at or below the paper's figure wherever both are given."
    if behind := [f"- {row.experiment} ({row.data})" for row in rows if _behind(row)]:
        verdict = "\n".join(
            ["Our default is **not** at or below the paper's figure in:\n", *behind]
        )
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + f"\n\n{verdict}"


def with_table(page: str, paper: str, table: str) -> str:
    """The page with `table` in place of what stood between the paper's two marks."""
    opening, closing = f"<!-- {paper} -->", f"<!-- /{paper} -->"
    before, after = page[: page.index(opening)], page[page.index(closing) :]
    return f"{before}{opening}\n{table}\n\n{after}"


def _behind(row: Row) -> bool:
    """Figures are errors, compared one by one. A single published one holds for all of ours."""
    published, ours = _figures(row.published), _figures(row.default)
    if not (published and ours):
        return False
    limits = published * len(ours) if len(published) == 1 else published
    return any(figure > limit for figure, limit in zip(ours, limits, strict=True))


def _figures(cell: str) -> list[float]:
    return [float(figure) for figure in re.findall(r"\d+\.\d+", cell)]
