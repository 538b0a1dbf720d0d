"""Numbers and names as people read them. In Markdown, a file's name or a header stays text."""

import math
import re
from collections.abc import Sequence

from socpipe.notes import printable

_MISSING = "–"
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


def number(value: float | None, digits: int = 2) -> str:
    if value is None or not math.isfinite(value):
        return _MISSING
    return f"{value:z,.{digits}f}".replace("-", "−")


def short_number(value: float) -> str:
    """With no more digits than it needs."""
    return f"{value:z,.8g}".replace("-", "−")


def percent(fraction: float | None, digits: int = 0) -> str:
    if fraction is None or not math.isfinite(fraction):
        return _MISSING
    return f"{number(100 * fraction, digits)}%"


def celsius(temperature_c: float | None) -> str:
    return "unknown" if temperature_c is None else f"{number(temperature_c, 0)}\u00a0°C"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{number(seconds, 1 if seconds < 10 else 0)}\u00a0s"
    if seconds < 6000:
        return f"{number(seconds / 60, 0)}\u00a0min"
    return f"{number(seconds / 3600, 1)}\u00a0h"


def shortened(name: str, most: int) -> str:
    """Names differ most at their ends."""
    return name if len(name) <= most else "…" + name[1 - most :]


def markdown_text(words: str) -> str:
    """One line that shows as it is written."""
    line = " ".join(printable(words).split())
    return _NUMBERED_ITEM.sub(r"\1\\\2", _MARKUP.sub(r"\\\g<0>", line))


def markdown_list(lines: Sequence[str]) -> str:
    return "\n".join(f"- {markdown_text(line)}" for line in lines)
