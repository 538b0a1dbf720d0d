"""From the LOGS of a command to files and their names."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from socpipe.errors import UsageError

_CLUTTER = {"thumbs.db", "desktop.ini", "__macosx", "__pycache__"}


@dataclass(frozen=True)
class FoundLog:
    path: Path
    name: str
    """The POSIX path below the folder that was searched; the file's name if given directly."""


def find_logs(paths: Iterable[Path | str]) -> list[FoundLog]:
    """Every file in or below `paths`, once each, whatever its extension.

    Left out of a search are hidden files, Office's lock files and socpipe's own workspaces.
    Files that would share a name take as many of their parent folders as tell them apart.
    """
    found: dict[Path, FoundLog] = {}
    for given in map(Path, paths):
        if not given.exists():
            raise UsageError(f"{given}: no such file or folder. Check the path.")
        for path in sorted(_files_below(given, set())) if given.is_dir() else [given]:
            name = path.relative_to(given).as_posix() if given.is_dir() else path.name
            found.setdefault(path.resolve(), FoundLog(path, name))
    return _with_distinct_names(list(found.values()))


def _files_below(folder: Path, visited: set[Path]) -> Iterator[Path]:
    visited.add(folder.resolve())
    with os.scandir(folder) as entries:
        kept = [entry for entry in entries if not _is_clutter(entry.name)]
    for entry in kept:
        path = folder / entry.name
        if entry.is_file():
            yield path
        elif entry.is_dir() and path.resolve() not in visited and not _is_workspace(path):
            yield from _files_below(path, visited)


def _is_clutter(name: str) -> bool:
    return name.startswith((".", "~$")) or name.lower() in _CLUTTER


def _is_workspace(folder: Path) -> bool:
    return (folder / "workspace.json").is_file()


def _with_distinct_names(logs: list[FoundLog]) -> list[FoundLog]:
    counts = Counter(log.name for log in logs)
    lengthened = [_lengthened(log) if counts[log.name] > 1 else log for log in logs]
    return logs if lengthened == logs else _with_distinct_names(lengthened)


def _lengthened(log: FoundLog) -> FoundLog:
    parts = Path(os.path.abspath(log.path)).parts[1:]  # noqa: PTH100  (links keep their names)
    return FoundLog(log.path, "/".join(parts[-(log.name.count("/") + 2) :]))
