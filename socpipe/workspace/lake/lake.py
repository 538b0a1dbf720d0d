"""Reading from the lake, and the keys under which it keeps things."""

import hashlib
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from socpipe import columns
from socpipe.workspace.lake.catalogue import Catalogue, StoredTest, make_catalogue
from socpipe.workspace.lake.parquet import read_batches
from socpipe.workspace.lake.records import RawFile, StoredLog, location_of
from socpipe.workspace.store import DamagedFileError, Store

BLOBS = "lake/logs"
_RECORDS = "lake/files"
# A run that began before a log was replaced may still be reading the old file.
_KEEP_UNUSED_S = 24 * 3600


@dataclass(frozen=True)
class Lake:
    store: Store

    def tests(self) -> list[StoredTest]:
        """The labelled tests, each once, in order of name."""
        return self.catalogue().tests

    def catalogue(self) -> Catalogue:
        return make_catalogue(self.files())

    def read(self, test: StoredTest) -> pl.DataFrame:
        """All rows of a test, on one clock, once its files have matched their hashes."""
        frame = self._whole(test.logs[0])
        for log in test.logs[1:]:
            shift_s = frame[columns.TIME][-1] + log.context.starts_after_s
            later = self._whole(log).with_columns(
                pl.col(columns.TIME) - log.summary.first.time_s + shift_s
            )
            # These count from the start of each file.
            frame = pl.concat([frame, later], how="diagonal_relaxed").drop(
                columns.NET_CAPACITY, columns.STEP_COUNT, strict=False
            )
        return frame

    def logs(self, paths: Iterable[Path]) -> list[StoredLog]:
        """The logs of these raw files that passed their contracts, labelled or not."""
        files = (
            self.store.read_record(_key(location_of(path.resolve())), RawFile) for path in paths
        )
        return [log for file in files if file for log in file.logs if log.blob]

    def batches(self, log: StoredLog) -> Iterator[pl.DataFrame]:
        return read_batches(self._checked(log))

    def files(self, *, forget_damaged: list[Path] | None = None) -> list[RawFile]:
        """Every record. With `forget_damaged`, broken ones are removed and listed there."""
        files = []
        for key in self.store.keys(_RECORDS):
            try:
                files.append(self.store.read_record(key, RawFile))
            except DamagedFileError as error:
                if forget_damaged is None:
                    raise
                forget_damaged.append(error.path)
                self.store.remove(key)
        return sorted(filter(None, files), key=lambda file: (file.name, file.location))

    def remember(self, file: RawFile, earlier: RawFile | None) -> None:
        """Make a file's logs visible, in place of what `earlier` showed."""
        dropped = _blobs([earlier] if earlier else []) - _blobs([file])
        for blob in dropped:
            self._touch(blob)
        self.store.write(_key(file.location), file.model_dump_json().encode())

    def forget(self, file: RawFile) -> None:
        self.store.remove(_key(file.location))

    def sweep(self, files: list[RawFile]) -> None:
        """Remove Parquet files that none of `files` has named for a day."""
        for key in set(self.store.keys(BLOBS, "*.parquet")) - _blobs(files):
            with suppress(OSError):
                if time.time() - self.store.path(key).stat().st_mtime > _KEEP_UNUSED_S:
                    self.store.remove(key)

    def _whole(self, log: StoredLog) -> pl.DataFrame:
        return pl.read_parquet(self._checked(log), glob=False)

    def _checked(self, log: StoredLog) -> Path:
        assert log.blob
        try:
            return self.store.checked(log.blob)
        except DamagedFileError as error:
            # Decay leaves a file's times as they were. New ones make the next ingest hash it.
            self._touch(log.blob)
            raise DamagedFileError(error.path, f"{error.cause} (it holds {log.name})") from None

    def _touch(self, blob: str) -> None:
        with suppress(OSError):
            os.utime(self.store.path(blob))


def _key(location: str) -> str:
    return f"{_RECORDS}/{hashlib.sha256(location.encode()).hexdigest()[:32]}.json"


def _blobs(files: list[RawFile]) -> set[str]:
    return {log.blob for file in files for log in file.logs if log.blob}
