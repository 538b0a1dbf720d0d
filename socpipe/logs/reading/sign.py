"""Which way the current flows: as written, turned, unwrapped, or with a sign that it lacks."""

import numpy as np
import polars as pl

from socpipe.arrays import Array, Mask
from socpipe.columns import CURRENT, LOGGED_SOC, TIME, VOLTAGE
from socpipe.errors import LogError
from socpipe.logs.log import Log
from socpipe.logs.naming import SOURCE
from socpipe.logs.quantities import CHARGE_CURRENT, CHARGED, DISCHARGE_CURRENT, DISCHARGED, STATE
from socpipe.logs.reading import CLEAR, choose, contenders
from socpipe.logs.reading.evidence import STEP_SHARE, BatteryFit, fit_battery
from socpipe.logs.robust import agreement, median_positive, peak, quantile, tamed

_SCALED_WORDS = np.outer([2.0**16, 2.0**32], 10.0 ** -np.arange(5))
_WRAPPING_PERIODS = np.append(_SCALED_WORDS, 2.0 ** np.arange(8, 16))
_AGAINST_FORMAT = 4.0
_DIRECTED = "{} is positive in discharge too. It was given the direction that {} shows."
_SIGNS = np.array([-1.0, 1.0])


def unwrap_current(log: Log) -> None:
    """A signed count that was logged as unsigned: in 16 bits of 10 mA, -1 A shows as 654.36."""
    period_a, source = log.stated.current_wraps_at_a, "as socpipe.toml states"
    # A flight controller's current is signed, and a hover may well draw 62 A throughout.
    if period_a is None and log.layout.format.positive_current != "discharge":
        period_a, source = _wrapping_period_a(log), "as the voltage shows"
    if period_a:
        log.table.compute(CURRENT, lambda current_a: unwrapped(current_a, period_a))
        log.repaired(
            f"{log.header(CURRENT)} is a signed count that was logged as unsigned, {source}. "
            f"{period_a:,.10g} A was taken off the values that had wrapped round."
        )


def unwrapped(values: Array, period: float) -> Array:
    return np.where((values >= period / 2) & (values < period), values - period, values).round(9)


def _wrapping_period_a(log: Log) -> float:
    """The values then lie in two bands, just above zero and just below a power of two."""
    time_s, voltage_v, current_a = map(log.table.sample, (log.clock, VOLTAGE, CURRENT))
    high_a = quantile(current_a, 0.98)
    period_a = next((float(each) for each in _WRAPPING_PERIODS if 0.8 * each < high_a < each), 0)
    is_between = np.abs(current_a - period_a / 2) < 0.2 * period_a
    if not period_a or quantile(current_a, 0.01) < 0 or is_between.mean() > 0.01:
        return 0
    plain, wrapped = (
        3 * np.log(1.02 - fit_battery(time_s, tamed(voltage_v), tamed(each)).explained)
        for each in (current_a, unwrapped(current_a, period_a))
    )
    # The closer below the period, the less likely it is that a load lies there by chance.
    wrapped += 8 + 3 * (period_a not in _SCALED_WORDS) + np.log(1 - high_a / period_a)
    doubt = f"{log.header(CURRENT)} reads {high_a:,.10g}, which may be {high_a - period_a:.6g}"
    return choose(log, "current_wraps_at_a", {0: plain, period_a: wrapped}, doubt)


def settle_sign(log: Log) -> BatteryFit:
    """Make positive current the one that charges. Gives the fit of the battery."""
    table, stated = log.table, log.stated.positive_current
    current_a, state = table.sample(CURRENT), _stated_directions(log)
    is_unsigned = _is_never_negative(current_a)
    witness = log.header(STATE if STATE in table else DISCHARGED)
    if _is_magnitude(state, current_a) and (is_unsigned or STATE in table):
        if STATE not in table:
            table.compute_intervals(STATE, _counted_directions, CHARGED, DISCHARGED)
        table.compute(CURRENT, lambda a, state: np.where(state < 0, 0 - abs(a), a), CURRENT, STATE)
        log.explain(_DIRECTED.format(log.header(CURRENT), witness))
        return _fit(log)

    fit, declared = _fit(log), log.layout.format.positive_current
    # A declared "discharge" is that of a drone, which is not charged in flight.
    if is_unsigned and not stated and declared != "discharge" and _direct_by_voltage(log, fit):
        log.repaired(_DIRECTED.format(log.header(CURRENT), "the voltage"))
        return _fit(log)
    witnesses = [
        (8 * fit.at_steps, "the voltage"),
        (6 * fit.with_charge, "the voltage"),
        (8 * fit.with_soc, log.header(LOGGED_SOC)),
        (10 * (np.nansum(state * current_a) / (np.nansum(np.abs(current_a)) or 1)) ** 3, witness),
    ]
    costs = {
        "charge": sum(max(-weight, 0) for weight, _ in witnesses),
        "discharge": sum(max(weight, 0) for weight, _ in witnesses),
    }
    if stated and stated not in contenders(costs):
        log.warn("The voltage shows the other sign of current, against what socpipe.toml states.")
    if declared:
        costs[declared] -= _AGAINST_FORMAT
    elif costs["charge"] < 1 and fit.with_soc > -0.01:
        # A load that is only ever negative is a discharge, and the sign of a rest does not matter.
        is_safe = agreement(current_a) < -0.9 or peak(current_a) < 0.005 or log.rows < 20
        costs["charge"] -= CLEAR + 1 if is_safe else CLEAR / 2
    doubt = f"the evidence is weak or conflicts on whether positive {log.header(CURRENT)} charges"
    if (stated or choose(log, "positive_current", costs, doubt, declared)) == "discharge":
        table.compute(CURRENT, lambda current_a: 0 - current_a)
        source = "its format declares" if declared == "discharge" else f"{min(witnesses)[1]} shows"
        source = "socpipe.toml states" if stated else source
        message = f"Positive current discharges the cell, as {source}. Its sign was turned."
        log.repaired(message, is_routine=not source.endswith("shows"))
    return fit


def _fit(log: Log) -> BatteryFit:
    names = [TIME, VOLTAGE, CURRENT, *log.table.names & {LOGGED_SOC}]
    return fit_battery(*map(log.table.sample, names))


def _stated_directions(log: Log) -> Array:
    """Of the sample's rows, by a column of states or else by a counter for each direction."""
    table = log.table
    if STATE in table and table.extremes(STATE)[0] < 0:
        return table.sample(STATE)
    table.drop(STATE)
    if DISCHARGED not in table:
        return np.zeros_like(table.sample(CURRENT))
    return np.append(0, _counted_directions(*map(table.sample, (CHARGED, DISCHARGED))))


def _counted_directions(charged: Array, discharged: Array) -> Array:
    """Which counter rises. A row in which neither does takes after the next in which one does."""
    rises = [np.maximum(np.diff(np.abs(count)), 0) for count in (charged, discharged)]
    direction = pl.Series((rises[0] > 0) * 1.0 - (rises[1] > 0)).replace(0, None)
    return direction.backward_fill().forward_fill().fill_null(0).to_numpy()


def _is_never_negative(current_a: Array) -> bool:
    """But for a sensor's offset, and a few spikes."""
    is_negative = current_a < -0.01 * peak(current_a)
    lasts = is_negative[2:] & is_negative[1:-1] & is_negative[:-2]
    return bool(is_negative.mean() < 0.01 and not lasts.any())


def _is_magnitude(state: Array, current_a: Array) -> bool:
    """Positive in discharge and not negative in charge, and these states have most of the load."""
    is_covered = np.nansum(np.abs(current_a * state)) > 0.8 * np.nansum(np.abs(current_a))
    is_reversed = agreement(current_a[state > 0]) < -0.5
    is_reversed |= not ((state > 0).any() or _is_never_negative(current_a))
    return bool(is_covered and agreement(current_a[state < 0]) > 0.9 and not is_reversed)


def _direct_by_voltage(log: Log, fit: BatteryFit) -> bool:
    """Give a current that is never negative two directions, if the voltage clearly shows them."""
    table = log.table
    _, gain = _directions(*map(table.sample, (log.clock, VOLTAGE, CURRENT)))
    costs = {"one way": 6.0 * fit.swings_both_ways, "both ways": 6 * (1 - gain)}
    # A solar controller calls what it delivers the battery's current, and leaves out the loads.
    may_be_part = CHARGE_CURRENT not in log.layout.columns and table.extremes(CURRENT)[1] > 0
    may_be_part &= any(SOURCE.search(each.text) for each in log.layout.headers)
    if (rivals := contenders(costs)) == ["one way"] and not may_be_part:
        return False
    if rivals != ["both ways"] or gain <= 0:
        raise LogError(
            f"{log.header(CURRENT)} is never negative, though the battery may both charge and "
            "discharge. Complete the right one of these in socpipe.toml:\n\n"
            '    positive_current = "charge"  # or "discharge", if it does flow one way only\n'
            f'    columns.{STATE} = "HEADER"  # if a column holds the direction\n'
            f"    columns = {{ {CHARGE_CURRENT} = {log.header(CURRENT)}, {DISCHARGE_CURRENT} = "
            '"HEADER" }  # if it is what a charger delivers, and another column what the loads take'
        )
    rows = table.find(lambda *each: _directions(*each)[0], TIME, VOLTAGE, CURRENT, margin=50_000)
    table.assign(CURRENT, rows, 0 - table.at(CURRENT, rows))
    table.assign(CURRENT, table.find(np.isnan, VOLTAGE), np.nan)  # Its direction is unknown.
    return True


def _directions(time_s: Array, voltage_v: Array, current_a: Array) -> tuple[Mask, float]:
    """The rows that discharge, and the logarithm of how much better they fit than one direction.

    The direction may change wherever the load does or the voltage leaps. Its cost is the voltage
    that is left unexplained: at that row by the resistance, and until the next by the charge.
    """
    unknown, peak_a = (np.zeros(len(time_s), bool), 0.0), peak(current_a)
    size_v, size_a = np.abs(np.diff(voltage_v)), np.abs(np.diff(current_a))
    is_step = size_a > STEP_SHARE * peak_a
    # Some cyclers log the voltage a row later than the current.
    if np.nansum(size_v[1:][is_step[:-1]]) > 1.5 * np.nansum(size_v[is_step]):
        voltage_v, size_v = np.append(voltage_v[1:], voltage_v[-1]), np.append(size_v[1:], 0)
    noise_v = median_positive(size_v[size_a <= 0.02 * peak_a])
    leaps = size_v > 5 * np.maximum(noise_v, np.append(0, size_v[:-1] * ~is_step[:-1]))
    is_break = ~(np.diff(time_s) < 300 * median_positive(np.diff(time_s))) | np.isnan(size_v)
    rows = np.flatnonzero((size_a > 0.02 * peak_a) | leaps | is_break) + 1
    before_a, after_a = np.nan_to_num([current_a[rows - 1], current_a[rows]])
    # A step across which the direction changes looks like a larger resistance.
    from_rest = is_step & (np.minimum(current_a[1:], current_a[:-1]) < 0.02 * peak_a)
    ohm = median_positive((size_v / size_a)[from_rest if from_rest.any() else is_step])
    ohm = ohm or median_positive(size_v[leaps] / 2 / current_a[1:][leaps])
    if not 0 < ohm < np.inf or len(time_s) < 10:
        return unknown

    # (step, direction before, direction after)
    rise_v = np.nan_to_num(voltage_v[rows] - voltage_v[rows - 1]) * ~is_break[rows - 1]
    due_v = ohm * (after_a[:, None, None] * _SIGNS - (before_a[:, None] * _SIGNS)[..., None])
    due_v *= ~is_break[rows - 1, None, None]
    # After a heavier load the voltage relaxes against a lighter one, which so counts for less.
    starts, ends = np.append(0, rows), np.append(rows, len(time_s)) - 1
    drift_v = np.nan_to_num((voltage_v[ends] - voltage_v[starts]) * current_a[starts] / peak_a)
    relaxed_v = np.append(0, np.abs(rise_v) * (after_a < before_a) * after_a / peak_a)
    against_v = np.maximum(-drift_v[:, None] * _SIGNS - relaxed_v[:, None], 0)
    trend_v = np.repeat(against_v[1:, None], 2, axis=1)
    trend_v[0] += against_v[0, :, None]
    costs = np.abs(rise_v[:, None, None] - due_v) + trend_v
    turning_v = noise_v + 0.4 * ohm * np.minimum(before_a, after_a).clip(0)
    path = _cheapest_path(costs + (1 - np.eye(2)) * turning_v[:, None, None])

    is_discharge = np.repeat(path == 0, ends - starts + 1)
    # From half the resistance to twelve times, as near empty, needs no second direction.
    costs = (np.abs(rise_v[:, None, None] - 6.25 * due_v) - 5.75 * np.abs(due_v)).clip(0) + trend_v
    two_ways_v = costs[np.arange(len(rows)), path[:-1], path[1:]]
    way = int(costs[:, 1, 1].sum() < costs[:, 0, 0].sum())
    differs = (path[:-1] != way) | (path[1:] != way)
    share = np.nansum(current_a[is_discharge]) / np.nansum(current_a)
    if not 0.015 < share < 0.985:
        return unknown
    floor_v = 0.002 * quantile(voltage_v, 0.5) + noise_v * differs.sum() / 2
    gain = (costs[differs, way, way].sum() + floor_v) / (two_ways_v[differs].sum() + floor_v)
    # A fit that is poor all the same can raise a doubt, but not settle it.
    is_poor = two_ways_v.sum() > 0.3 * np.abs(rise_v).sum()
    return is_discharge, min(np.log(gain) - 0.8, 1) if is_poor else np.log(gain)


def _cheapest_path(costs: Array) -> Array:
    """Through two states, by the Viterbi algorithm: the first, and the one after each step."""
    low, high, sources = 0.0, 0.0, []
    for (stay_low, rise), (fall, stay_high) in costs.tolist():
        sources.append((high + fall < low + stay_low, high + stay_high < low + rise))
        low, high = min(low + stay_low, high + fall), min(low + rise, high + stay_high)
    path = [high < low]
    for source in reversed(sources):
        path.append(source[path[-1]])
    return np.array(path[::-1], int)
