"""ASAM MDF, which vehicles' loggers write. Each group of channels has a clock of its own."""

import gc
import re
import shutil
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any

import numpy as np
import polars as pl

from socpipe.errors import LogError
from socpipe.logs import limits
from socpipe.logs.blocks import BLOCK_ROWS
from socpipe.logs.containers.binaries import import_extra
from socpipe.logs.containers.sheet import Sheet, rows_as_text
from socpipe.logs.refusals import opening_as

_UNFINALISED = b"UnFinMF "
"""Its logger lost power or is still writing, so its counts and lengths are not filled in."""
MARKS = (b"MDF     ", _UNFINALISED)
_KIND = "an ASAM MDF file"
_CLOCKS = ["Time [s]", "Date Time"]
_HEAD_ROWS = 30
_OF_A_BATTERY = re.compile("volt|curr|temp|soc|batt|cell|bms|hv|pack|spann|strom", re.IGNORECASE)


class MdfSheet(Sheet):
    """Time, date and a column for each channel. Only the channels asked for are loaded whole."""

    def __init__(self, path: Path, start: bytes, scratch: Path) -> None:
        self._path, self._mode = path, "rb"
        if start.startswith(_UNFINALISED):  # The library finalises a file by writing into it.
            self._path, self._mode = shutil.copyfile(path, scratch / "finalised"), "r+b"
        with self._opened() as file:
            self._start = _start(file)
            self._places = _places(file)
            signals = [self._signal(file, n, _HEAD_ROWS) for n in range(len(self._places))]
        names = [f"{each.name} [{each.unit}]" if each.unit else each.name for each in signals]
        columns = [map(str, each.samples.tolist() if _is_numeric(each) else []) for each in signals]
        clocks = rows_as_text(self._clocks(pl.Series(np.arange(_HEAD_ROWS, dtype=float))))
        rows = [[*cells, *(next(each, "") for each in columns)] for cells in clocks]
        super().__init__("", [[*_CLOCKS, *names], *rows])

    def frames(self, first_row: int, columns: Mapping[int, bool]) -> Iterator[pl.DataFrame]:
        groups: dict[int, pl.DataFrame] = {}
        with self._opened() as file:
            for index in (index for index in columns if index >= len(_CLOCKS)):
                signal = self._signal(file, index - len(_CLOCKS), None)
                is_invalid = False if signal.invalidation_bits is None else signal.invalidation_bits
                values = np.where(is_invalid, np.nan, signal.samples).astype(float)
                time_s = signal.timestamps.astype(float)
                group = groups.setdefault(hash(time_s.tobytes()), pl.DataFrame({"time": time_s}))
                group.hstack([pl.Series(str(index), values)], in_place=True)
                size_bytes = sum(int(each.estimated_size()) for each in groups.values())
                limits.check_size(size_bytes, limits.LOADED_BYTES, "unpacked, it")
        rows = pl.concat(groups.values(), how="diagonal").sort("time", maintain_order=True)
        for frame in rows.iter_slices(BLOCK_ROWS):
            yield frame.hstack(self._clocks(frame["time"]))

    def _clocks(self, time_s: pl.Series) -> pl.DataFrame:
        moment = pl.lit(self._start, pl.Datetime if self._start is None else None)
        moment += pl.duration(microseconds=pl.first() * 1e6)
        return time_s.to_frame().select(pl.first().alias("0"), moment.alias("1"))

    def _signal(self, file: Any, number: int, records: int | None) -> Any:
        group, index = self._places[number]
        place = [(None, group, index)]
        return file.select(
            place, record_count=records, ignore_value2text_conversions=True, validate=False
        )[0]

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        asammdf = import_extra("asammdf", _KIND, "CSV")
        with (
            self._path.open(self._mode) as stream,
            opening_as(_KIND),
            _open(asammdf, stream) as file,
        ):
            yield file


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
    placed: datetime = start.astimezone(UTC) if start.tzinfo else start
    return placed


def _places(file: Any) -> list[tuple[int, int]]:
    """The group and the index of each channel that has values and is no clock."""
    channels = {
        (group, index): channel.name
        for group, each in enumerate(file.groups)
        for index, channel in enumerate(each.channels)
        if each.channel_group.cycles_nr and index != file.masters_db.get(group)
    }
    decoded = {place: name for place, name in channels.items() if not re.match("(CAN|LIN)_", name)}
    if not any(map(_OF_A_BATTERY.search, decoded.values())) and any(
        name.startswith("CAN_DataFrame") for name in channels.values()
    ):
        raise LogError(
            "it holds raw CAN frames and no decoded signals of a battery. Decode it with the "
            "vehicle's DBC file, as asammdf's extract_bus_logging does, and save it again."
        )
    if len(channels) > limits.COLUMNS - len(_CLOCKS):
        channels = {place: name for place, name in channels.items() if _OF_A_BATTERY.search(name)}
    limits.check_columns(len(channels))
    return list(channels)


def _is_numeric(signal: Any) -> bool:
    return bool(signal.samples.ndim == 1 and signal.samples.dtype.kind in "fiub")
