"""A workspace: one place for one cell type's settings, lake, models and reports."""

import hashlib
import os
import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import BaseModel

from socpipe.errors import SocpipeError, UsageError
from socpipe.files import user_folder
from socpipe.settings import Settings, load_settings
from socpipe.storage.location import Location, locate, resolved
from socpipe.storage.migrations import workspace as migration
from socpipe.storage.models import Models
from socpipe.storage.runs import Champion, Roles, Runs
from socpipe.storage.sources import MARKER, RECORDS, local_copy
from socpipe.storage.store import Store

if TYPE_CHECKING:
    from socpipe.runtime import Estimator
    from socpipe.storage.lake import Lake

FORMAT = 3


class _Marker(BaseModel):
    format: int
    cell: dict[str, Any] = {}
    """Facts that were given as flags."""


class Workspace:
    """Constructing one writes nothing, and refuses a workspace of a newer format."""

    def __init__(self, root: Path | str) -> None:
        self.root = resolved(root)
        if isinstance(self.root, Path) and self.root.exists() and not self.root.is_dir():
            raise UsageError(f"{self.root} is a file. Give --workspace a folder.")
        self.store = Store.at(self.root)
        self.name = re.sub(r"[^\w-]+", "-", self.root.name).strip("-") or "workspace"
        """What tells this workspace's deployments and events from others' on one server."""
        self.settings_path = self.root / "socpipe.toml"
        self.deployments_path = self.root / "prefect.yaml"
        self.models = Models(self.store)
        self.champion = Champion(self.store)
        self.roles = Roles(self.store)
        self.runs = Runs(self.store)
        self._facts: dict[str, Any] = {}
        marker = self.store.read_record(MARKER, _Marker, "use another --workspace")
        self._marker = self._known(marker)

    def __reduce__(self) -> tuple[type[Self], tuple[Location]]:
        """Another process is sent its address alone."""
        return type(self), (self.root,)

    @classmethod
    def create(cls, root: Path | str) -> Self:
        return cls(root).made()

    @classmethod
    def open(cls, root: Path | str, write: bool = False) -> Self:
        return cls(root).opened(write)

    def made(self) -> Self:
        """Ready for writing: made if it is not there yet, and upgraded if it is older."""
        root, taken = self.root, [] if self.exists else list(filter(self.store.stamp, RECORDS))
        # Another process may have made the workspace meanwhile.
        if taken and not (self.exists or self.store.keys("lake/files")):
            raise UsageError(
                f"{root} holds {', '.join(taken)}, which a workspace there would replace. "
                "Nothing was changed. Give --workspace another folder."
            )
        if isinstance(root, Path) and root.exists() and not os.access(root, os.W_OK):
            raise SocpipeError(
                f"{root} is read-only, and this command writes to it. Work on a copy, or change "
                "its permissions. `status`, `predict` and `export` work as it is."
            )
        self.remember({})
        return self

    def opened(self, write: bool = False) -> Self:
        """It must be there."""
        if not self.exists:
            root = self.root
            beside = list(root.parent.glob(f"*/{MARKER}")) if isinstance(root, Path) else []
            such_as = f" (such as {min(beside).parent.name})" if beside else ""
            raise SocpipeError(
                f"There is no workspace at {root}. "
                f"Name one with --workspace{such_as}, or make one with `socpipe run LOGS`."
            )
        return self.made() if write else self

    @property
    def exists(self) -> bool:
        return self.store.stamp(MARKER) is not None

    @cached_property
    def lake(self) -> "Lake":
        from socpipe.storage.lake import Lake

        return Lake(self.store, self.settings)

    @cached_property
    def health_lake(self) -> "Lake":
        """The logs given to `health` and `fleet`, which may be of any cell. Nothing trains here."""
        from socpipe.storage.lake import Lake

        return Lake(Store.at(self.root / "health"))

    @property
    def contracts_path(self) -> Path:
        """The user's own suites, on this machine."""
        return local_copy(self.root / "contracts")

    @property
    def prefect_home(self) -> Path:
        """Where this machine keeps the history of runs, when there is no Prefect server to go to.

        It is not in the workspace, which may be on a share: SQLite is not safe there.
        """
        digest = hashlib.sha256(str(self.root).encode(errors="replace")).hexdigest()[:8]
        return user_folder("state") / "prefect" / f"{self.name[:40]}-{digest}"

    @property
    def settings_file(self) -> Path:
        """On this machine. While the workspace's own states nothing, ./socpipe.toml stands in."""
        own, beside = local_copy(self.settings_path), Path(self.settings_path.name)
        if beside.is_file() and not Path(MARKER).exists() and _states_nothing(own):
            return own if own.resolve() == beside.resolve() else beside
        return own

    @property
    def where_to_state(self) -> Location:
        """The settings file that a remedy names. One that is made there will be read."""
        is_own = self.settings_file.is_absolute() and self.settings_file.exists()
        return self.settings_path if is_own else Path(self.settings_path.name)

    def settings(self, **flags: object) -> Settings:
        """Flags win over the file, and that over the facts that earlier flags gave."""
        file = self.settings_file
        self._facts = self._facts or self._current(self._marker).cell
        try:
            return load_settings(file, self._facts, **flags)
        except UsageError as error:
            shown = self.settings_path if file.is_absolute() else file
            raise UsageError(str(error).replace(str(file), str(shown))) from None

    def remember(self, facts: dict[str, Any]) -> None:
        """One atomic write. Its format keeps older versions from what they would misread."""

        def changed(stored: _Marker | None) -> _Marker:
            return _Marker(format=FORMAT, cell=self._current(self._known(stored)).cell | facts)

        if changed(self._marker) != self._marker:
            self._marker = self.store.update_record(MARKER, _Marker, changed)
            self._facts = self._marker.cell

    def write_for_user(self, path: Location, text: str, blank: str | None = None) -> bool:
        """False if the file is there already: unless it reads `blank`, it is the user's."""
        stored = self.store.get(path.name)
        is_ours = not stored or stored.content.decode(errors="replace") == blank != text
        return is_ours and self.store.replace(path.name, text.encode(), stored and stored.version)

    def watched(self, folders: Sequence[str]) -> list[Location]:
        """Where the paths of a `watch` setting lead."""
        return [locate(folder, self.root) for folder in folders]

    def model_id(self, name_or_id: str | None = None) -> str:
        """The champion's id, or that of the newest model of a name."""
        model_id = self.models.find(name_or_id) if name_or_id else self.champion.model_id
        if model_id is None:
            raise SocpipeError(f"{self.root} has no champion yet. Train one with `socpipe run`.")
        return model_id

    def load_model(self, name_or_id: str | None = None) -> "Estimator":
        """The champion, or the newest model of a name, once its files have matched their hashes."""
        return self.models.load(self.model_id(name_or_id))

    def _current(self, marker: _Marker | None) -> _Marker:
        if marker and marker.format < FORMAT:
            return _Marker(format=FORMAT, cell=migration.cell_facts(self.store))
        return marker or _Marker(format=FORMAT)

    def _known(self, marker: _Marker | None) -> _Marker | None:
        if marker and marker.format > FORMAT:
            raise SocpipeError(
                f"{self.root} has workspace format {marker.format}, and this socpipe reads up to "
                f"{FORMAT}. Nothing was changed. Upgrade socpipe, or use another --workspace."
            )
        return marker


def _states_nothing(file: Path) -> bool:
    return not (file.exists() and re.search(rb"(?m)^[ \t]*[^#\s]", file.read_bytes()))
