"""Which model is the champion, and which were before it. One record, replaced atomically."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise

from pydantic import BaseModel, Field

from socpipe.errors import SocpipeError
from socpipe.storage.models import Models
from socpipe.storage.store import DamagedFileError, Store

_PREVIOUS = "previous"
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

    def rolled_back(self) -> set[str]:
        """Champions that the user replaced. Only the user brings one back."""
        history = self.history()
        replaced = {old.model_id for old, new in pairwise(history) if new.by_user}
        return replaced - {promotion.model_id for promotion in history[-1:]}

    def deciding(self) -> AbstractContextManager[None]:
        """Hold this from reading who the champion is until `crown`."""
        return self.store.lock("champion")

    def crown(self, promotion: Promotion) -> None:
        Models(self.store).check(promotion.model_id)
        self.store.write_record(_KEY, _History(promotions=[*self.history(), promotion]))

    def promote(self, model: str) -> str:
        """Make `model` (a name, an id, or "previous") the champion, and return its id."""
        with self.deciding():
            history = self.history()
            if model != _PREVIOUS:
                model_id = Models(self.store).find(model)
            elif len(history) > 1:
                model_id = history[-2].model_id
            else:
                raise SocpipeError(f"{self.store.root} has no earlier champion to go back to.")
            if model_id != self.model_id:
                reasons = ["Chosen with `socpipe promote`."]
                self.crown(Promotion(model_id=model_id, reasons=reasons, by_user=True))
        return model_id
