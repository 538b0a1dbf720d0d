"""From the records of files to tests: joined across files, each once, with its temperature."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from statistics import median
from typing import Any

from socpipe.evaluation.record import LogEntry
from socpipe.history.cell_type import Specimen, of_other_types
from socpipe.history.split import listed
from socpipe.pipeline.catalogue.duplicates import Chain, find_duplicates, once_shared
from socpipe.storage import Workspace
from socpipe.storage.lake import Lake
from socpipe.storage.lake.records import RawFile, StoredLog, StoredTest, Summary
from socpipe.storage.roles import Roles

_LARGEST_STEP_C = 2.0
_WIDEST_GROUP_C = 4.0
_USUAL_SETTING_C = 5
_OF_ANOTHER_TYPE = (
    "It seems to be of another type of cell, since {}. Give that type its own --workspace. "
    "If it is of this type, state same_type = true in socpipe.toml."
)


@dataclass(frozen=True)
class Catalogue:
    tests: list[StoredTest]
    rests: list[StoredTest]
    """Labelled throughout, but too short a span of SoC for a test. They join tests into days."""
    unused: list[LogEntry]
    """What is quarantined, unlabelled or a duplicate, and why."""
    reasons: dict[tuple[str, str], str]
    """The same for each stored log that is not used, by its id and name."""

    def entries(self, roles: Mapping[str, Any]) -> list[LogEntry]:
        """Everything in the lake, for the report. `roles` has each test's, by its id."""
        used = [_entry(t.logs, roles[t.id], temperature_c=t.temperature_c) for t in self.tests]
        return used + self.unused

    @property
    def voltage_limits_v(self) -> tuple[float, float] | None:
        """The commonest upper limit. Many tests stop short of the lower, so its lower quartile."""
        limits = [test.limits for test in self.tests]
        if not limits:
            return None
        upper_v = Counter(limit.max_v for limit in limits).most_common(1)[0][0]
        return sorted(limit.min_v for limit in limits)[len(limits) // 4], upper_v


def catalogue_of(lake: Lake) -> Catalogue:
    return make_catalogue(lake.files(), Roles(lake.store).given())


def cell_limits_v(workspace: Workspace) -> tuple[float, float] | None:
    """One cell's cut-off and charge voltage: as the settings state them, or as the logs show."""
    settings = workspace.settings()
    shown_v = catalogue_of(workspace.lake).voltage_limits_v or (None, None)
    low_v, high_v = settings.voltage_min_v or shown_v[0], settings.voltage_max_v or shown_v[1]
    return (low_v, high_v) if low_v and high_v else None


def usable_tests(lake: Lake) -> list[StoredTest]:
    """The labelled tests, each once, in order of name."""
    return catalogue_of(lake).tests


def make_catalogue(files: list[RawFile], given: Collection[str]) -> Catalogue:
    """`given` has the ids of the tests, and of their parts, that have had a role."""
    # The same file under the same name, in a copy of its folder, is not worth a line of its own.
    distinct = list({(f.name, f.sha256): f for f in files if not f.ignored}.values())
    logs = [log for file in distinct for log in file.logs]
    chains = _chains([log for log in logs if log.blob])
    duplicates = find_duplicates(chains)
    usable = [chain for chain in chains if chain.usable and chain not in duplicates]

    rests = [
        chain
        for chain in chains
        if not (chain.usable or chain in duplicates)
        and chain.labelled_rows == sum(log.summary.rows for log in chain.logs)
    ]

    names, related_ids = _relations(files, usable + rests, duplicates)
    file_of = {(log.id, log.name): file for file in distinct for log in file.logs}
    temperatures_c = _nominal_temperatures_c([chain.logs[0].summary for chain in usable])
    temperatures_c += [None] * len(rests)
    tests = [
        StoredTest(
            id=chain.logs[0].id,
            name=chain.name,
            names=tuple(
                dict.fromkeys(
                    n
                    for key in names[chain]
                    for n in (key[1], file_of[key].name, file_of[key].was)
                    if n
                )
            ),
            related_ids=tuple(sorted(related_ids[chain])),
            content_id=_content_id(chain),
            raw_sha256=tuple(file_of[log.id, log.name].logs_sha256 for log in chain.logs),
            temperature_c=temperature_c,
            rows=sum(log.summary.rows for log in chain.logs),
            duration_s=_duration_s(chain.logs),
            soc_range=chain.soc_range,
            logs=chain.logs,
        )
        for chain, temperature_c in zip(usable + rests, temperatures_c, strict=True)
    ]

    left_out = {c: ("unlabelled", _why_unusable(c)) for c in chains if not c.usable} | {
        chain: ("duplicate", f"It repeats rows of {listed([twin.name for twin in twins])}.")
        for chain, twins in duplicates.items()
    }
    had_roles = {id.partition("@")[0] for id in given}
    specimens = {
        chain: _specimen(test, file_of[test.id, test.name], had_roles)
        for chain, test in zip(usable, tests, strict=False)
    }
    evidence = of_other_types(list(specimens.values()))
    left_out |= {
        chain: ("set aside", _OF_ANOTHER_TYPE.format(evidence[specimen]))
        for chain, specimen in specimens.items()
        if specimen in evidence
    }
    reasons = {(log.id, log.name): why for c, (_, why) in left_out.items() for log in c.logs}
    unused = [_entry(chain.logs, role, why) for chain, (role, why) in left_out.items()]
    unused += [_entry((log,), "quarantined", log.quarantined) for log in logs if not log.blob]
    unused += [
        LogEntry(name=file.name, role="quarantined", reason=file.refusal)
        for file in distinct
        if file.refusal and not file.stray
    ]
    unused.sort(key=lambda entry: entry.name)
    kept = [test for chain, test in zip(usable, tests, strict=False) if chain not in left_out]
    return Catalogue(kept, tests[len(usable) :], unused, reasons)


def _specimen(test: StoredTest, file: RawFile, had_roles: set[str]) -> Specimen:
    log = test.logs[0]
    return Specimen(
        source=(log.format, *log.summary.columns),
        folder=str(file.path.parent),
        limit_v=test.limits.max_v if test.soc_range[1] >= 1 else None,
        temperature_c=test.temperature_c,
        ocv_v=log.summary.ocv_v,
        has_had_a_role=not had_roles.isdisjoint(test.related_ids),
        is_vouched_for=bool(file.facts and file.facts.same_type),
    )


def _chains(logs: list[StoredLog]) -> list[Chain]:
    ids = {log.id for log in logs}
    following = {log.context.continues: log for log in logs if log.context.continues in ids}
    chains = []
    for log in logs:
        if following.get(log.context.continues or "") is not log:
            pieces = [log]
            while (piece := following.get(pieces[-1].id)) and piece not in pieces:
                pieces.append(piece)
            chains.append(Chain(tuple(pieces)))
    return chains


def _relations(
    files: list[RawFile], usable: list[Chain], duplicates: dict[Chain, list[Chain]]
) -> tuple[dict[Chain, list[tuple[str, str]]], dict[Chain, set[str]]]:
    """For each test, the ids and names of the logs that it goes by, and its related ids."""
    names = defaultdict(list, {c: [(log.id, log.name) for log in c.logs] for c in usable})
    related_ids = defaultdict(set, {c: {log.id for log in c.logs} for c in usable})
    for chain, twins in duplicates.items():
        for twin in twins:
            related_ids[twin].update(log.id for log in chain.logs)
        # A file that strings several tests together is named for none of them alone.
        if len(twins) == 1:
            names[twins[0]] += [(log.id, log.name) for log in chain.logs]

    gone = [(old.id, old.fingerprint) for file in files for old in file.retired]
    gone += [(g.id, g.fingerprint) for f in files for g in f.logs if f.ignored or not g.blob]
    for log_id, chain in once_shared(gone, usable):
        related_ids[chain].add(log_id)
    return names, related_ids


def _content_id(chain: Chain) -> str:
    blobs = " ".join(f"{log.blob} {log.context.starts_after_s}" for log in chain.logs)
    return hashlib.sha256(blobs.encode()).hexdigest()


def _duration_s(logs: tuple[StoredLog, ...]) -> float:
    return sum(log.summary.duration_s + log.context.starts_after_s for log in logs)


def _why_unusable(chain: Chain) -> str:
    lowest, highest = chain.soc_range
    return chain.logs[0].unlabelled_because or (
        f"Its {chain.labelled_rows:,} labelled rows span {highest - lowest:.1%} of the capacity, "
        "too little to learn from. If it holds a whole discharge, check capacity_ah."
    )


def _entry(
    logs: tuple[StoredLog, ...], role: Any, reason: str = "", temperature_c: float | None = None
) -> LogEntry:
    return LogEntry(
        name=logs[0].name,
        role=role,
        reason=reason,
        format=logs[0].format,
        rows=sum(log.summary.rows for log in logs),
        duration_s=_duration_s(logs),
        start_unix_s=logs[0].summary.first.unix_time_s,
        temperature_c=temperature_c,
        notes=[note for log in logs for note in log.notes if note.message != reason],
        contracts=[outcome for log in logs for outcome in log.contracts],
    )


def _nominal_temperatures_c(summaries: list[Summary]) -> list[float | None]:
    """Tests whose temperatures lie close together form a group.

    A group goes by its ambient temperature. With only surface sensors, which read a degree or two
    off, it goes by the nearest multiple of five.
    """
    measured_c = {
        index: reading_c
        for index, summary in enumerate(summaries)
        if (reading_c := _reading_c(summary)) is not None
    }
    groups: list[list[int]] = []
    for index in sorted(measured_c, key=measured_c.__getitem__):
        if (
            groups
            and measured_c[index] - measured_c[groups[-1][-1]] < _LARGEST_STEP_C
            and measured_c[index] - measured_c[groups[-1][0]] <= _WIDEST_GROUP_C
        ):
            groups[-1].append(index)
        else:
            groups.append([index])

    nominal_c: list[float | None] = [None] * len(summaries)
    for group in groups:
        ambient = [index for index in group if summaries[index].ambient_c is not None]
        middle_c = median(measured_c[index] for index in ambient or group)
        # A surface sensor errs on the warm side.
        setting_c = round((middle_c - 0.5) / _USUAL_SETTING_C) * _USUAL_SETTING_C
        for index in group:
            nominal_c[index] = float(round(middle_c) if ambient else setting_c)
    return nominal_c


def _reading_c(summary: Summary) -> float | None:
    return summary.coolest_surface_c if summary.ambient_c is None else summary.ambient_c
