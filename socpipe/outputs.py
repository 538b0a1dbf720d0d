"""Files written for the user. One is replaced only if the same command wrote it, as it stands.

A CSV file has no room for a mark of origin. So each output leaves a receipt in this user's state
folder, named by the command and by the file's name, size and time of change.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import polars as pl
from polars.io.plugins import register_io_source

from socpipe.errors import SocpipeError, UsageError
from socpipe.files import replacing, user_folder

TABLE_SUFFIXES = (".csv", ".parquet")
# A spreadsheet runs a cell that begins so, unless an apostrophe marks it as text.
_FORMULA = r"^[=+\-@\t\r]"
# A user without a state folder can still write, and needs --force the next time.
_NO_RECEIPTS = (OSError, SocpipeError)


@dataclass(frozen=True)
class Outputs:
    command: str
    force: bool = False

    def check(self, path: Path, suffixes: tuple[str, ...], source: Path) -> None:
        """Refuse a wrong `path` before any work is done. Not even force replaces the `source`."""
        if path.suffix.lower() not in suffixes or path.is_dir():
            raise UsageError(f"{path}: name a file that ends in {' or '.join(suffixes)}.")
        if path.exists() and source.exists() and path.samefile(source):
            raise UsageError(f"{path}: that is the raw log, which is never changed. Name another.")
        self._refuse_others([path])

    def write(self, folder: Path, files: Mapping[str, str | bytes]) -> list[Path]:
        """Name -> content, with text as UTF-8. If one is refused, none is written."""
        if folder.exists() and not folder.is_dir():
            raise UsageError(f"{folder} is a file. Name a folder.")
        wanted = {folder / n: c.encode() if isinstance(c, str) else c for n, c in files.items()}
        changed = [p for p in wanted if not (p.is_file() and p.read_bytes() == wanted[p])]
        self._refuse_others(changed)
        for path in changed:
            with self._replacing(path) as partial:
                partial.write_bytes(wanted[path])
        return list(wanted)

    def write_table(self, path: Path, batches: Iterable[pl.DataFrame]) -> None:
        remaining = iter(batches)
        first = next(remaining)
        rows = register_io_source(lambda *_: chain([first], remaining), schema=first.schema)
        self._refuse_others([path])
        with self._replacing(path) as partial, partial.open("wb") as file:
            if path.suffix.lower() == ".csv":
                rows.with_columns(pl.col(pl.String).str.replace(_FORMULA, "'$0")).sink_csv(file)
            else:
                rows.sink_parquet(file, compression="snappy")

    def _refuse_others(self, paths: Iterable[Path]) -> None:
        others = [p for p in paths if os.path.lexists(p) and not self._is_ours(p)]
        if others and not self.force:
            raise UsageError(
                f"{', '.join(map(str, others))}: already there, and not as {self.command} wrote "
                "it. Nothing was changed. Write elsewhere, or replace it with --force "
                "(in Python, force=True)."
            )

    def _is_ours(self, path: Path) -> bool:
        with suppress(*_NO_RECEIPTS):
            return self._receipt(path, path).exists()
        return False

    @contextmanager
    def _replacing(self, path: Path) -> Iterator[Path]:
        outdated = self._receipt(path, path) if self._is_ours(path) else None
        with replacing(path) as partial:
            yield partial
            with suppress(*_NO_RECEIPTS):
                self._receipt(path, partial).touch()
        if outdated and outdated != self._receipt(path, path):
            outdated.unlink(missing_ok=True)

    def _receipt(self, path: Path, written: Path) -> Path:
        status, folder = written.lstat(), user_folder("state") / "outputs"
        folder.mkdir(exist_ok=True)
        facts = ascii((self.command, path.name, status.st_size, status.st_mtime_ns))
        return folder / hashlib.sha256(facts.encode()).hexdigest()
