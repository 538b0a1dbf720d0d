"""ASAM MDF, which vehicles' loggers write. Each group of channels has a clock of its own."""

import gc
import re
import shutil
import sys
import traceback
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial
from itertools import count
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl

from socpipe.errors import LogError
from socpipe.logs import limits
from socpipe.logs.blocks import BLOCK_ROWS
from socpipe.logs.containers.binaries import import_extra
from socpipe.logs.containers.sheet import Frames, Sheet, Wanted, opening_as

_UNFINALISED = b"UnFinMF "
"""Its logger lost power or is still writing, so its counts and lengths are not filled in."""
MARKS = (b"MDF     ", _UNFINALISED)
_KIND = "an ASAM MDF file"
_HEAD_ROWS = 30
_OF_A_BATTERY = re.compile("volt|curr|temp|soc|batt|cell|bms|hv|pack|spann|strom", re.IGNORECASE)


def mdf_sheets(path: Path, start: bytes, scratch: Path) -> Iterator[list[Sheet]]:
    asammdf, mode = import_extra("asammdf", _KIND, "CSV"), "rb"
    if start.startswith(_UNFINALISED):  # The library finalises a file by writing into it.
        path, mode = shutil.copyfile(path, scratch / "finalised"), "r+b"
    with path.open(mode) as stream, opening_as(_KIND):
        _limit_seeks(stream, 200_000 + path.stat().st_size // 8)
        with _open(asammdf, stream) as file:
            yield [_sheet(file)]


def _limit_seeks(stream: Any, most: int) -> None:
    """The library would follow a damaged file's links round and round for ever."""
    seek, seeks = stream.seek, count()

    def limited(*place: int) -> Any:
        if next(seeks) > most:
            raise ValueError("its blocks link in a circle")
        return seek(*place)

    stream.seek = limited


def _sheet(file: Any) -> Sheet:
    """Time, and a column for each channel. Only the channels asked for are loaded whole."""
    places = _places(file)
    select = partial(file.select, ignore_value2text_conversions=True, validate=False)

    def frames(first_row: int, columns: Wanted) -> Frames:
        groups: dict[int, pl.DataFrame] = {}
        with opening_as(_KIND):
            for index in filter(None, columns):
                (signal,) = select([(None, *places[index - 1])])
                is_invalid = False if signal.invalidation_bits is None else signal.invalidation_bits
                values = np.where(is_invalid, np.nan, signal.samples).astype(float)
                time_s = signal.timestamps.astype(float)
                group = groups.setdefault(hash(time_s.tobytes()), pl.DataFrame({"0": time_s}))
                group.hstack([pl.Series(str(index), values)], in_place=True)
                limits.LOADED_BYTES.check(sum(each.estimated_size() for each in groups.values()))
        rows = pl.concat(groups.values(), how="diagonal").sort("0", maintain_order=True)
        return rows.iter_slices(BLOCK_ROWS)

    signals = [select([(None, *place)], record_count=_HEAD_ROWS)[0] for place in places]
    names = [f"{each.name} [{each.unit}]" if each.unit else each.name for each in signals]
    numbers = (n.samples if n.samples.dtype.kind in "fiub" else np.empty(0) for n in signals)
    cells = [map(str, each.tolist() if each.ndim == 1 else []) for each in numbers]
    rows = [[f"{n}.0", *(next(each, "") for each in cells)] for n in range(_HEAD_ROWS)]
    return Sheet("", [["Time [s]", *names], *rows], frames, start=str(_start(file)))


def _open(asammdf: Any, stream: IO[Any]) -> Any:
    """A file that the library fails to open fails again as it is freed, and prints a traceback."""
    try:
        return asammdf.MDF(stream)
    except Exception as error:
        hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
        traceback.clear_frames(error.__traceback__)
        gc.collect()
        sys.unraisablehook = hook
        raise


def _start(file: Any) -> datetime | None:
    """In UTC, or with no zone if the file gives local time."""
    header = file.header
    start: datetime | None = header.start_time
    if file.version < "4" and not getattr(header, "abs_time", 0):
        # The library would place these in the zone of this computer.
        written = pl.Series([header.date + header.time]).cast(pl.String)
        start = written.str.to_datetime("%d:%m:%Y%H:%M:%S", strict=False).item()
    if start is None or start.year <= 1990:  # A logger with no clock begins in 1970 or 1980.
        return None
    return start.astimezone(UTC) if start.tzinfo else start


def _places(file: Any) -> list[tuple[int, int]]:
    """The group and the index of each channel that has values and is no clock."""
    channels = {
        (group, index): channel.name
        for group, each in enumerate(file.groups)
        for index, channel in enumerate(each.channels)
        if each.channel_group.cycles_nr and index != file.masters_db.get(group)
    }
    decoded = (name for name in channels.values() if not re.match("(CAN|LIN)_", name))
    has_frames = any(name.startswith("CAN_DataFrame") for name in channels.values())
    if has_frames and not any(map(_OF_A_BATTERY.search, decoded)):
        raise LogError(
            "it holds raw CAN frames and no decoded signals of a battery. Decode it with the "
            "vehicle's DBC file, as asammdf's extract_bus_logging does, and save it again."
        )
    if len(channels) >= limits.COLUMNS.most:
        channels = {place: name for place, name in channels.items() if _OF_A_BATTERY.search(name)}
    limits.COLUMNS.check(len(channels))
    return list(channels)
