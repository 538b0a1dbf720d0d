"""The user's own files, such as raw logs, wherever they lie. Nothing here changes them."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from socpipe.errors import UsageError
from socpipe.notes import printable
from socpipe.storage.backend import Backend, Stamp
from socpipe.storage.location import Location, Url, locate
from socpipe.storage.store import backend_at

if TYPE_CHECKING:
    from socpipe.logs.find import PassedOver

MARKER = "workspace.json"
"""A folder that holds this file is a workspace."""


@dataclass(frozen=True)
class RawLog:
    name: str
    """Its path below the folder that was searched."""
    stamp: Stamp | None
    """None if it could not be taken."""


@dataclass
class Found:
    logs: dict[Location, RawLog] = field(default_factory=dict)
    passed_over: "list[PassedOver]" = field(default_factory=list)


def find_raw_logs(places: Iterable[Location]) -> Found:
    """Every file in or below `places`. In a bucket this asks nothing about each file."""
    from socpipe.logs import search_logs

    places = [locate(place) for place in places]
    search = search_logs(place for place in places if isinstance(place, Path))
    found = Found(passed_over=search.passed_over)
    for log in search.logs:
        stamp = None
        with suppress(OSError):
            stamp = stamp_of(log.target)
        found.logs[log.target] = RawLog(printable(log.name), stamp)
    remote = dict(log for place in places if isinstance(place, Url) for log in _below(place))
    names = Counter(log.name for log in [*found.logs.values(), *remote.values()])
    for url, raw in remote.items():
        found.logs[url] = raw if names[raw.name] == 1 else RawLog(url.split("//")[1], raw.stamp)
    return found


def stamp_of(file: Location) -> Stamp | None:
    """None if it is gone. If that cannot be told, an error."""
    if isinstance(file, Path):
        with suppress(FileNotFoundError, NotADirectoryError):
            status = file.stat()
            return Stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        return None
    return _bucket(file).stamp(file.key) if file.key else None


def fetch(file: Location, scratch: Path) -> Path:
    """The file itself if it is local, or else a copy of the same name below `scratch`."""
    copy = file if isinstance(file, Path) else _bucket(file).fetch(file.key, scratch)
    if copy is None:
        raise FileNotFoundError(f"{file} is not there.")
    return copy


def local_copy(place: Location) -> Path:
    """A file or folder itself if it is local, or else an up-to-date copy in this user's cache.

    Where there is no such place, there is no copy.
    """
    if isinstance(place, Path):
        return place
    bucket = _bucket(place)
    copies = bucket.local_root / "copies"
    copy = copies / place.key
    keys = [place.key] if stamp_of(place) else list(bucket.list(place.key))
    fresh = {bucket.fetch(key, copies) for key in keys}
    for path in {copy, *copy.rglob("[!.]*")} - fresh:
        if path.is_file():
            path.unlink(missing_ok=True)
    return copy


def _bucket(place: Url) -> Backend:
    return backend_at(place.bucket)


def _below(place: Url) -> Iterator[tuple[Url, RawLog]]:
    from socpipe.logs import is_clutter

    # Consoles and other tools mark a folder by an empty object.
    listed = {key: stamp for key, stamp in backend_at(place).list("").items() if stamp.size}
    if not listed and (stamp := stamp_of(place)):
        yield place, RawLog(printable(place.name), stamp)
    workspaces = tuple(key.removesuffix(MARKER) for key in listed if key.endswith(f"/{MARKER}"))
    for key in sorted(listed):
        if not (key.startswith(workspaces) or any(map(is_clutter, key.split("/")))):
            yield place / key, RawLog(printable(key), listed[key])


def check_exists(place: Location) -> None:
    """A bucket has no folders, so there an empty one is as good as any."""
    if isinstance(local := locate(place), Path) and not local.exists():
        raise UsageError(f"{place}: no such file or folder. Check the path.")
