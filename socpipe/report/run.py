"""A run's report: one HTML file that needs no network."""

from socpipe.evaluation.record import RunRecord
from socpipe.report import answers, campaign, cell_figures, figures, tables
from socpipe.report.page import render_page


def render_report(record: RunRecord) -> str:
    return render_page(
        "run.html.jinja",
        record=record,
        models=answers.ranked_models(record),
        answers=answers,
        campaign=campaign,
        cell_figures=cell_figures,
        figures=figures,
        tables=tables,
    )
