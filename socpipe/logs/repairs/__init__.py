"""What is mended in every log, in order. Each repair rests on evidence and leaves a note."""

from socpipe.logs.draft import Draft
from socpipe.logs.repairs import (
    clock,
    counter,
    derived,
    falls,
    rows,
    samples,
    scales,
    sensors,
    sign,
)


def repair(draft: Draft) -> list[Draft]:
    """The tests of one channel, each in our units, sign and time."""
    derived.refuse_impedance_sweep(draft)
    sensors.drop_empty_columns(draft.table)
    clock.put_oldest_first(draft)
    derived.derive_voltage(draft)
    derived.derive_current(draft)
    rows.align_signals(draft)
    rows.drop_empty_rows(draft)
    rows.drop_auxiliary_rows(draft)
    rows.drop_resent_rows(draft)
    scales.check_voltage_unit(draft)
    scales.unwrap_current(draft)
    samples.mend_samples(draft)
    sensors.mend_counts(draft)
    clock.undo_daylight_saving(draft)
    falls.mend_stray_dates(draft)
    clock.check_time_unit(draft)
    falls.join_step_times(draft)
    clock.time_from_dates(draft)
    tests = falls.mend_falls(draft)
    for test in tests:
        clock.spread_coarse_ticks(test)
        test.counters = counter.choose_counters(test)
        counter.blank_spikes(test)
        scales.check_current_unit(test)
        sign.settle_sign(test)
        if test.current_was_unsigned:  # A wrong state has now become a spike.
            samples.mend_samples(test)
        sensors.drop_unwanted_columns(test)
        counter.unify_counter(test)
        sensors.check_temperatures(test)
        sensors.check_logged_soc(test)
        sensors.check_cell_voltages(test)
        sensors.check_cycle_count(test)
        clock.report_gaps(test)
        clock.report_pauses(test)
        samples.drop_bad_samples(test)
        samples.report_events(test)
    return tests
