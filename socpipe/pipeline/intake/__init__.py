"""The way into the lake: plan what is to do, then read, label, check and store each file."""

from socpipe.pipeline.intake.commit import take_in
from socpipe.pipeline.intake.ingest import fill_lake
from socpipe.pipeline.intake.plan import Job
from socpipe.pipeline.intake.result import FileResult, IngestResult

__all__ = ["FileResult", "IngestResult", "Job", "fill_lake", "take_in"]
