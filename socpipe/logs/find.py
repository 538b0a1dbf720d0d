"""From the LOGS of a command to files and their names."""

import errno
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from socpipe.errors import SocpipeError, UsageError

_CLUTTER = {"thumbs.db", "desktop.ini", "__macosx", "__pycache__"}
_DEAD_ENDS = {errno.ENOENT: "nothing", errno.ENOTDIR: "nothing", errno.ELOOP: "itself"}


@dataclass(frozen=True)
class FoundLog:
    path: Path
    name: str
    """The POSIX path below the folder that was searched; the file's name if given directly."""
    target: Path
    """The absolute path, with links followed."""
    passed_over: str = ""
    """Why it could not be looked into."""
    may_hide_logs: bool = False
    """If it is passed over, and is no mere link that leads nowhere."""


def search_logs(paths: Iterable[Path | str]) -> list[FoundLog]:
    """Every file in or below `paths`, once each, and every place that could not be looked into.

    Left out of a search are hidden files, Office's lock files and socpipe's own workspaces.
    Files that would share a name take as many of their parent folders as tell them apart.
    """
    found: dict[Path, FoundLog] = {}
    for given in map(Path, paths):
        if not given.exists():
            raise UsageError(f"{given}: no such file or folder. Check the path.")
        itself = FoundLog(given, given.name, given.resolve())
        entries = _below(given, "", set()) if given.is_dir() else [itself]
        for each in sorted(entries, key=lambda each: each.path):
            found.setdefault(each.target, each)
    return _with_distinct_names(list(found.values()))


def find_logs(paths: Iterable[Path | str]) -> list[FoundLog]:
    """The files of a search, for a caller that needs all of them or none."""
    found = search_logs(paths)
    if shut := next((each for each in found if each.may_hide_logs), None):
        raise SocpipeError(f"{shut.path}: {shut.passed_over} Make it readable, or move it away.")
    return [each for each in found if not each.passed_over]


def is_clutter(name: str) -> bool:
    return name.startswith((".", "~$")) or name.lower() in _CLUTTER


def natural_order(name: str) -> list[str]:
    """A sort key by which log 9 comes before log 10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _below(folder: Path, prefix: str, visited: set[Path]) -> Iterator[FoundLog]:
    visited.add(target := folder.resolve())
    with os.scandir(folder) as entries:
        kept = [entry for entry in entries if not is_clutter(entry.name)]
    # A folder is found under its own name before a link to it is followed.
    for entry in sorted(kept, key=lambda entry: (entry.is_symlink(), entry.name)):
        path, name, own = folder / entry.name, prefix + entry.name, target / entry.name
        try:
            if entry.is_symlink():
                entry.stat()  # Raises for a link that leads nowhere.
            if entry.is_file():
                yield FoundLog(path, name, path.resolve() if entry.is_symlink() else own)
            elif entry.is_dir() and not (path / "workspace.json").is_file():
                yield from () if path.resolve() in visited else _below(path, f"{name}/", visited)
        except OSError as error:
            dead_end = entry.is_symlink() and _DEAD_ENDS.get(error.errno or 0)
            cause = f"is a link to {dead_end}" if dead_end else f"cannot be read: {error.strerror}"
            yield FoundLog(path, name, own, f"It {cause}.", may_hide_logs=not dead_end)


def _with_distinct_names(logs: list[FoundLog]) -> list[FoundLog]:
    counts, lengthened = Counter(log.name for log in logs), []
    for log in logs:
        if counts[log.name] > 1:
            parts = Path(os.path.abspath(log.path)).parts[1:]  # noqa: PTH100  (links keep names)
            log = replace(log, name="/".join(parts[-(log.name.count("/") + 2) :]))
        lengthened.append(log)
    return logs if lengthened == logs else _with_distinct_names(lengthened)
