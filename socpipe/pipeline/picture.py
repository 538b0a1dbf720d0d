"""A log labelled, checked and thinned for its page: for `plot`, and for logs in quarantine."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.arrays import Array
from socpipe.evaluation.results import extreme_rows
from socpipe.history.labels import VoltageLimits, plan_labels
from socpipe.logs import Log, read_log
from socpipe.pipeline.intake.result import FileResult, IngestResult
from socpipe.report.log import ERRORS, SIGNALS, FlaggedRows, LogPicture, render_log_page
from socpipe.report.page import scripts
from socpipe.settings import LogFacts, Settings
from socpipe.signals import find_gaps
from socpipe.storage import Workspace
from socpipe.storage.sources import fetch

FindBroken = Callable[[Iterable[pl.DataFrame], VoltageLimits], list[FlaggedRows]]
"""The rows of a labelled log that break a contract."""

# Of each measured signal. With this many a page stays under 6 MB.
_MOST_POINTS = 24_000
_POINTS_IN_QUARANTINE = 6000
# A page has over 2 MB, and one wrong setting can quarantine a whole campaign.
_MOST_IN_ONE_INGEST = 20
# Fewer missing rows than this are a sensor that is logged slowly, and the line goes on.
_HOLE_ROWS = 100


def picture_of(
    name: str,
    log: Log,
    settings: Settings,
    facts: LogFacts,
    find_broken: FindBroken,
    estimates: pl.DataFrame | None = None,
    most_points: int = _MOST_POINTS,
) -> LogPicture:
    """Without a capacity there are no labels or contracts."""
    picture, thinner = LogPicture(name, log.format, list(log.notes)), Thinner(most_points)
    with ThreadPoolExecutor(1) as meanwhile:
        meanwhile.submit(scripts)
        batches = log.batches() if estimates is None else _beside(log.batches(), estimates)
        if settings.capacity_ah is None:
            deque(thinner.taking(batches), maxlen=0)
        else:
            labelling = plan_labels(log.batches, settings, facts)
            labelled = thinner.taking(labelling.apply(batches))
            picture.flagged += find_broken(labelled, labelling.limits)
            picture.checked = True
            picture.notes += labelling.notes
            picture.anchors = [
                (anchor.time_s, anchor.soc)
                for anchor in labelling.anchors
                if anchor.soc is not None and not anchor.backwards and settings.label_from != "log"
            ]
    bad_s = log.dropped_times_s
    picture.flagged.append(FlaggedRows("dropped", "Bad samples were left out", bad_s, bad_s))
    return thinner.filled_in(picture)


def add_pictures(
    result: IngestResult, workspace: Workspace, settings: Settings, find_broken: FindBroken
) -> None:
    """Of the logs in quarantine. A file that could not be read has no rows to draw."""

    def page_of(log: FileResult) -> str:
        facts = settings.facts_about(log.file)
        with workspace.store.scratch() as scratch:
            read = read_log(fetch(log.path, scratch), facts, log.part)
            picture = picture_of(
                log.name, read, settings, facts, find_broken, most_points=_POINTS_IN_QUARANTINE
            )
        picture.quarantined_because = log.reason
        return render_log_page(picture)

    logs = [log for log in result.quarantined if log.rows]
    for count, log in enumerate(log for log in logs if log.new):
        page = None
        if count < _MOST_IN_ONE_INGEST:
            try:
                page = page_of(log)
            except Exception as error:  # The file may have gone since, and its verdict stands.
                result.remarks.append(f"{log.name} could not be drawn: {error}")
        workspace.runs.save_picture(log.name, page)
    links = workspace.runs.pictures([log.name for log in logs])
    for log in logs:
        if log.name in links:
            log.picture = workspace.store.path(f"reports/{links[log.name]}")


class Thinner:
    """Keeps each signal's peaks and troughs, and where it breaks off, from batch after batch."""

    def __init__(self, most_points: int = _MOST_POINTS) -> None:
        self._most_points, self._rows = most_points, 0
        self._kept: dict[str, Array] = defaultdict(lambda: np.empty((2, 0)))
        self._holes_s: dict[str, list[float]] = defaultdict(list)
        self._gaps_s, self._last_s = np.empty((2, 0)), np.empty(0)

    def taking(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Each batch is handed on."""
        for batch in batches:
            time_s = batch[columns.TIME].cast(pl.Float64).to_numpy()
            joined_s = np.concatenate([self._last_s, time_s])
            gaps = find_gaps(np.diff(joined_s, prepend=joined_s[:1]))
            self._gaps_s = np.hstack([self._gaps_s, [joined_s[gaps - 1], joined_s[gaps]]])
            shown = batch
            if {columns.SOC, columns.REFERENCE_SOC} <= set(batch.columns):
                reference = pl.col(columns.REFERENCE_SOC)
                shown = batch.with_columns(**{e: pl.col(n) - reference for n, e in ERRORS.items()})
            for name in set(SIGNALS).intersection(shown.columns):
                self._keep(name, time_s, shown[name].cast(pl.Float64).to_numpy())
            self._last_s, self._rows = time_s[-1:], self._rows + len(batch)
            yield batch

    def filled_in(self, picture: LogPicture) -> LogPicture:
        picture.rows, picture.most_points = self._rows, self._most_points
        picture.signals = {name: self._signal(name) for name in SIGNALS}
        picture.flagged.append(FlaggedRows("gap", "No rows were logged", *self._gaps_s))
        return picture

    def _keep(self, name: str, time_s: Array, values: Array) -> None:
        if not (known := np.isfinite(values)).all():
            rows = np.flatnonzero(known)
            before_hole = rows[np.diff(rows, append=len(values)) > _HOLE_ROWS]
            self._holes_s[name] += time_s[before_hole].tolist()
            time_s, values = time_s[rows], values[rows]
        rows = extreme_rows(time_s, values, self._most_points)
        self._kept[name] = np.hstack([self._kept[name], [time_s[rows], values[rows]]])

    def _signal(self, name: str) -> Array:
        most = self._most_points // (3 if name in (*ERRORS, *ERRORS.values()) else 1)
        kept = self._kept[name]
        kept = kept[:, extreme_rows(kept[0], kept[1], most)]
        breaks_s = np.append(self._gaps_s[0, : self._most_points // 4], self._holes_s[name])
        at = np.unique(np.searchsorted(kept[0], breaks_s, side="right"))
        return np.insert(kept, at[(at > 0) & (at < kept.shape[1])], np.nan, axis=1)


def _beside(batches: Iterable[pl.DataFrame], estimates: pl.DataFrame) -> Iterator[pl.DataFrame]:
    estimates = estimates.select(columns.SOC, columns.SOC_LOWER, columns.SOC_UPPER)
    for batch in batches:
        yield batch.with_columns(estimates[: len(batch)])
        estimates = estimates[len(batch) :]
