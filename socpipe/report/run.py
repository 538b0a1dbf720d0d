"""A run in words and tables: the page of its report, and its summary in Markdown."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from socpipe.evaluation.record import (
    ContractTally,
    FittedModel,
    GateDecision,
    LogEntry,
    ModelEntry,
    RunRecord,
)
from socpipe.evaluation.results import Evaluation, Metrics, ScoredTest
from socpipe.evaluation.verdicts import verdict_of
from socpipe.notes import counted
from socpipe.report.page import charts_of, render_page
from socpipe.report.wording import (
    celsius,
    duration,
    markdown_list,
    markdown_text,
    number,
    percent,
)
from socpipe.signals import PHASES

COUNTED_CHARGE = (
    "The reference SoC is itself counted charge, so clean figures flatter any estimator that "
    "counts. The stress tests show what a BMS would see."
)
_LOW_COVERAGE = 0.9


class Answer(NamedTuple):
    question: str
    headline: str
    unit: str
    details: list[str]


def render_report(record: RunRecord, pictures: Iterable[tuple[str, bytes]] = ()) -> str:
    """`pictures` are the links and the pages of quarantined logs."""
    return render_page("run.html.jinja", record=record, faults=dict(charts_of(pictures)))


def ranked_models(record: RunRecord) -> list[ModelEntry]:
    """The champion if this run made it, then by validation score: held-out tests choose nothing."""
    return sorted(
        record.models,
        key=lambda m: (m.model_id != record.gate.champion_id, m.validation_score_pct or 0),
    )


def worst_first(evaluation: Evaluation) -> list[ScoredTest]:
    return sorted(evaluation.tests, key=lambda test: -test.metrics.rmse_pct)


def answers(record: RunRecord) -> list[Answer]:
    """To the four questions that a report opens with."""
    if not record.models:
        return [_which_model(record, None), *map(_unscored, record.unscored[:1]), _data(record)]
    first = ranked_models(record)[0]
    # The figures are this run's, and must not pass for those of an earlier champion.
    subject = f"the new {first.card.name}"
    if first.model_id == record.gate.champion_id:
        subject = first.card.name if record.gate.unfit_because else "it"
    return [
        _which_model(record, first),
        _how_wrong(subject, first.held_out),
        _where_worst(subject, first.held_out),
        _data(record),
    ]


def what_was_shown(gate: GateDecision) -> dict[str, str]:
    """Of the champion, by heading."""
    lines = {"Shown for": f"{gate.shown_for}."} if gate.shown_for else {}
    if found := gate.findings:
        lines["Next test"] = (
            f"{found.next_test}. It should narrow the interval from an unknown start by about "
            f"{percent(found.next_test_narrows)}."
        )
    return lines


def cautions(record: RunRecord) -> Iterator[str]:
    if record.simulated:
        yield "The data is simulated. These figures say nothing about a real cell."
    yield from (f"{name} failed: {cause}" for name, cause in record.failed_models.items())
    if record.validated_on_blocks:
        yield (
            "There were too few tests to set whole ones aside for validation, so it used blocks of "
            "the training tests. The choice of model and its intervals are less sure."
        )
    for model in ranked_models(record)[:1]:
        if (coverage := model.held_out.overall.coverage) < _LOW_COVERAGE:
            yield (
                f"The 95% interval of {model.card.name} is too narrow for the held-out tests: "
                f"it covers {percent(coverage)} of their time."
            )
        scored = {score.phase for score in model.held_out.by_phase}
        if scored and (unscored := [phase for phase in PHASES if phase not in scored]):
            yield (
                f"No held-out test has five minutes of {' or '.join(unscored)}, so these figures "
                "and the verdict do not cover that."
            )
        if model.consistency:
            yield str(model.consistency)
    if drifted := sum(entry.drifted for entry in record.drift):
        yield f"Drift was found in {drifted} of {counted(len(record.drift), 'new test')}."


def gate_verdict(gate: GateDecision) -> str:
    if gate.champion is None:
        return "No model was promoted, and there is no champion."
    if gate.promoted:
        return f"{gate.champion} ({gate.champion_id}) was promoted to champion."
    return f"No model was promoted; the champion stays {gate.champion} ({gate.champion_id})."


def _which_model(record: RunRecord, first: ModelEntry | None) -> Answer:
    question, gate = "Which model should I ship?", record.gate
    if gate.champion is None:
        return Answer(question, "None yet", "", gate.reasons[:1] or ["No model passed the gate."])
    if gate.unfit_because:
        if verdict_of(gate.unfit_because) == "not validated":
            usable = "It can be exported and tried."
            return Answer(question, gate.champion, "not validated", [*gate.unfit_because, usable])
        unfit = f"The champion, {gate.champion}, is not fit to ship."
        return Answer(question, "None yet", "", [unfit, gate.unfit_because[0]])
    if first is None or first.model_id != gate.champion_id:
        stays = f"The champion stays {gate.champion_id}. No model of this run replaced it."
        return Answer(question, gate.champion, "of an earlier run", [stays])
    details = [first.card.summary[:1].upper() + first.card.summary[1:].rstrip(".") + "."]
    if gate.unfit_because is not None:
        details.append("It meets every limit for shipping.")
    if not gate.promoted:
        details.append("It was the champion before this run, and stays so.")
    return Answer(question, gate.champion, "", details)


def _how_wrong(subject: str, held_out: Evaluation) -> Answer:
    overall = held_out.overall
    tests = counted(len(held_out.tests), "held-out test")
    errors = f"On {tests}; {number(held_out.stressed_rmse_pct)} under stress."
    interval = (
        f"Its 95% interval is ±{number(overall.interval_width_pct / 2)} points "
        f"and covers {percent(overall.coverage)} of the time."
    )
    headline = number(overall.rmse_pct)
    return Answer(f"How wrong is {subject}?", headline, "points RMSE", [errors, interval])


def _unscored(model: FittedModel) -> Answer:
    question = f"How wrong is {model.card.name}?"
    if found := model.consistency:
        no_error = "No held-out log has a reference SoC, so the error of SoC is not known."
        return Answer(question, number(found.voltage_rmse_mv, 1), "mV RMS", [str(found), no_error])
    return Answer(question, "Not known", "", ["Its 95% interval is all that there is to go by."])


def _where_worst(subject: str, held_out: Evaluation) -> Answer:
    test = worst_first(held_out)[0]
    details = [f"On {test.name}."]
    if band := max(held_out.by_soc, key=lambda band: band.rmse_pct, default=None):
        span = f"{number(100 * band.soc_from, 0)}–{percent(band.soc_to)}"
        details.append(f"Worst range of SoC: {span}, {number(band.rmse_pct)}.")
    if stress := max(held_out.stress, key=lambda case: case.metrics.rmse_pct, default=None):
        details.append(f"Worst stress: {stress.case}, {number(stress.metrics.rmse_pct)}.")
    place = "" if test.temperature_c is None else f" at {celsius(test.temperature_c)}"
    return Answer(
        f"Where is {subject} worst?", number(test.metrics.rmse_pct), f"points{place}", details
    )


def logs_of_note(record: RunRecord) -> dict[str, list[LogEntry]]:
    """By heading."""
    unused = [log for log in record.logs if not log.used]
    used = [(log, dict(log_findings(log))) for log in record.logs if log.used]
    lists = {
        "Left out": sorted(unused, key=lambda log: (log.role != "quarantined", log.role)),
        "Used after a repair": [log for log, found in used if "repair" in found],
        "Used with a warning": [log for log, found in used if {"warning", "error"} & set(found)],
    }
    return {heading: logs for heading, logs in lists.items() if logs}


def _data(record: RunRecord) -> Answer:
    question, used = "Can I trust the data?", sum(log.used for log in record.logs)
    if not record.logs:
        return Answer(question, "No logs", "", ["The model is the data sheet's."])
    details = []
    for heading, logs in logs_of_note(record).items():
        unused = Counter(log.role for log in logs if not log.used).most_common()
        by_role = ", ".join(f"{count} {role}" for role, count in unused)
        details.append(f"{heading}: {by_role or len(logs)}.")
    if unmet := sum(not outcome.passed for outcome in record.training_set_contracts):
        details.append(f"The training set misses {counted(unmet, 'expectation')}.")
    details = details or ["None was quarantined, needed a repair or drew a warning."]
    return Answer(question, f"{used:,} of {len(record.logs):,}", "logs used", details)


class Case(NamedTuple):
    """One row of a table that has a column for each model."""

    name: str
    detail: str
    metrics: list[Metrics | None]


def rmse_tables(models: Sequence[ModelEntry]) -> dict[str, list[Case]]:
    """The held-out scores by temperature, phase, test and stress."""
    tables: dict[str, dict[tuple[str, str], Case]] = defaultdict(dict)
    for column, model in enumerate(models):
        for table, name, detail, metrics in _scores(model.held_out):
            blank = Case(name, detail, [None] * len(models))
            tables[table].setdefault((name, detail), blank).metrics[column] = metrics
    return {table: list(cases.values()) for table, cases in tables.items()}


def _scores(found: Evaluation) -> Iterator[tuple[str, str, str, Metrics]]:
    for band in found.by_temperature:
        yield "temperature", celsius(band.temperature_c), counted(band.tests, "test"), band.metrics
    for phase in found.by_phase:
        yield "phase", phase.phase, duration(phase.duration_s), phase.metrics
    for test in sorted(found.tests, key=lambda test: (test.temperature_c or 0, test.name)):
        yield "test", test.name, celsius(test.temperature_c), test.metrics
    for stress in found.stress:
        yield "stress", stress.case, stress.family, stress.metrics
    for fault in found.field:
        yield fault.family, fault.case, fault.family, fault.metrics


def contract_tallies(record: RunRecord) -> list[ContractTally]:
    of_logs = [outcome for log in record.logs for outcome in log.contracts]
    return ContractTally.of(of_logs + record.training_set_contracts)


def log_findings(log: LogEntry) -> list[tuple[str, str]]:
    """What befell a log, as (kind, message)."""
    found: list[tuple[str, str]] = [] if log.used else [(log.role, log.reason)]
    found += [(note.kind, note.message) for note in log.notes]
    for outcome in log.contracts:
        said_already = outcome.expectation in log.reason
        if not outcome.passed and not said_already:
            message = ": ".join(filter(None, (outcome.expectation, outcome.detail)))
            found.append((outcome.severity, message))
    return found


def render_summary(record: RunRecord) -> str:
    parts = [f"# Run {markdown_text(record.run_id)}"]
    parts += [f"> {markdown_text(caution)}" for caution in cautions(record)]
    for answer in answers(record):
        parts += [
            f"### {markdown_text(answer.question)}",
            f"**{markdown_text(answer.headline)}** {markdown_text(answer.unit)}",
            markdown_list(answer.details),
        ]
    parts += [f"**{k}:** {markdown_text(v)}" for k, v in what_was_shown(record.gate).items()]
    notes = ["Errors are in percentage points of SoC.", COUNTED_CHARGE, *record.remarks]
    return "\n\n".join([*parts, "### Notes", markdown_list(notes)])


def render_gate(gate: GateDecision) -> str:
    verdict = markdown_text(gate_verdict(gate))
    return f"# The gate\n\n**{verdict}**\n\n{markdown_list(gate.reasons)}"
