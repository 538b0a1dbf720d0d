"""A stored test's rows as one cell's signals, with labels that count against its capacity then."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from pydantic import BaseModel

from socpipe.columns import REFERENCE_SOC
from socpipe.history import LabelledTest
from socpipe.history.cycles import Cycle, find_cycles
from socpipe.history.fade import share_at
from socpipe.history.labels import LABELS_VERSION
from socpipe.history.labels.closure import completed_soc
from socpipe.pipeline.campaign.parts import Part
from socpipe.settings.cell import CellSettings
from socpipe.signals import Signals
from socpipe.storage import DamagedFileError
from socpipe.storage.lake import Lake, StoredTest

_CYCLES = "cycles.json"


class _KnownCycles(BaseModel):
    """It spares a run from reading every test to plan its work, and can be deleted."""

    conditions: str
    by_content_id: dict[str, list[Cycle]]


def cycles_of(lake: Lake, tests: Sequence[StoredTest], cell: CellSettings) -> list[list[Cycle]]:
    """Only tests that are new are read, one at a time."""
    conditions = f"{LABELS_VERSION} {cell.model_dump_json(include=set(CellSettings.model_fields))}"
    stored = None
    with suppress(DamagedFileError):
        stored = lake.store.read_record(_CYCLES, _KnownCycles)
    known = stored.by_content_id if stored and stored.conditions == conditions else {}
    cycles = {
        test.content_id: known.get(test.content_id)
        or find_cycles(_read_whole(lake, test, cell), test.limits.max_v)
        for test in tests
    }
    if cycles.keys() != known.keys():
        record = _KnownCycles(conditions=conditions, by_content_id=dict(sorted(cycles.items())))
        lake.store.write(_CYCLES, record.model_dump_json().encode())
    return [cycles[test.content_id] for test in tests]


def read_parts(
    lake: Lake, parts: Iterable[Part], cell: CellSettings, young_ah: float
) -> Iterator[LabelledTest]:
    whole_id, whole = None, None
    for part in parts:
        if whole is None or whole_id != part.whole.id:
            whole_id, whole = part.whole.id, _read_whole(lake, part.whole, cell)
        first_s = float(whole.signals.time_s[0])
        # Rows picked by number are copies, which do not keep the whole test in memory.
        test = whole if part.rows == part.whole.rows else whole[np.r_[part.row_span]]
        if part.shares:
            shares = share_at(part.shares, test.signals.time_s - first_s)
            test = replace(
                test,
                reference_soc=1 - (1 - test.reference_soc) / shares,
                capacity_ah=test.capacity_ah * float(np.median(shares)),
            )
        yield replace(
            test,
            name=part.name,
            capacity_share=test.capacity_ah / young_ah,
            cell=part.cell,
            epoch_s=None if part.began_unix_s is None else part.began_unix_s - first_s,
        )


def _read_whole(lake: Lake, test: StoredTest, cell: CellSettings) -> LabelledTest:
    frame, capacity_ah = lake.read(test), test.logs[0].capacity_ah
    signals = Signals.from_frame(frame, cell.cells_in_series)
    if cell.label_from == "log":
        soc = frame[REFERENCE_SOC].to_numpy(writable=True)
    else:
        soc = completed_soc(frame, capacity_ah, cell.cells_in_series)
    return LabelledTest(test.name, signals, soc, capacity_ah, test.temperature_c)
