"""A run in brief, as markdown."""

from socpipe.evaluation.record import GateDecision, RunRecord
from socpipe.report import answers, markdown


def render_summary(record: RunRecord) -> str:
    parts = [f"# Run {markdown.text(record.run_id)}"]
    parts += [f"> {markdown.text(caution)}" for caution in answers.cautions(record)]
    for answer in answers.answers(record):
        parts += [
            f"### {markdown.text(answer.question)}",
            f"**{markdown.text(answer.headline)}** {markdown.text(answer.unit)}",
            markdown.bullets(answer.details),
        ]
    notes = ["Errors are in percentage points of SoC.", answers.COUNTED_CHARGE, *record.remarks]
    return "\n\n".join([*parts, "### Notes", markdown.bullets(notes)])


def render_gate(gate: GateDecision) -> str:
    verdict = markdown.text(answers.gate_verdict(gate))
    return f"# The gate\n\n**{verdict}**\n\n{markdown.bullets(gate.reasons)}"
