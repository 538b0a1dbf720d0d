"""What a stage has to tell the user about a log that it could still use."""

import re
from dataclasses import dataclass
from typing import Literal

_INVISIBLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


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
