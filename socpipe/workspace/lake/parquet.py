"""Parquet files written and read a bounded number of rows at a time."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import polars as pl
import pyarrow.parquet as pq

_ROW_GROUP_ROWS = 1_100_000


def write_batches(batches: Iterable[pl.DataFrame], path: Path) -> None:
    """Each batch becomes a row group, and so a batch again when it is read."""
    tables = (batch.rechunk().to_arrow() for batch in batches)
    first = next(tables)
    with pq.ParquetWriter(path, first.schema, compression="zstd", use_dictionary=False) as writer:
        writer.write_table(first, row_group_size=_ROW_GROUP_ROWS)
        del first
        for table in tables:
            writer.write_table(table, row_group_size=_ROW_GROUP_ROWS)


def read_batches(path: Path) -> Iterator[pl.DataFrame]:
    with pq.ParquetFile(path) as file:
        for group in range(file.num_row_groups):
            yield pl.DataFrame(file.read_row_group(group))
