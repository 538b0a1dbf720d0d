"""A file's size and times, which spare hashing one that was not touched."""

import time
from pathlib import Path
from typing import NamedTuple

# File systems keep times to as little as two seconds, so a younger stamp could miss a write.
_COARSEST_CLOCK_S = 2.0


class Stamp(NamedTuple):
    size: int
    modified_ns: int
    changed_ns: int

    @property
    def age_s(self) -> float:
        return time.time() - self.modified_ns / 1e9


def stamp_of(path: Path) -> Stamp | None:
    """None if the file is gone."""
    try:
        status = path.stat()
    except OSError:
        return None
    return Stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def if_trustworthy(stamp: Stamp | None) -> Stamp | None:
    return stamp if stamp and abs(stamp.age_s) > _COARSEST_CLOCK_S else None
