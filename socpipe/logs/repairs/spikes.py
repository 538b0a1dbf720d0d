"""Blanks, error codes and spikes in voltage and current, told from what a cell really did.

A cell's voltage and current move together. A jump in one that the other does not answer is the
sensor's; one that it answers is an event.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from socpipe.arrays import Array, Mask
from socpipe.logs.reading.evidence import follows_gap, quantile
from socpipe.signals import SPIKE_ROWS, Runs, excursions, interpolated

# Loggers write these for no reading, times whatever the last digit is worth.
_ERROR_CODES = np.outer(
    [999, 9999, 99999, 999999, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1],
    10.0 ** -np.arange(7),
).ravel()
_LEAST_SHARE = 0.005
"""Of the voltage. In the first rows, an error this small decides whether the cell began full."""


def longest_burst(rows: int) -> int:
    """The most rows in a run that a passing fault may affect."""
    return int(np.clip(0.006 * rows + 1, SPIKE_ROWS, 2_000))


@dataclass(frozen=True)
class SpikeSearch:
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
