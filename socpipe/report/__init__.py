"""Pages and summaries for people to read."""

from socpipe.evaluation.record import RunRecord
from socpipe.report.run import render_report

__all__ = ["RunRecord", "render_report"]
