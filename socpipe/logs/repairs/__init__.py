"""What is mended in every log, in order. Each repair rests on evidence and leaves a note."""

from socpipe.logs.draft import Draft
from socpipe.logs.repairs import clock, counter, falls, scales, sensors, sign


def repair(draft: Draft) -> list[Draft]:
    """The tests of one channel, each in our units, sign and time."""
    sensors.drop_empty_columns(draft.table)
    scales.check_voltage_unit(draft)
    clock.put_oldest_first(draft)
    clock.check_time_unit(draft)
    clock.undo_daylight_saving(draft)
    falls.join_step_times(draft)
    clock.time_from_dates(draft)
    tests = falls.mend_falls(draft)
    for test in tests:
        clock.spread_coarse_ticks(test)
        test.counters = counter.choose_counters(test)
        scales.check_current_unit(test)
        sign.settle_sign(test)
        sensors.drop_unwanted_columns(test)
        counter.unify_counter(test)
        sensors.check_temperatures(test)
        sensors.check_logged_soc(test)
        sensors.check_cell_voltages(test)
        clock.report_gaps(test)
        clock.report_pauses(test)
    return tests
