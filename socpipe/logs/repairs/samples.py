"""Blanks, error codes and spikes in voltage and current. A bad sample costs that sample.

A cell's voltage and current move together. A jump in one that the other does not answer is the
sensor's; one that it answers is an event.

Bad values are replaced by estimates at first, so that nothing else is misled by them. Their rows
are dropped last, and the charge that flowed in them stays in the count.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from socpipe.arrays import Array, Mask, Rows
from socpipe.columns import CURRENT, NET_CAPACITY, TIME, VOLTAGE
from socpipe.errors import LogError
from socpipe.logs.log import Log
from socpipe.logs.quantities import BAD, DROPPED
from socpipe.logs.repairs.counter import count_charge
from socpipe.logs.robust import follows_gap, gap_rows, last_digit, level, quantile
from socpipe.notes import counted
from socpipe.signals import SHORTEST_GAP_S, SPIKE_ROWS, Runs, excursions, interpolated

MAX_BAD_SHARE = 0.05
# Loggers write these for no reading, times whatever the last digit is worth.
_ERROR_CODES = np.outer(
    [999, 9999, 99999, 999999, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1],
    10.0 ** -np.arange(7),
).ravel()
_LEAST_SHARE = 0.005
"""Of the voltage. In the first rows, an error this small decides whether the cell began full."""


def mask_bad_samples(log: Log) -> None:
    """Mark the rows with a bad voltage or current, and put estimates in place of the values."""
    table = log.table
    current_a, usual_v = table.sample(CURRENT), level(table.sample(VOLTAGE), 0.5)
    usual_a = min(quantile(np.abs(current_a), 0.93), 10 * level(current_a, 0.93) or np.inf)
    least_a = max(0.1 * usual_a, 10 * last_digit(current_a))
    search = _SpikeSearch(usual_v, usual_a, least_a, longest_burst(table.rows))
    found: dict[str, list[Array]] = {VOLTAGE: [], CURRENT: []}
    for start, own, signals in table.padded(log.clock, VOLTAGE, CURRENT, margin=search.burst + 10):
        for name, bad, values in zip(found, search.find_bad(*signals), signals[1:], strict=True):
            found[name].append(np.array([start + np.flatnonzero(bad[own]), values[own][bad[own]]]))
    # Not before every block has seen its margins as they were.
    for name, pieces in found.items():
        rows, estimates = np.hstack(pieces)
        log.mark_bad(name, rows := rows.astype(np.intp), "an error code or a spike")
        table.assign(name, rows, estimates)


def refuse_too_many(log: Log) -> None:
    """Under an infinite limit, so many rows are kept instead, with their bad readings blank."""
    count, limit = len(rows := _bad_rows(log)), log.stated.max_bad_share
    limit, allowed = (MAX_BAD_SHARE, SPIKE_ROWS) if limit is None else (limit, 0)
    if count > max(limit * log.rows, allowed) or count == log.rows:
        raise LogError(
            f"{count:,} of its {log.rows:,} samples are bad ({count / log.rows:.1%}), and the "
            f"limit is {100 * limit:g}%: {'; '.join(log.faults)}.\n"
            "Check the sensor and its leads. To use the rest, raise max_bad_share in socpipe.toml."
        )
    if limit == np.inf and count > max(MAX_BAD_SHARE * log.rows, SPIKE_ROWS):
        log.table.assign(VOLTAGE, rows[log.table.at(BAD, rows) != 1], np.nan)
        log.table.assign(CURRENT, rows[log.table.at(BAD, rows) != 0], np.nan)
        log.table.drop(BAD)
        log.warn(f"Readings are missing in {count / log.rows:.0%} of it: {'; '.join(log.faults)}.")


def drop_bad_samples(log: Log) -> None:
    table = log.table
    if len(rows := _bad_rows(log)):
        dropped = counted(len(rows), "bad sample")
        log.repaired(f"Dropped {dropped} of {table.rows:,}: {'; '.join(log.faults)}.")
        if NET_CAPACITY not in table and NET_CAPACITY not in log.stated.left_out:
            _keep_charge(log, rows)
        table.remove(rows)
        table.assign(DROPPED, np.unique((rows - np.arange(len(rows)) - 1).clip(0)), 1.0)
    table.drop(BAD)


def _bad_rows(log: Log) -> Rows:
    return log.table.find(np.isfinite, BAD) if BAD in log.table else np.empty(0, np.intp)


def _keep_charge(log: Log, dropped: Rows) -> None:
    """Give the log a count of its own, which is blank where the load is not known."""
    table = log.table
    before, after = np.setdiff1d(dropped - 1, dropped), np.setdiff1d(dropped + 1, dropped)
    loads_a = np.array([table.at(CURRENT, each) for each in (before, before + 1, after - 1, after)])
    is_steady = np.ptp(loads_a, axis=0) <= 0.01 * np.abs(loads_a).max(axis=0)
    if is_steady.all() and (after - before).max() <= 6:
        return
    count_charge(table, [])
    # The voltage tells the load for a while, and not at all if it is bad too.
    longest = np.array([np.inf, longest_burst(table.rows), SPIKE_ROWS])
    is_unknown = after - before - 1 > longest[table.at(BAD, before + 1).astype(int)]
    is_unknown &= ~is_steady & (table.at(TIME, after) - table.at(TIME, before) > SHORTEST_GAP_S)
    # A blank in a dropped row would go with it.
    gaps = gap_rows(table)
    gaps = np.where(np.isin(gaps, dropped), after.take(after.searchsorted(gaps), mode="clip"), gaps)
    table.assign(NET_CAPACITY, np.union1d(gaps, after[is_unknown]), np.nan)
    log.counters = (CURRENT,)


def report_events(log: Log) -> None:
    """A leap in voltage that was kept, since it lasts or the current goes with it."""
    table = log.table
    usual_v = quantile(table.sample(VOLTAGE), 0.5)
    rows = table.find_changes(lambda jump_v: np.abs(jump_v) > 0.5 * usual_v, VOLTAGE)
    rows = rows[table.change(TIME, rows) <= SHORTEST_GAP_S][:1]
    if usual_v > 2 and len(rows):
        before_v, after_v = table.at(VOLTAGE, [rows[0] - 1, rows[0]])
        cause = "a short circuit" if after_v + before_v < 2 * usual_v else "an over-voltage"
        log.warn(
            f"At {table.at(TIME, rows)[0]:,.10g} s the voltage leaps from {before_v:.4g} V to "
            f"{after_v:.4g} V. It may be {cause} or a loose lead, so the rows are kept."
        )


def longest_burst(rows: int) -> int:
    """The most rows in a run that a passing fault may affect."""
    return int(np.clip(0.006 * rows + 1, SPIKE_ROWS, 2_000))


@dataclass(frozen=True)
class _SpikeSearch:
    """What most of the log is like, which a few wild values cannot move."""

    usual_v: float
    usual_a: float
    least_a: float
    """The least that is worth calling a spike."""
    burst: int

    def find_bad(self, time_s: Array, voltage_v: Array, current_a: Array) -> tuple[Mask, Mask]:
        """In one block of rows. The bad values are replaced by estimates, in place.

        The plainest faults go first, since each would hide or mimic the next kind.
        """
        bad_v, bad_a = np.isnan(voltage_v), np.isnan(current_a)
        least_v, is_far = max(0.02 * self.usual_v, 0.05), np.abs(current_a) > 3 * self.usual_a
        steps = np.flatnonzero(~(np.abs(np.diff(current_a)) <= self.least_a))
        is_calm = np.abs(np.diff(voltage_v)).max(initial=0) <= least_v and not is_far.any()
        is_calm &= np.ptp(voltage_v[: SPIKE_ROWS + 1]) <= _LEAST_SHARE * self.usual_v
        # This spares most blocks of a sound log the search.
        if is_calm and not bad_a.any() and (np.diff(steps) > SPIKE_ROWS).all():
            return bad_v, bad_a
        # A logger that gets no answer may write its 0 or its -1 into every column.
        is_suspect = is_far | (np.abs(voltage_v - current_a) < 0.1)
        _mask(voltage_v, bad_v, Runs.of(bad_v))
        _mask(current_a, bad_a, Runs.of(bad_a))
        if bad_v.all() or bad_a.all() or len(time_s) <= 2 * SPIKE_ROWS:
            return bad_v, bad_a
        _mask(voltage_v, bad_v, self._impossible(voltage_v, is_far))
        _mask(current_a, bad_a, Runs.of(is_suspect & bad_v))
        far = Runs.of(is_far & ~bad_a)
        _mask(current_a, bad_a, far.where(_is_code(current_a, far, 300)))

        ohms, noise_v, is_prompt = self._response(voltage_v, current_a)
        ends = self._ends(time_s, voltage_v, current_a, noise_v)
        most_ohm = 5 * abs(ohms[2]) if is_prompt else np.nan
        for runs in chain(excursions(voltage_v, least_v), ends):
            is_uncaused = self._is_uncaused(voltage_v, current_a, runs, most_ohm)
            _mask(voltage_v, bad_v, runs.where(is_uncaused))

        # Where no step shows the resistance, the usual load costs a hundredth of the voltage.
        ohm = ohms[0] if np.isfinite(ohms[0]) else 0.01 * self.usual_v / (self.usual_a or np.inf)
        least_a = max(self.least_a if is_prompt else 10 * self.usual_a, 5 * noise_v / abs(ohm))
        kept_a, were_bad = current_a.copy(), bad_a.copy()
        for runs in chain([far.where(far.lengths <= self.burst)], excursions(current_a, least_a)):
            is_spike = (runs.heights(current_a) > least_a) & runs.returns(current_a)
            is_spike &= ~bad_v.take(runs.beside(len(bad_v))).any(axis=0)
            is_spike &= self._is_ignored(voltage_v, current_a, runs, ohm)
            _mask(current_a, bad_a, runs.where(is_spike))
        if (bad_a & ~were_bad).sum() > 2 * self.burst:  # So many are the logger's way.
            current_a[:], bad_a = kept_a, were_bad
        if np.isfinite(ohms[1]) and (rows := bad_a & ~bad_v).any():
            # What the voltage implies, moved so that it meets the good rows on either side.
            estimate_a = voltage_v / ohms[1] + interpolated(current_a - voltage_v / ohms[1], bad_a)
            current_a[rows] = np.clip(estimate_a[rows], current_a.min(), current_a.max())
        return bad_v, bad_a

    def _response(self, voltage_v: Array, current_a: Array) -> tuple[Array, float, bool]:
        """A low, a usual and a high resistance; the noise; and if the voltage answers each step."""
        rise_v, rise_a = np.diff(voltage_v), np.diff(current_a)
        size_v, size_a = np.abs(rise_v), np.abs(rise_a)
        is_step = size_a > self.least_a
        finest_v = np.min(size_v, where=size_v > 1e-7, initial=0.02 * self.usual_v)
        noise_v = max(quantile(size_v[~is_step], 0.5), finest_v / 2, 2e-4)
        steps = np.flatnonzero(is_step)
        answers_v = (rise_v.take(steps + lag, mode="clip") for lag in (0, 1, -1))
        answer_v = max(answers_v, key=lambda each: np.abs(each).sum())
        ohm = (answer_v / rise_a[steps])[np.abs(answer_v) > 4 * noise_v]
        sign = np.sign(quantile(ohm, 0.5)) or np.nan
        ohms = sign * np.array([quantile(np.abs(ohm), share) for share in (0.2, 0.5, 0.98)])
        is_steady = len(steps) <= max(0.02 * len(size_a), 2 * SPIKE_ROWS)
        return ohms, noise_v, is_steady or bool(np.mean(sign * answer_v * rise_a[steps] > 0) > 0.95)

    def _impossible(self, voltage_v: Array, may_be_short: Mask) -> Runs:
        """Reached by a leap. A voltage that climbs out of bounds is real, and so is a short."""
        lowest_v = np.where(may_be_short, 0.003, 0.05) * self.usual_v
        is_high = np.abs(voltage_v) > max(1.5 * self.usual_v, 6)
        runs = Runs.of(is_high | ((voltage_v <= lowest_v) & (self.usual_v > 1)))
        is_false = (runs.lengths <= self.burst) | _is_code(voltage_v, runs, 0)
        return runs.where(is_false & (runs.heights(voltage_v) > 0.25 * self.usual_v))

    def _ends(
        self, time_s: Array, voltage_v: Array, current_a: Array, noise_v: float
    ) -> Iterator[Runs]:
        """The first voltages and the last, if they lie far from their one neighbour."""
        # Under load, the knees at full and at empty are steep. At rest, only the first step is.
        loaded = [0.12, 0.15 if voltage_v[-1] > voltage_v[-2] else 0.4]
        rests, after_gap = np.abs(current_a[[0, -1]]) <= 0.02 * self.usual_a, follows_gap(time_s)
        for n in range(1, SPIKE_ROWS + 1):
            shares = np.where(rests, [0.03 if n == 1 else _LEAST_SHARE, 0.03], loaded)
            least_v = np.maximum(shares * max(self.usual_v, 3), 10 * noise_v * (n > 1))
            runs = Runs(np.array([0, len(time_s) - n]), np.array([n, len(time_s)]))
            next_v = np.abs(voltage_v[[n, -n - 1]] - voltage_v[[n + 1, -n - 2]])
            is_far = runs.heights(voltage_v) > np.maximum(least_v, 10 * next_v)
            yield runs.where(is_far & ~after_gap[[n, -n]])

    def _is_uncaused(self, voltage_v: Array, current_a: Array, runs: Runs, ohm: float) -> Mask:
        """Of runs of voltage. A cycler may log the current a row early or late."""
        around = Runs((runs.starts - 2).clip(0), (runs.stops + 2).clip(max=len(voltage_v)))
        load_a = around.ranges(current_a)
        most_v = ohm * load_a if ohm > 0 else self.usual_v / 2 * (load_a > self.usual_a / 20)
        before_v, after_v = voltage_v.take(runs.beside(len(voltage_v)))
        goes_on: Mask = np.abs(after_v - before_v) < most_v + 0.05 * self.usual_v
        is_far: Mask = (runs.heights(voltage_v) > most_v) & (load_a <= 3 * self.usual_a)
        return is_far & goes_on & runs.returns(voltage_v)

    def _is_ignored(self, voltage_v: Array, current_a: Array, runs: Runs, ohm: float) -> Mask:
        """Of runs of current: the voltage follows neither the jump into them nor that out."""
        (before, after), height_a = runs.beside(len(voltage_v)), runs.heights(current_a)
        direction = np.sign(ohm * (current_a[runs.starts] - current_a[before]))
        # At a limit a cycler holds the voltage still, and a shorted cell's has only so far to fall.
        before_v, is_large = voltage_v[before], height_a > 1.5 * self.usual_a
        is_free = (before_v > 1.015 * voltage_v.min()) & (before_v < 0.995 * voltage_v.max())
        is_ignored: Mask = (is_free | is_large) & (voltage_v[runs.starts] > before_v / 2)
        for outside, inside in (before, runs.starts), (after, runs.stops - 1):
            # The load may step as well, at one end of the spike.
            own_a = np.abs(current_a[inside] - current_a[outside]) - height_a
            for lag in range(-1, 3):
                inside_v, outside_v = voltage_v.take([inside + lag, outside + lag], mode="clip")
                answer_a = direction * (inside_v - outside_v) / abs(ohm)
                # The current may lack its sign, so a large one may be answered either way.
                answer_a = np.where(is_large, np.abs(answer_a) / 0.3, answer_a / 0.12)
                is_ignored &= answer_a - own_a / 0.12 < height_a
        return is_ignored


def _mask(values: Array, bad: Mask, runs: Runs) -> None:
    """In place, so that a search for excursions that is under way sees the result."""
    if len(runs.starts):
        bad |= runs.mask(len(bad))
        values[:] = interpolated(values, bad)


def _is_code(values: Array, runs: Runs, least: float) -> Mask:
    """Each run stands at an error code, or begins beyond all measure."""
    first = np.abs(values[runs.starts])
    is_listed = np.isclose(first[:, None], _ERROR_CODES, rtol=1e-7).any(axis=1) & (first > least)
    is_vast = first > max(1e6, 1e3 * quantile(np.abs(values), 0.9))
    return is_vast | (is_listed & (runs.ranges(values) == 0)) if len(first) else is_vast
