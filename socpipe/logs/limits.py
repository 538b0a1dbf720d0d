"""How large a file may be. Past a limit it is refused, before the memory or the time is spent."""

from dataclasses import dataclass

from socpipe.errors import LogError

GB = 10**9
LINE_BYTES = 1_000_000
HEAD_ROWS = 1_000
"""The header must be among these."""


@dataclass
class Limit:
    most: int
    finding: str
    """With a place for the count."""
    remedy: str
    unit: int = 1

    def check(self, count: float) -> None:
        if count > self.most:
            finding, most = self.finding.format(count / self.unit), self.most / self.unit
            raise LogError(f"{finding}, and the limit is {most:,.0f}. {self.remedy}.")


_SIZE, _AS_CSV = "unpacked, it takes {:,.1f} GB", "Export it as CSV, in several files if need be"
_ALONE = "Save the log by itself, as a table or as a struct of vectors"

STREAMED_BYTES = Limit(50 * GB, _SIZE, _AS_CSV, GB)
"""Text and Parquet, which are read a piece at a time."""
LOADED_BYTES = Limit(2 * GB, _SIZE, _AS_CSV, GB)
"""MATLAB files and vendors' binaries, which libraries load whole."""
WORKBOOK_BYTES = Limit(GB, _SIZE, _AS_CSV, GB)
"""A full worksheet of twenty columns takes about this much, and half a minute."""
WORKBOOK_CELLS = Limit(30_000_000, "its sheets reach over {:,.0f} cells", _AS_CSV)
"""To the furthest cell of each. The library takes 32 bytes even for an empty one."""
PACKING_RATIO = Limit(300, "it unpacks to over {:,.0f} times its size", "Unpack it yourself")
"""Logs shrink about tenfold, and a long rest fiftyfold."""
MATLAB_DEPTH = Limit(32, "it nests structs or cell arrays {:.0f} deep", _ALONE)
MATLAB_ELEMENTS = Limit(20_000, "its arrays have over {:,.0f} elements", f"{_ALONE}, or with -v7")
"""Of cell and struct arrays in version 7.3, where each is a data set of its own."""
COLUMNS = Limit(2_000, "it has {:,.0f} columns", "Export a row for each sample, with fewer columns")
PARTS = Limit(256, "it holds {:,.0f} tests or channels", "Split the file")
