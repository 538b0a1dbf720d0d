"""What is chosen and repaired in every log, in order."""

from socpipe.logs.log import Log
from socpipe.logs.reading import clock, columns, sign, units
from socpipe.logs.repairs import counter, monotonic, rows, samples, sensors


def settle(log: Log) -> list[Log]:
    """The tests of one channel, each in our units, sign and time."""
    columns.refuse_other_tables(log)
    sensors.drop_empty_columns(log)
    columns.choose_columns(log)
    rows.put_oldest_first(log)
    columns.derive_voltage(log)
    columns.derive_current(log)
    rows.align_signals(log)
    volt = units.settle_voltage_unit(log)
    rows.drop_rows_that_are_no_samples(log)
    columns.refuse_mixed_batteries(log)
    sign.unwrap_current(log)
    samples.mask_bad_samples(log)
    sensors.blank_wild_counts(log)

    clock.undo_daylight_saving(log)
    monotonic.repair_stray_dates(log)
    time_is_sure = units.settle_time_by_dates(log)
    tests = monotonic.make_test_time(log)

    for test in tests:
        samples.refuse_too_many(test)
        clock.spread_coarse_ticks(test)
        sensors.check_optional_columns(test)
        counter.choose_counters(test)
        units.settle_time_and_current(test, sign.settle_sign(test), time_is_sure, volt)
        counter.unify_counter(test)
        clock.report_gaps(test)
        samples.drop_bad_samples(test)
        samples.report_events(test)
    return tests
