"""Markdown in which a file name or a log's header stays text."""

import re
from collections.abc import Mapping, Sequence

from socpipe.report.wording import printable

_MARKUP = re.compile(
    r"""
    [\\`*\[\]<>&|~$#@]
    | (?<![^\W_])_ | _(?![^\W_])    # Inside a word, an underscore is no emphasis.
    | :(?=//) | (?<=www)\.          # These would make a link of a bare address.
    | ^[-+=](?!\d)                  # A list or a rule.
    """,
    re.VERBOSE | re.IGNORECASE,
)
_NUMBERED_ITEM = re.compile(r"^(\d+)([.)](?: |$))")


def text(words: str) -> str:
    """One line that shows as it is written."""
    line = " ".join(printable(words).split())
    return _NUMBERED_ITEM.sub(r"\1\\\2", _MARKUP.sub(r"\\\g<0>", line))


def bullets(lines: Sequence[str]) -> str:
    return "\n".join(f"- {text(line)}" for line in lines)


def table(rows: Sequence[Mapping[str, object]]) -> str:
    """The first row's keys are the header."""
    if not rows:
        return ""
    header = list(rows[0])
    lines = [header, *([str(row[key]) for key in header] for row in rows)]
    head, *body = ("| " + " | ".join(map(text, cells)) + " |" for cells in lines)
    return "\n".join([head, "|" + " --- |" * len(header), *body])
