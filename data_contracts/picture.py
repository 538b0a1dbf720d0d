"""A log labelled, held against its contracts, and drawn."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import polars as pl

from socpipe import columns
from socpipe.data_contracts.places import broken_places
from socpipe.data_contracts.suites import Suites
from socpipe.history.labels import plan_labels
from socpipe.logs import Log
from socpipe.report.log import LogPicture, Place, render_log_page
from socpipe.report.page import scripts
from socpipe.settings import LogFacts, Settings


def draw_log(
    picture: LogPicture,
    log: Log,
    settings: Settings,
    facts: LogFacts,
    suites: Suites,
    estimates: pl.DataFrame | None = None,
) -> str:
    """Fill `picture` and return its page. Without a capacity there are no labels or contracts."""
    with ThreadPoolExecutor(1) as meanwhile:
        meanwhile.submit(scripts)
        batches = log.batches() if estimates is None else _beside(log.batches(), estimates)
        if settings.capacity_ah is None:
            deque(picture.taking(batches), maxlen=0)
        else:
            labelling = plan_labels(log.batches, settings, facts)
            labelled = picture.taking(labelling.apply(batches))
            picture.places += broken_places(labelled, labelling.limits, settings, suites)
            picture.checked = True
            picture.notes += labelling.notes
            picture.anchors = [
                (anchor.time_s, anchor.soc)
                for anchor in labelling.anchors
                if anchor.soc is not None and not anchor.backwards and settings.label_from != "log"
            ]
    dropped_s = log.dropped_times_s
    picture.places.append(Place("dropped", "Bad samples were left out", dropped_s, dropped_s))
    return render_log_page(picture)


def _beside(batches: Iterable[pl.DataFrame], estimates: pl.DataFrame) -> Iterator[pl.DataFrame]:
    estimates = estimates.select(columns.SOC, columns.SOC_LOWER, columns.SOC_UPPER)
    for batch in batches:
        yield batch.with_columns(estimates[: len(batch)])
        estimates = estimates[len(batch) :]
