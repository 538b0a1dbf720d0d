"""A lake's history, with the files that never entered it, as commands and reports list them."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, cast

import polars as pl

from socpipe.evaluation.record import LogEntry
from socpipe.history import History
from socpipe.history.campaign import WORN_OUT_SHARE, Campaign, labelled_by_role
from socpipe.history.capacity import Curve
from socpipe.history.join import CellTest
from socpipe.history.labels import Labels
from socpipe.history.parts import Ledger
from socpipe.notes import Note
from socpipe.runtime.card import Card
from socpipe.settings import Settings
from socpipe.storage import Workspace, local_copy, locate
from socpipe.storage.lake import Lake, RawFile, StoredLog
from socpipe.storage.migrations import workspace as migration
from socpipe.storage.runs import Roles


class Catalogue(History):
    def __init__(self, lake: Lake, files: Sequence[RawFile] | None = None) -> None:
        files, self.lake = lake.files() if files is None else files, lake
        self.given = Roles(lake.store).given()
        # The same file under the same name, in a copy of its folder, is not worth a mention.
        self._files = list({(f.name, f.sha256): f for f in files if not f.ignored}.values())
        gone = {id: fingerprint for file in files for id, fingerprint in file.retired.items()}
        gone |= {g.id: g.fingerprint for f in files for g in f.logs if f.ignored or g.quarantined}
        logs = (log for file in self._files for log in file.sound_logs)
        super().__init__(logs, gone, {id.partition("@")[0] for id in self.given})

    @cached_property
    def labels(self) -> dict[CellTest, Labels]:
        """As the last run labelled each test, or would with the roles that it gave."""
        return labelled_by_role(self, Ledger(self.given).role_of, self.stated_ah)

    def read(self, test: CellTest) -> pl.DataFrame:
        return test.frame(self.lake.batches, self.labels[test])

    def campaign(self, settings: Settings) -> Campaign:
        return Campaign(self, self.lake.batches, settings, self.given, self.stated_ah)

    def stated_ah(self, test: CellTest) -> Curve:
        """The capacity of its cell by date, from the table that is stated for it."""
        from socpipe.ageing.tables import read_capacity_table  # It loads SciPy.

        store, facts = self.lake.store, test.logs[0].facts
        stated = facts.capacity_table and local_copy(locate(facts.capacity_table, store.root))
        path = stated or migration.capacity_table(store, facts.cell, test.id)
        return read_capacity_table(path, test.survey.capacity_ah).by_date() if path else ()

    def unused(self) -> list[LogEntry]:
        """What is quarantined, unlabelled, a copy or of another cell type, and why."""
        entries = [entry_of(test, *why) for test, why in self.left_out.items()]
        for file in self._files:
            refused = [(log, log.quarantined) for log in file.logs if log.quarantined]
            entries += [entry_of(CellTest.of(log), "quarantined", why) for log, why in refused]
            if file.refusal and not (file.stray or refused):
                entries.append(LogEntry(name=file.name, role="quarantined", reason=file.refusal))
        return sorted(entries, key=lambda entry: entry.name)

    def entries(self, campaign: Campaign) -> Iterator[LogEntry]:
        """One for each part, and for each log that is no test. A test's notes go with its first."""
        worn = f"By then the cell holds less than {WORN_OUT_SHARE:.0%} of its young capacity."
        for part, role in campaign.parts.items():
            reason = "" if role else worn if part.is_labelled else "Too little charge flows."
            own: dict[str, Any] = {"name": part.name, "rows": part.rows}
            own |= {"duration_s": part.end_s - part.start_s, "start_unix_s": part.began_unix_s}
            own |= {"notes": [], "contracts": []} if part.first_cycle else {}
            yield entry_of(part.test, role or "unlabelled", reason).model_copy(update=own)
        in_days = {test.name: {"role": role, "reason": ""} for test, role in campaign.rests.items()}
        for entry in self.unused():
            is_a_rest = entry.role == "unlabelled" and entry.name in in_days
            yield entry.model_copy(update=in_days[entry.name]) if is_a_rest else entry


def entry_of(test: CellTest, role: Any, reason: str = "") -> LogEntry:
    logs = cast(Sequence[StoredLog], test.logs)
    return LogEntry(
        name=test.name,
        role=role,
        reason=reason,
        format=logs[0].format,
        rows=test.survey.rows,
        duration_s=test.survey.duration_s,
        start_unix_s=test.survey.began_unix_s,
        temperature_c=test.temperature_c,
        notes=[note for log in logs for note in notes_on(log, test) if note.message != reason],
        contracts=[outcome for log in logs for outcome in log.contracts],
    )


def notes_on(log: StoredLog, test: CellTest) -> Iterator[Note]:
    """Those on a test's labels go with its first log."""
    yield from log.notes
    if place := [each.name for each in test.logs].index(log.name):
        after = (
            f"{test.pieces[place].after_s:g} s after the last row of {test.logs[place - 1].name}"
        )
        yield Note("repair", f"Joined across files: clock, voltage and current go on {after}.")
    else:
        warnings = filter(None, [test.labels.unlabelled_because, *test.labels.doubts()])
        yield from (Note("warning", warning) for warning in warnings)


def cell_limits_v(workspace: Workspace, card: Card) -> tuple[float, float]:
    """One cell's cut-off and charge voltage. What is stated today wins over the card."""
    settings = workspace.settings()
    known_v = card.voltage_limits_v or Catalogue(workspace.lake).voltage_limits_v or card.limits_v
    return settings.voltage_min_v or known_v[0], settings.voltage_max_v or known_v[1]
