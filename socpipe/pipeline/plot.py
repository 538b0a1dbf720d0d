"""A log labelled, checked and thinned for its page: for `plot`, and for logs in quarantine."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from socpipe import columns
from socpipe.arrays import Array
from socpipe.data_contracts import Suites
from socpipe.data_contracts.logs import locate_breaches
from socpipe.errors import LogError
from socpipe.evaluation.results import extreme_rows
from socpipe.history import label_alone
from socpipe.logs import Log, read_log
from socpipe.notes import Note
from socpipe.outputs import Outputs
from socpipe.pipeline.convert import facts_for_estimator, remedies_for
from socpipe.pipeline.ingest import FileResult, IngestResult
from socpipe.report.log import ERRORS, SIGNALS, FlaggedRows, LogPicture, render_log_page
from socpipe.report.page import scripts
from socpipe.settings import LogFacts, Settings
from socpipe.signals import Runs, Signals, find_gaps
from socpipe.storage import Workspace, local_copy, locate
from socpipe.storage.sources import fetch

# Of each measured signal. With this many a page stays under 6 MB.
_MOST_POINTS = 24_000
_POINTS_IN_QUARANTINE = 6000
# A page has over 2 MB, and one wrong setting can quarantine a whole campaign.
_MOST_IN_ONE_INGEST = 20
# Fewer missing rows than this are a sensor that is logged slowly, and the line goes on.
_HOLE_ROWS = 100
# Less than this, or for less long, is a BMS's rounding and smoothing.
_APART_SOC, _APART_S = 0.05, 60


def plot(
    file: Path,
    out: Path,
    workspace: Workspace,
    settings: Settings,
    model: str | None = None,
    part: str | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """With the estimate of `model` or else of the champion, if that can run on the log."""
    outputs, facts = Outputs("`socpipe plot`", force), facts_for_estimator(settings, file)
    outputs.check(out, (".html", ".htm"), file)
    model_id = workspace.model_id(model) if model or workspace.champion.model_id else None
    with remedies_for(file, workspace) as in_place:
        log = read_log(local_copy(locate(file)), facts, part, settings)
    name = file.name if log.part is None else f"{file.name} [{log.part}]"
    estimates, doubts = None, []
    if model_id:
        from socpipe.pipeline.predict import doubts_about  # It loads Numba.

        estimator, cells = workspace.load_model(model_id), settings.cells_in_series
        estimator.card = estimator.card.model_copy(update={"cells_in_series": cells})
        try:
            doubts = doubts_about(estimator, Signals.from_frame(log.frame, cells), file)
            estimates = estimator.estimate(log.frame)
        except LogError as error:
            doubts = [f"There is no estimate. {error}"]
    picture = picture_of(name, log, settings, facts, Suites(workspace.contracts_path), estimates)
    picture.notes += [Note("warning", doubt) for doubt in doubts]
    picture.model_id = None if estimates is None else model_id
    if estimates is not None and columns.LOGGED_SOC in log.columns:
        compare_with_logged_soc(picture, log.frame, estimates)
    outputs.write(out.parent, {out.name: render_log_page(picture)})
    warnings = [in_place(note.message) for note in picture.notes]
    warnings += [in_place(f"{each.what}: {each.detail}") for each in picture.flagged if each.detail]
    found = {"model_id": picture.model_id, "logged_soc": picture.against_logged_soc or None}
    return {"out": out, "rows": log.rows, **found, "warnings": warnings}


def compare_with_logged_soc(
    picture: LogPicture, log: pl.DataFrame, estimates: pl.DataFrame
) -> None:
    """They part where the log's SoC is both far from the estimate and outside its interval."""
    time_s, logged = log[columns.TIME].to_numpy(), log[columns.LOGGED_SOC].forward_fill().to_numpy()
    soc, lower, upper = (estimates[name].to_numpy() for name in ERRORS)
    runs = Runs.of((np.abs(logged - soc) > _APART_SOC) & ((logged < lower) | (logged > upper)))
    runs = runs.where(time_s[runs.stops - 1] - time_s[runs.starts] >= _APART_S)
    start_s, end_s = time_s[runs.starts], time_s[runs.stops - 1]
    what = "The log's own SoC parts from the estimate"
    picture.flagged.append(FlaggedRows("apart", what, start_s, end_s))
    picture.against_logged_soc = "The log's own SoC does not part from the estimate."
    if (apart := runs.mask(len(soc))).any():
        worst = np.argmax(np.where(apart, np.abs(logged - soc), 0))
        picture.against_logged_soc = (
            f"The log's own SoC parts from the estimate at {start_s[0]:,.0f} s, and is apart in "
            f"{apart.mean():.0%} of the rows. It is furthest at {time_s[worst]:,.0f} s, where it "
            f"reads {logged[worst]:.0%} and the estimate is {soc[worst]:.0%}."
        )


def picture_of(
    name: str,
    log: Log,
    settings: Settings,
    facts: LogFacts,
    suites: Suites,
    estimates: pl.DataFrame | None = None,
    most_points: int = _MOST_POINTS,
) -> LogPicture:
    """Without a capacity, or with missing readings, there are no labels or contracts."""
    picture, thinner = LogPicture(name, log.format, list(log.notes)), Thinner(most_points)
    picture.simulated = settings.simulated
    with ThreadPoolExecutor(1) as meanwhile:
        meanwhile.submit(scripts)
        batches = log.batches() if estimates is None else _beside(log.batches(), estimates)
        missing = log.table.find(lambda v, a: np.isnan(v + a), columns.VOLTAGE, columns.CURRENT)
        if settings.capacity_ah is None or len(missing):
            deque(thinner.taking(batches), maxlen=0)
        else:
            alone = label_alone(log.batches, settings, facts)
            labelled, labels = thinner.taking(alone.rows(lambda: batches)), alone.labels
            for breach in locate_breaches(labelled, labels.limits, settings, suites):
                rule, (start_s, end_s) = breach.rule, np.vstack(breach.stretches_s).T
                what, detail = f"It breaks “{rule.claim}”", rule.failed(str(breach)).detail
                picture.flagged += [FlaggedRows(rule.passed.severity, what, start_s, end_s, detail)]
            picture.notes += [Note("warning", warning) for warning in alone.warnings]
            anchors = [] if labels.are_logged else [s.since for s in labels.stretches if s.since]
            picture.checked, picture.anchors = True, [(a.at.time_s, a.soc) for a in anchors]
    bad_s = log.dropped_times_s
    picture.flagged.append(FlaggedRows("dropped", "Bad samples were left out", bad_s, bad_s))
    return thinner.filled_in(picture)


def add_pictures(
    result: IngestResult, workspace: Workspace, settings: Settings, suites: Suites
) -> None:
    """Of the logs in quarantine. A file that could not be read has no rows to draw."""

    def page_of(log: FileResult) -> str:
        facts = settings.facts_about(log.file)
        with workspace.store.scratch() as scratch:
            read = read_log(fetch(log.path, scratch), facts, log.part, settings)
        picture = picture_of(log.name, read, settings, facts, suites, None, _POINTS_IN_QUARANTINE)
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
            log.picture = workspace.root / f"reports/{links[log.name]}"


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
