"""How large a file may be. Past a limit it is refused, before the memory or the time is spent."""

from socpipe.errors import LogError

GB = 10**9

STREAMED_BYTES = 50 * GB
"""Text and Parquet, which are read a piece at a time. It holds for their unpacked size too."""
LOADED_BYTES = 2 * GB
"""Workbooks, MATLAB files and vendors' binaries, which libraries load whole, once unpacked."""
WORKBOOK_CELLS = 100_000_000
PACKING_RATIO = 300
"""Logs shrink about tenfold, and a long rest fiftyfold."""
COLUMNS = 2_000
LINE_BYTES = 1_000_000
HEAD_ROWS = 1_000
"""The header must be among these."""
PARTS = 256


def check_size(size_bytes: int, limit_bytes: int, what: str = "it") -> None:
    if size_bytes > limit_bytes:
        raise LogError(
            f"{what} takes {size_bytes / GB:,.1f} GB, and the limit for this kind of file is "
            f"{limit_bytes / GB:g} GB. Export the test as CSV, in several files if need be."
        )


def check_unpacked(unpacked_bytes: int, packed_bytes: int, limit_bytes: int) -> None:
    if unpacked_bytes > max(PACKING_RATIO * packed_bytes, GB // 10):
        raise LogError(
            f"it unpacks to over {PACKING_RATIO} times its size, which is the limit. "
            "If it is a log, unpack it yourself."
        )
    check_size(unpacked_bytes, limit_bytes, "unpacked, it")


def check_columns(count: int) -> None:
    if count > COLUMNS:
        raise LogError(
            f"it has {count:,} columns, and the limit is {COLUMNS:,}. "
            "Export one row for each sample, with fewer columns."
        )


def check_parts(count: int) -> None:
    if count > PARTS:
        raise LogError(
            f"it holds {count:,} tests or channels, and the limit is {PARTS}. Split the file."
        )
