"""A picture of each log that an ingest has put in quarantine."""

from socpipe.data_contracts.picture import draw_log
from socpipe.data_contracts.suites import Suites
from socpipe.logs import read_log
from socpipe.pipeline.intake.result import FileResult, IngestResult
from socpipe.report.log import LogPicture
from socpipe.settings import Settings
from socpipe.storage import Workspace
from socpipe.storage.sources import fetch

# A page has over 2 MB, and one wrong setting can quarantine a whole campaign.
_MOST_IN_ONE_INGEST = 20
_POINTS = 6000


def add_pictures(result: IngestResult, workspace: Workspace, settings: Settings) -> None:
    """A file that could not be read has no rows to draw."""
    logs = [log for log in result.quarantined if log.rows]
    for count, log in enumerate(log for log in logs if log.new):
        page = None
        if count < _MOST_IN_ONE_INGEST:
            try:
                page = _page(log, workspace, settings)
            except Exception as error:  # The file may have gone since, and its verdict stands.
                result.remarks.append(f"{log.name} could not be drawn: {error}")
        workspace.runs.save_picture(log.name, page)
    links = workspace.runs.pictures([log.name for log in logs])
    for log in logs:
        if log.name in links:
            log.picture = workspace.store.path(f"reports/{links[log.name]}")


def _page(log: FileResult, workspace: Workspace, settings: Settings) -> str:
    facts = settings.facts_about(log.file)
    with workspace.store.scratch() as scratch:
        read = read_log(fetch(log.path, scratch), facts, log.part)
        picture = LogPicture(
            log.name, read.format, list(read.notes), _POINTS, quarantined_because=log.reason
        )
        return draw_log(picture, read, settings, facts, Suites(workspace.contracts_path))
