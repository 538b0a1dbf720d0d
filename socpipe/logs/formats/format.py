"""What a reader declares. Encodings, dialects, units, clocks and signs are solved beneath it."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Literal

from socpipe.logs.headers import Header, key


@dataclass(frozen=True, eq=False)
class Format:
    name: str
    marks: Sequence[set[str]] = ()
    """Sets of headers. A file that has all of any one set is of this format."""
    spellings: Set[str] = frozenset()
    """Like a set of marks, for a format that only its punctuation tells from a plain table."""
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """Signal -> its headers, best first, where they differ from a plain table's."""
    not_columns: Sequence[str] = ()
    """Headers that do not mean here what they would in a plain table."""
    is_cycler: bool = True
    """Its bare headers are in volts and amperes, and a probe that is not plugged in reads 0."""
    date_order: Literal["day-first", "month-first"] | None = None
    """Set only if the software ignores the computer's locale."""
    counter_is_exact: bool = False
    """Its net count is never reset and has digits enough to give a current that is missing."""
    cycle_counts_loops: bool = False
    """Its cycle number is the counter of a loop in the schedule, which starts again with each."""
    start_label: str | None = None
    """What stands before the date of time zero, in the lines above the header."""
    rest_only_mark: str | None = None
    """A header that, with no current beside it, marks a technique that draws none."""

    def recognises(self, headers: Sequence[Header]) -> bool:
        if self.spellings and self.spellings <= {header.text for header in headers}:
            return True
        names = {header.name for header in headers} | {key(header.text) for header in headers}
        return any({key(mark) for mark in marks} <= names for marks in self.marks)
