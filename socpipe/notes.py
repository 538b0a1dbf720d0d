"""What a stage has to tell the user about a log that it could still use."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

_INVISIBLE = re.compile(
    "[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
_OF_THE_CELL = re.compile(r"\b(capacity_ah|cells_in_series|label_from|voltage_m(in|ax)_v)\b")


@dataclass(frozen=True)
class Note:
    """A `repair` changed values, on the evidence that `message` gives; a `warning` changed none."""

    kind: Literal["repair", "warning"]
    message: str


def printable(text: str) -> str:
    """Without the control codes and undecodable bytes that a file's name or header may hold.

    A terminal would obey them. Line feeds and tabs are kept.
    """
    return _INVISIBLE.sub("\ufffd", text)


def placed(message: str, log_name: str, settings_path: object) -> str:
    """A message about a log, with the file and the table that each of its remedies belongs in."""
    if "in socpipe.toml" not in message:
        return message
    file_name = re.sub(r" \[[^][]*\]$", "", log_name)
    table = f" under [logs.{json.dumps(file_name, ensure_ascii=False)}]"

    def in_place(sentence: str) -> str:
        under = "" if "[logs." in sentence or _OF_THE_CELL.search(sentence) else table
        return sentence.replace("in socpipe.toml", f"in {settings_path}{under}")

    return "".join(map(in_place, re.split(r"(?<=\. )(?=[A-Z])", message)))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(names: Sequence[object], most: int = 3) -> str:
    """The first few names, for a message."""
    shown = ", ".join(sorted(map(str, names))[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def at_most(lines: Sequence[str], most: int, listed_by: str) -> list[str]:
    """The first few lines, and where the rest are."""
    if len(lines) <= most + 1:
        return list(lines)
    return [*lines[:most], f"{listed_by} lists {len(lines) - most:,} more."]
