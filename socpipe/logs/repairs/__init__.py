"""What is settled and repaired in every log, in order. Each step that acts leaves a note.

`clock`, `units` and `sign` choose how the file is to be read, by the measures in
`evidence`. The other modules repair faults in its rows and readings.
"""

from socpipe.logs.log import Log
from socpipe.logs.repairs import clock, counter, monotonic, rows, samples, sensors, sign, units


def repair(log: Log) -> list[Log]:
    """The tests of one channel, each in our units, sign and time."""
    sensors.refuse_impedance_sweep(log)
    sensors.drop_empty_columns(log)
    rows.put_oldest_first(log)
    sensors.derive_voltage(log)
    sensors.derive_current(log)
    rows.align_signals(log)
    rows.drop_rows_that_are_no_samples(log)

    units.settle_voltage_unit(log)
    units.unwrap_current(log)
    samples.mask_bad_samples(log)
    sensors.repair_counts(log)

    clock.undo_daylight_saving(log)
    monotonic.repair_stray_dates(log)
    time_is_certain = units.settle_time_by_dates(log)
    tests = monotonic.make_test_time(log)

    for test in tests:
        clock.spread_coarse_ticks(test)
        counter.choose_counters(test)
        units.settle_current_and_time(test, time_is_certain)
        sign.settle_sign(test)
        counter.unify_counter(test)
        sensors.check_optional_columns(test)
        clock.report_gaps(test)
        samples.drop_bad_samples(test)
        samples.report_events(test)
    return tests
