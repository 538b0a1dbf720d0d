"""What a stage has to tell the user about a log that it could still use."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Note:
    """A `repair` changed values, on the evidence that `message` gives; a `warning` changed none."""

    kind: Literal["repair", "warning"]
    message: str
