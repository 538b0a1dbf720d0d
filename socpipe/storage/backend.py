"""The interface of a store: bytes by key. `folder.py` and `bucket.py` are its members.

A key is a POSIX path below the store's root. Every write is atomic: a reader sees the old content
or the new, whole. An operation that cannot be completed raises `OSError`; none answers "absent"
or gives a short listing because of an error.
"""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple, Protocol

from socpipe.storage.location import Location

# File systems keep times to as little as two seconds, so a younger stamp could miss a write.
_COARSEST_CLOCK_S = 2.0


class Stamp(NamedTuple):
    """What a listing tells of a file. It changes when the file does, which spares hashing it."""

    size: int
    modified_ns: int
    changed_ns: int

    @property
    def age_s(self) -> float:
        return time.time() - self.modified_ns / 1e9

    @property
    def is_reliable(self) -> bool:
        return abs(self.age_s) > _COARSEST_CLOCK_S


class Stored(NamedTuple):
    content: bytes
    version: object
    """Stands for this content in `replace`."""


class Backend(Protocol):
    @property
    def root(self) -> Location: ...

    @property
    def local_root(self) -> Path:
        """A folder on this machine, for work in progress and for what `fetch` copies."""

    def get(self, key: str) -> Stored | None:
        """None if there is no such key."""

    def fetch(self, key: str, into: Path) -> Path | None:
        """A local file with the key's content: the stored file itself, or a copy at `into/key`."""

    def stamp(self, key: str) -> Stamp | None: ...

    def list(self, folder: str) -> dict[str, Stamp]:
        """Every key below `folder`, at any depth."""

    def put(self, key: str, content: bytes | Path) -> None:
        """A file that is given as the content may be moved."""

    def replace(self, key: str, content: bytes, version: object) -> bool:
        """False, and nothing is written, if the key is not at `version`. None means absent."""

    def delete(self, key: str) -> None:
        """A key that is absent is no error."""

    def lock(self, name: str, on_wait: Callable[[], None]) -> AbstractContextManager[None]:
        """Exclude other threads, processes and machines. A killed holder frees it."""
