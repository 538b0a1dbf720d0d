"""The role that each test has had, so that none moves to the training side in a later run."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from pydantic import BaseModel, model_validator

from socpipe.errors import SocpipeError
from socpipe.history.split import Role
from socpipe.storage.store import DamagedFileError, Store

_KEY = "roles.json"


class _Ledger(BaseModel):
    by_test_id: dict[str, Role]
    sha256: str
    """One changed letter of an id would let a held-out test into training unnoticed."""

    @model_validator(mode="after")
    def _matches_its_hash(self) -> Self:
        if self.sha256 != _sha256(self.by_test_id):
            raise ValueError("the roles do not match their hash")
        return self


@dataclass(frozen=True)
class Roles:
    store: Store

    def given(self) -> dict[str, Role]:
        """By test id, in the order that the tests first came."""
        try:
            ledger = self.store.read_record(_KEY, _Ledger)
        except DamagedFileError as error:
            raise SocpipeError(
                f"{error.path} is damaged, and only it says which tests are held out. "
                "Restore it from a backup, or start a new workspace."
            ) from None
        return ledger.by_test_id if ledger else {}

    def give(self, by_test_id: Mapping[str, Role]) -> None:
        def extended(ledger: _Ledger | None) -> _Ledger:
            roles = {**(ledger.by_test_id if ledger else {}), **by_test_id}
            return _Ledger(by_test_id=roles, sha256=_sha256(roles))

        self.store.update_record(_KEY, _Ledger, extended)


def _sha256(by_test_id: Mapping[str, Role]) -> str:
    return hashlib.sha256(json.dumps(by_test_id).encode()).hexdigest()
