"""The unit of an ingest's work. It holds no rows, so it is cheap to send to another machine."""

from dataclasses import dataclass, field
from pathlib import Path

from socpipe.storage.lake.records import Context, RawFile
from socpipe.storage.lake.stamps import stamp_of

_BATCH_FILES = 64
_BATCH_BYTES = 32_000_000
_SHARES = 8


@dataclass(frozen=True)
class Job:
    path: Path
    name: str
    recipe: str
    earlier: RawFile | None = None
    from_lake: bool = False
    """Label `earlier`'s stored rows anew, and leave the raw file alone."""
    contexts: dict[str, Context] = field(default_factory=dict)
    """By log id."""


def batched(jobs: list[Job], shared_out: bool) -> list[list[Job]]:
    """Small files share a batch, because a task and a validation each have a fixed cost.

    Work that is `shared_out` among workers is cut finer, so that none of them idles.
    """
    most_files = min(_BATCH_FILES, 1 + len(jobs) // _SHARES) if shared_out else _BATCH_FILES
    batches: list[list[Job]] = []
    batch_bytes = 0
    for job in jobs:
        stamp = stamp_of(job.path)
        size = stamp.size if stamp else 0
        if not batches or len(batches[-1]) == most_files or batch_bytes + size > _BATCH_BYTES:
            batches.append([])
            batch_bytes = 0
        batches[-1].append(job)
        batch_bytes += size
    return batches
