"""Which model is the champion, and which were before it. One record, replaced atomically."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import UTC, datetime

from pydantic import BaseModel, Field

from socpipe.errors import SocpipeError
from socpipe.storage.models import Models
from socpipe.storage.store import DamagedFileError, Store

_KEY = "champion.json"


class Promotion(BaseModel):
    model_id: str
    promoted_at: datetime = Field(default_factory=lambda: datetime.now(UTC))
    reasons: list[str]
    by_user: bool = False
    run_digest: str | None = None
    """Stands for the run whose gate decided it, if every model of that run took part."""


class _History(BaseModel):
    promotions: list[Promotion]


@dataclass(frozen=True)
class Champion:
    store: Store

    def history(self) -> list[Promotion]:
        """Oldest first."""
        try:
            stored = self.store.read_record(_KEY, _History)
        except DamagedFileError as error:
            raise SocpipeError(
                f"{error.path} is damaged: {error.cause}. Restore it from a backup, or delete it "
                "and name the champion with `socpipe promote MODEL`."
            ) from None
        return stored.promotions if stored else []

    @property
    def model_id(self) -> str | None:
        history = self.history()
        return history[-1].model_id if history else None

    def deciding(self) -> AbstractContextManager[None]:
        """Hold this from reading who the champion is until `record`."""
        return self.store.lock("champion")

    def record(self, promotion: Promotion) -> None:
        Models(self.store).check(promotion.model_id)
        self.store.update_record(
            _KEY,
            _History,
            lambda old: _History(promotions=[*(old.promotions if old else []), promotion]),
        )
