"""The way into the lake: plan what is to do, then read, label, check and store each file."""

from socpipe.pipeline.intake.filling import fill_lake
from socpipe.pipeline.intake.jobs import Job
from socpipe.pipeline.intake.storing import take_in

__all__ = ["Job", "fill_lake", "take_in"]
