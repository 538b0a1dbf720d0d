"""What the report says of each log's part in a run, and of the labels."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from socpipe.evaluation.record import LogEntry
from socpipe.history.groups import grouped
from socpipe.history.split import Role
from socpipe.pipeline.campaign.parts import Part
from socpipe.pipeline.campaign.roles import WORN_OUT_SHARE
from socpipe.pipeline.catalogue import Catalogue
from socpipe.report.wording import counted
from socpipe.settings import Settings

_WORN_OUT = f"the cell holds less than {WORN_OUT_SHARE:.0%} of its young capacity"


def log_entries(
    catalogue: Catalogue, parts: Sequence[tuple[Part, Role | None]], in_days: Mapping[str, Role]
) -> list[LogEntry]:
    """One for each part, and for each log that is no test. A test's notes go with its first."""
    wholes = catalogue.entries(defaultdict(lambda: "unlabelled"))
    by_test = grouped(parts, lambda pair: pair[0].whole.id)
    entries = []
    for test, whole in zip(catalogue.tests, wholes, strict=False):
        for part, role in by_test[test.id]:
            began_s = part.began_unix_s
            own: dict[str, object] = {
                "name": part.name,
                "rows": part.rows,
                "duration_s": part.duration_s,
                "start_unix_s": None if began_s is None else began_s + part.cycles[0].start_s,
            }
            unused = f"By then {_WORN_OUT}." if part.soc_range[1] else "No row has a label."
            own |= {"role": role} if role else {"reason": unused}
            own |= {"notes": [], "contracts": []} if part.first_cycle else {}
            entries.append(whole.model_copy(update=own))
    rests = {rest.name: in_days[rest.id] for rest in catalogue.rests if rest.id in in_days}
    return entries + [
        entry.model_copy(update={"role": rests[entry.name], "reason": ""})
        if entry.name in rests and entry.role == "unlabelled"
        else entry
        for entry in catalogue.unused
    ]


def remarks_on(
    parts: Sequence[Part], worn_cycles: int, left_out: int, settings: Settings
) -> Iterator[str]:
    if settings.label_from == "log":
        yield (
            "The reference is the logs' own SoC column. Scores measure agreement with it, "
            "and not with the true state of charge."
        )
    if shares := [share for part in parts for _, share in part.shares]:
        yield (
            "SoC is a share of the present capacity, which the logs show to be "
            f"{min(shares):.0%} to {max(shares):.0%} of the young training cell's."
        )
    if worn_cycles:
        yield (
            f"Left out: {counted(worn_cycles, 'cycle')} in which {_WORN_OUT}. "
            "To score on those, name their logs with --holdout."
        )
    if left_out:
        yield (
            f"To bound memory and time, fitting left out {left_out:,} of {len(parts):,} tests, of "
            "the commonest kinds. To use more, raise training_rows and training_hours."
        )
