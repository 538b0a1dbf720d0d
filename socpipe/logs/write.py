"""Write a log's rows as CSV or Parquet. The file appears whole or not at all."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import polars as pl
from polars.io.plugins import register_io_source

from socpipe.errors import UsageError
from socpipe.files import replacing


def check_destination(path: Path, source: Path) -> None:
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise UsageError(f"{path}: socpipe writes .csv or .parquet. End the name with one of them.")
    if path.is_dir():
        raise UsageError(f"{path}: it is a folder. Name a file.")
    if path.exists() and source.exists() and path.samefile(source):
        raise UsageError(f"{path}: that is the raw log, which is never changed. Name another file.")


def write_table(batches: Iterable[pl.DataFrame], path: Path) -> None:
    remaining = iter(batches)
    first = next(remaining)
    rows = register_io_source(lambda *_: chain([first], remaining), schema=first.schema)
    with replacing(path) as partial, partial.open("wb") as file:
        if path.suffix.lower() == ".csv":
            rows.sink_csv(file)
        else:
            rows.sink_parquet(file, compression="snappy")
