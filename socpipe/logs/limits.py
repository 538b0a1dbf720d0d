"""How large a file may be. Past a limit it is refused, before the memory or the time is spent."""

from typing import NoReturn

from socpipe.errors import LogError

GB = 10**9

STREAMED_BYTES = 50 * GB
"""Text and Parquet, which are read a piece at a time. It holds for their unpacked size too."""
LOADED_BYTES = 2 * GB
"""MATLAB files and vendors' binaries, which libraries load whole, once unpacked."""
WORKBOOK_BYTES = GB
"""Unpacked. A full worksheet of twenty columns takes about this much, and half a minute."""
WORKBOOK_CELLS = 30_000_000
"""In all sheets, to the furthest cell of each. The library takes 32 bytes even for an empty one."""
MATLAB_DEPTH = 32
MATLAB_ELEMENTS = 20_000
"""Of cell and struct arrays in version 7.3, where each is a data set of its own."""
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


def check_depth(depth: int) -> None:
    if depth > MATLAB_DEPTH:
        raise LogError(
            f"it nests structs or cell arrays over {MATLAB_DEPTH} deep, which is the limit. "
            "Save the log by itself, as a table or as a struct of vectors."
        )


def refuse_matlab_elements() -> NoReturn:
    raise LogError(
        f"its structs and cell arrays have over {MATLAB_ELEMENTS:,} elements, which is the limit "
        "for version 7.3. Save the log by itself, or with -v7."
    )
