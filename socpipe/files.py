"""Files on this machine: each is replaced whole or not at all."""

import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Windows refuses to replace a file while any program has it open, such as a virus scanner.
_WAIT_FOR_READERS_S = 10.0 if sys.platform == "win32" else 0.0


@contextmanager
def replacing(target: Path, aside: Path | None = None) -> Iterator[Path]:
    """Yield a path to write to. It becomes `target` when the block ends without an error.

    Until then it lies hidden beside `target`, or in the folder `aside` on the same disk.
    """
    partial = (aside or target.parent) / f".{uuid.uuid4().hex}.partial"
    partial.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield partial
        move(partial, target)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise


def write_whole(target: Path, content: str | bytes) -> None:
    """Text is written as UTF-8."""
    with replacing(target) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)


def move(finished: Path, target: Path) -> None:
    """Atomically, so both must be on one disk."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if not _WAIT_FOR_READERS_S:
        finished.replace(target)
        return
    import tenacity  # It loads asyncio, which a quick command should not wait for.

    tenacity.Retrying(
        retry=tenacity.retry_if_exception_type(PermissionError),
        stop=tenacity.stop_after_delay(_WAIT_FOR_READERS_S),
        wait=tenacity.wait_exponential(0.01, max=0.5),
        reraise=True,
    )(finished.replace, target)
