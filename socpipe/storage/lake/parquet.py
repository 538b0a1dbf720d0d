"""Parquet files written and read a bounded number of rows at a time.

Compression runs on a thread of its own, beside the work on the next batch. pyarrow is loaded
late, since an ingest that finds nothing new does without it.
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polars as pl

from socpipe.columns import TIME


def write_batches(batches: Iterable[pl.DataFrame], path: Path) -> None:
    """Each batch becomes a row group, and so a batch again when it is read."""
    import pyarrow.parquet as pq

    tables = (batch.to_arrow() for batch in batches)
    table = next(tables)
    counts = [field.name for field in table.schema if field.type == "int64"]
    options = {"compression": "zstd", "use_dictionary": counts, "write_statistics": [TIME]}
    with pq.ParquetWriter(path, table.schema, **options) as writer, ThreadPoolExecutor(1) as thread:
        while table is not None:
            written = thread.submit(writer.write_table, table, row_group_size=len(table))
            table = next(tables, None)
            written.result()


def read_batches(path: Path) -> Iterator[pl.DataFrame]:
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file, ThreadPoolExecutor(1) as thread:
        ahead = thread.submit(file.read_row_group, 0, use_threads=False)
        for group in range(1, file.num_row_groups + 1):
            table = ahead.result()
            if group < file.num_row_groups:
                ahead = thread.submit(file.read_row_group, group, use_threads=False)
            yield pl.DataFrame(table)
