"""Files on this machine: writes that are whole or not at all, full disks, the user's folders."""

import errno
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

import platformdirs

from socpipe.errors import DiskFullError, SocpipeError

# Windows refuses to replace a file while any program has it open, such as a virus scanner.
_WAIT_FOR_READERS_S = 10.0 if sys.platform == "win32" else 0.0


@contextmanager
def replacing(target: Path, aside: Path | None = None) -> Iterator[Path]:
    """Yield a path to write to. It becomes `target` when the block ends without an error.

    Until then it lies hidden beside `target`, or in the folder `aside` on the same disk.
    """
    partial = (aside or target.parent) / f".{uuid.uuid4().hex}.partial"
    try:
        with naming_a_full_disk(partial.parent):
            partial.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            move(partial, target)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise


def write_private(target: Path, text: str) -> None:
    """For this user alone, from the first byte. So is its folder, if that is new."""
    target.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with replacing(target) as partial:
        partial.touch(mode=0o600)
        partial.write_bytes(text.encode())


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


def is_disk_full(error: object) -> bool:
    no_room = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
    return no_room or isinstance(error, DiskFullError)


@contextmanager
def naming_a_full_disk(folder: Path) -> Iterator[None]:
    """Around writes below `folder`. polars' errors have no number, so the disk is asked too."""
    try:
        yield
    except SocpipeError:
        raise
    except Exception as error:
        if is_disk_full(error) or (folder.is_dir() and not shutil.disk_usage(folder).free):
            raise DiskFullError(folder) from error
        raise


def user_folder(kind: Literal["cache", "state"]) -> Path:
    """This user's own, which is on this machine even if the data are not."""
    find = platformdirs.user_cache_path if kind == "cache" else platformdirs.user_state_path
    with suppress(OSError, RuntimeError):
        if os.access(folder := find("socpipe", appauthor=False, ensure_exists=True), os.W_OK):
            return folder
    raise SocpipeError(
        f"This user has no {kind} folder to write to. Set XDG_{kind.upper()}_HOME to one."
    )
