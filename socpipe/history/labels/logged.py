"""The log's own SoC column as the reference: whether it is there, and agrees with the count."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from socpipe.columns import LOGGED_SOC
from socpipe.history.labels.charge import Counted

_LEAST_SOC_SPAN = 0.1
_LARGEST_CAPACITY_RATIO = 1.4


def check_logged_soc(batches: Iterable[Counted], capacity_ah: float) -> tuple[str, list[str]]:
    """Why rows stay without a label, if any do, and any other warnings."""
    rows, missing, slopes_ah = 0, 0, []
    for batch in batches:
        rows += len(batch.frame)
        if LOGGED_SOC not in batch.frame.columns:
            return (
                "No row has a label, because label_from is log and the log has no SoC column. "
                f'Name it in socpipe.toml, as in columns = {{ {LOGGED_SOC} = "SoC" }}.'
            ), []
        soc = batch.frame[LOGGED_SOC].cast(pl.Float64).to_numpy()
        missing += int(np.isnan(soc).sum())
        for run in np.split(np.arange(len(soc)), batch.breaks):
            known = run[np.isfinite(soc[run])]
            if len(known) and np.ptp(soc[known]) >= _LEAST_SOC_SPAN:
                slopes_ah.append(np.polyfit(soc[known], batch.charge_ah[known], 1)[0])

    doubts = []
    implied_ah = float(np.median(slopes_ah)) if slopes_ah else capacity_ah
    if not 1 / _LARGEST_CAPACITY_RATIO < implied_ah / capacity_ah < _LARGEST_CAPACITY_RATIO:
        doubts.append(
            f"The log's own SoC moves as if the capacity were {implied_ah:.3g} Ah, and capacity_ah "
            f"is {capacity_ah:g}. Check capacity_ah, and the unit and sign of the current."
        )
    blank = f"{missing:,} of {rows:,} rows have no label, because the log's SoC column is blank."
    return blank if missing else "", doubts
