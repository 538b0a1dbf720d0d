"""Numbers and names as people read them, the same in every page and artifact."""

import math
import re

_MISSING = "–"
_INVISIBLE = re.compile(
    "[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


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


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def printable(text: str) -> str:
    """Without what a file name may hold but a page cannot: control codes, undecodable bytes."""
    return _INVISIBLE.sub("\ufffd", text)
