"""The way into the lake: plan what is to do, then read, label, check and store each file."""

from socpipe.workspace.lake.intake.filling import fill_lake
from socpipe.workspace.lake.intake.jobs import Job
from socpipe.workspace.lake.intake.storing import take_in

__all__ = ["Job", "fill_lake", "take_in"]
