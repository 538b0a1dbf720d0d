"""A workspace: one folder for one cell type's settings, lake, models and reports."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Self

from pydantic import BaseModel

from socpipe.errors import SocpipeError, UsageError
from socpipe.settings import Settings, load_settings
from socpipe.storage.champion import Champion
from socpipe.storage.models import Models
from socpipe.storage.roles import Roles
from socpipe.storage.runs import Runs
from socpipe.storage.store import DamagedFileError, Store

if TYPE_CHECKING:
    from socpipe.model import Estimator
    from socpipe.storage.lake import Lake

FORMAT = 1
_MARKER = "workspace.json"
_SERVED_URL = "prefect/served-url"


class _Marker(BaseModel):
    format: int


class Workspace:
    """Constructing one writes nothing, and refuses a folder of a newer format."""

    def __init__(self, root: Path | str) -> None:
        self.root = Path(root).resolve()
        if self.root.exists() and not self.root.is_dir():
            raise UsageError(f"{self.root} is a file. Give --workspace a folder.")
        self.store = Store(self.root)
        self.models = Models(self.store)
        self.champion = Champion(self.store)
        self.roles = Roles(self.store)
        self.runs = Runs(self.store)
        try:
            marker = self.store.read_record(_MARKER, _Marker)
        except DamagedFileError as error:
            raise SocpipeError(
                f"{error.path} does not give a workspace's format. Restore it from a backup, or "
                "use another --workspace."
            ) from None
        if marker and marker.format > FORMAT:
            raise SocpipeError(
                f"{self.root} has workspace format {marker.format}, and this socpipe reads up to "
                f"{FORMAT}. Nothing was changed. Upgrade socpipe, or use another --workspace."
            )

    @classmethod
    def create(cls, root: Path | str) -> Self:
        """The workspace at `root`, made if it is not there yet."""
        workspace = cls(root)
        if not workspace.exists:
            workspace.store.write_record(_MARKER, _Marker(format=FORMAT))
        return workspace

    @classmethod
    def open(cls, root: Path | str) -> Self:
        """The workspace at `root`, which must be there."""
        workspace = cls(root)
        if not workspace.exists:
            beside = [path.parent.name for path in workspace.root.parent.glob(f"*/{_MARKER}")]
            such_as = f" (such as {min(beside)})" if beside else ""
            raise SocpipeError(
                f"There is no workspace at {workspace.root}. "
                f"Name one with --workspace{such_as}, or make one with `socpipe run LOGS`."
            )
        return workspace

    @property
    def exists(self) -> bool:
        return self.store.path(_MARKER).exists()

    @property
    def lake(self) -> "Lake":
        from socpipe.storage.lake import Lake

        return Lake(self.store)

    @property
    def contracts_path(self) -> Path:
        """The user's own suites."""
        return self.store.path("contracts")

    @property
    def settings_path(self) -> Path:
        return self.store.path("socpipe.toml")

    @property
    def deployments_path(self) -> Path:
        return self.store.path("prefect.yaml")

    @property
    def name(self) -> str:
        """What tells this workspace's deployments and events from others' on one server."""
        return re.sub(r"[^\w-]+", "-", self.root.name).strip("-") or "workspace"

    @property
    def prefect_home(self) -> Path:
        """Where the history of runs is kept when there is no Prefect server to go to."""
        return self.store.path("prefect")

    @contextmanager
    def served_at(self, url: str) -> Iterator[None]:
        """Tell other commands where `socpipe serve`, which holds its lock, has its server."""
        self.store.write(_SERVED_URL, url.encode())
        try:
            yield
        finally:
            self.store.remove(_SERVED_URL)

    def served_url(self) -> str | None:
        with suppress(FileNotFoundError):
            url = self.store.path(_SERVED_URL).read_text()
            return url if self.store.is_locked("serve") else None
        return None

    def settings(self, **flags: object) -> Settings:
        return load_settings(self.settings_path, **flags)

    def write_for_user(self, path: Path, text: str) -> bool:
        """False if the file is there already: it is then the user's, and is never replaced."""
        if path.exists():
            return False
        self.store.write(path.name, text.encode())
        return True

    def watched(self, folders: Sequence[str]) -> list[Path]:
        """Where the paths of a `watch` setting lead."""
        return [self.root / Path(folder).expanduser() for folder in folders]

    def model_id(self, name_or_id: str | None = None) -> str:
        """The champion's id, or that of the newest model of a name."""
        model_id = self.models.find(name_or_id) if name_or_id else self.champion.model_id
        if model_id is None:
            raise SocpipeError(f"{self.root} has no champion yet. Train one with `socpipe run`.")
        return model_id

    def load_model(self, name_or_id: str | None = None) -> "Estimator":
        """The champion, or the newest model of a name, once its files have matched their hashes."""
        return self.models.load(self.model_id(name_or_id))
