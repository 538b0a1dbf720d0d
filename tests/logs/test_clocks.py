from datetime import datetime

import polars as pl
import pytest
from numpy.testing import assert_allclose

from socpipe.errors import LogError
from socpipe.logs import read_log
from socpipe.settings.cell import CellSettings
from tests.logs.known import BASIC, assert_reads_as, clock, date, known_log, said, state, text

col = pl.col
SIGNALS = {"Voltage (V)": "volts", "Current (A)": "amps"}
TIME = "test_time_second"


@pytest.mark.parametrize("header", ["Step Time (s)", "Time (s)"])
def test_step_time_is_added_up_while_step_numbers_repeat_in_a_loop(folder, known, header):
    log = folder.read(text(known, {header: "step_s", "Step": "step", **SIGNALS}))
    assert_reads_as(log, known)
    assert "restarts at each step" in said(log)
    assert bool(log.notes) == (header == "Time (s)")


def test_step_time_is_added_up_when_one_step_follows_itself(folder):
    known = known_log([(5, -1.0, 20)], cycles=4)
    assert_reads_as(
        folder.read(text(known, {"Step Time (s)": "step_s", "Step": "step", **SIGNALS})), known
    )


def test_a_step_of_one_row_is_added_though_its_clock_never_falls(folder):
    known = known_log([(1, 0.0, 9), (2, -2.0, 1), (3, 0.0, 5), (4, -1.0, 9)], cycles=3)
    assert_reads_as(
        folder.read(text(known, {"Time (s)": "step_s", "Step": "step", **SIGNALS})), known
    )


def test_the_dates_supply_the_time_between_steps(folder, known):
    columns = {"Step Time (s)": col("step_s") - 10, "Step": "step", "Date": date(), **SIGNALS}
    assert_reads_as(folder.read(text(known, columns)), known, rebased=True)


@pytest.mark.parametrize(
    "pattern",
    [
        "{h}:{m:02}:{s:02}",
        "{d}d {hd:02}:{m:02}:{s:02}.00",
        "{d}.{hd:02}:{m:02}:{s:02}",
        "{d}-{hd:02}:{m:02}:{s:02}",
        "{d} days {hd:02}:{m:02}:{s:02}",
        "{d}:{hd:02}:{m:02}:{s:02}",
        "{hd:02}:{m:02}:{s:02}",
    ],
)
def test_a_clock_runs_on_past_24_hours(folder, pattern):
    known = known_log([(1, -0.01, 100), (2, 0.01, 100)], pace_s=601.0)
    assert_reads_as(folder.read(text(known, {"Time": clock("seconds", pattern), **SIGNALS})), known)


@pytest.mark.parametrize(
    ("header", "factor", "unit"),
    [("Time", 1 / 60, "minutes"), ("Time", 1 / 3600, "hours"), ("Time (s)", 1000, "milliseconds")],
)
@pytest.mark.parametrize("evidence", [{"Date": date()}, {"Net capacity (Ah)": "ah"}])
def test_dates_or_the_counter_tell_the_unit_of_time(folder, known, header, factor, unit, evidence):
    log = folder.read(text(known, {header: col("seconds") * factor, **SIGNALS, **evidence}))
    assert_reads_as(log, known)
    assert f"is in {unit}" in said(log, "repair")


@pytest.mark.parametrize("unit_s", [1e-6, 1e-3, 1, 60, 3600])
def test_the_battery_tells_the_unit_of_a_bare_time(folder, unit_s):
    known = known_log([(1, 0.0, 8), (2, -2.0, 300), (3, 0.0, 8)], cycles=1)
    log = folder.read(text(known, {"time": col("seconds") / unit_s, **SIGNALS}))
    assert_reads_as(log, known)
    assert [note.kind for note in log.notes] == ["repair"] * (unit_s != 1)


def test_a_bare_time_that_may_be_in_minutes_is_refused_with_a_line_for_each_reading(folder):
    known = known_log([(1, 0.0, 8), (2, -0.3, 100), (3, 0.0, 8)], cycles=1, pace_s=60.0)
    content = text(known, {"time": col("seconds") / 60, **SIGNALS})
    with pytest.raises(LogError, match=r'(?s)"min"  # it lasts 1.92 h.*"s"  # it lasts 0.0319 h'):
        folder.read(content)
    assert_reads_as(stated := folder.read(content, units={TIME: "min"}), known)
    assert not stated.notes


def test_a_rest_with_a_row_each_minute_does_not_pass_for_one_in_seconds(folder):
    known = known_log([(1, 0.0, 60)], cycles=1, pace_s=60.0)
    assert_reads_as(folder.read(text(known, {"time": "seconds", **SIGNALS})), known)
    with pytest.raises(LogError, match='"min"'):
        folder.read(text(known, {"time": col("seconds") / 60, **SIGNALS}))


def test_a_slow_test_in_minutes_does_not_pass_for_a_fast_one_in_seconds(folder):
    known = known_log([(1, 0.0, 8), (2, -0.05, 2000), (3, 0.0, 8)], cycles=1, pace_s=60.0)
    # Its resistance is so high that the voltage drops as a sound cell's does at 1.5C.
    known = known.with_columns(col("volts") + 2 * col("amps"), col("seconds") + col("step") / 10)
    with pytest.raises(LogError, match='"min"'):
        folder.read(text(known, {"time": col("seconds") / 60, **SIGNALS}))


@pytest.mark.parametrize("cell", [None, CellSettings(capacity_ah=2)])
def test_a_deep_discharge_in_whole_minutes_is_read_as_one(folder, cell):
    known = known_log([(1, 0.0, 8), (2, -1.0, 100), (3, 0.0, 8)], cycles=1, pace_s=60.0)
    assert_reads_as(folder.read(text(known, {"time": col("seconds") / 60, **SIGNALS}), cell), known)


def test_a_slow_discharge_in_whole_minutes_does_not_pass_for_a_tiny_cells(folder):
    known = known_log([(1, -0.1, 900)], cycles=1, pace_s=60.0)
    assert_reads_as(folder.read(text(known, {"time": col("seconds") / 60, **SIGNALS})), known)


@pytest.mark.parametrize("header", ["minutes_elapsed", "TimeMins", "Tiempo (minutos)"])
def test_minutes_are_read_however_the_header_names_them(folder, known, header):
    assert_reads_as(
        log := folder.read(text(known, {header: col("seconds") / 60, **SIGNALS})), known
    )
    assert not log.notes


def test_a_log_of_many_years_is_refused_until_it_is_scaled(folder):
    known = known_log([(1, 0.0, 8), (2, -2.0, 300), (3, 0.0, 8)])
    content = text(known, {**BASIC, "Time (s)": col("seconds") * 3600})
    with pytest.raises(LogError, match=r"(?s)probably wrong.*1/3600 s"):
        folder.read(content)
    assert_reads_as(folder.read(content, units={TIME: "1/3600 s"}), known)


@pytest.mark.parametrize("pattern", ["%m%d%H%M%S", "%y%m%d%H%M%S", "%H%M%S"])
@pytest.mark.parametrize("start", [datetime(2023, 12, 31, 23, 50), datetime(2024, 2, 29, 23, 50)])
def test_a_clock_that_is_packed_into_one_number_is_unpacked(folder, pattern, start):
    known = known_log(start=start)
    log = folder.read(text(known, {"time": date(pattern).cast(int), **SIGNALS}))
    assert_allclose(log.frame[TIME].diff()[1:], 10)


@pytest.mark.parametrize(("pattern", "pace_s"), [("%H:%M", 300.0), ("%M:%S", 5.0)])
def test_the_battery_tells_whether_a_clock_with_one_colon_counts_minutes(folder, pattern, pace_s):
    known = known_log([(1, 0.0, 4), (2, -1.0, 4)], cycles=5, pace_s=pace_s)
    log = folder.read(text(known, {"Time": date(pattern), **SIGNALS}))
    assert_allclose(log.frame[TIME].diff()[1:], pace_s)


def test_seconds_that_could_be_the_digits_of_a_clock_stay_seconds(folder):
    known = known_log([(1, 0.0, 8), (2, -1.0, 100)], cycles=1, pace_s=50.0)
    assert_reads_as(folder.read(text(known, {"time": "seconds", **SIGNALS})), known)


@pytest.mark.parametrize("elapsed", [{}, {"Time (s)": "seconds"}])
@pytest.mark.parametrize("start", [datetime(2023, 11, 5, 5, 50), datetime(2024, 3, 10, 6, 50)])
def test_daylight_saving_is_taken_out_of_the_dates(folder, start, elapsed):
    utc = known_log(start=start)
    local = col("date").dt.replace_time_zone("UTC").dt.convert_time_zone("America/New_York")
    log = folder.read(text(utc, {"Date": local.dt.strftime("%F %T"), **elapsed, **SIGNALS}))
    assert_allclose(log.frame[TIME].diff()[1:], 10)
    assert_allclose(log.frame["unix_time_second"].diff()[1:], 10)
    assert "daylight saving" in said(log, "repair")


def test_an_hours_pause_on_a_weekday_is_kept(folder, known):
    late = col("date") + pl.duration(hours=(col("record") > 70).cast(pl.Int64))
    log = folder.read(text(known, {"Date": late.dt.strftime("%F %T"), **SIGNALS}))
    assert log.frame[TIME].diff().max() == 3610


@pytest.mark.parametrize(
    "written",
    [
        date("%d/%m/%Y %H:%M:%S"),
        date("%-m/%-d/%y %-I:%M:%S %p"),
        date("%d.%m.%Y %H:%M:%S,000"),
        date("%b %d, %Y %H:%M:%S"),
        date("%a %b %d %H:%M:%S %Y"),
        date("%A, %d %B %Y %H:%M:%S"),
        date("%d. Mai %Y %H:%M:%S"),
        date("%Y年%-m月%-d日 %H:%M:%S"),
        date("%Y%m%d %H:%M:%S:000"),
        date("%m/%d/%Y %I:%M:%S\u202f%P").str.replace("m$", ".m."),
        date("%F %H:%M:%S %p"),
        date("%Y/%-m/%-d %p %I:%M:%S").str.replace_many({"AM": "上午", "PM": "下午"}),
        date("%d/%b/%Y:%T"),
        date("%Y/%-m/%-d  %-H:%-M:%-S"),
        date().str.strip_suffix(" 00:00:00"),
        pl.when(col("record") > 50).then(date("%m/%d/%y %T")).otherwise(date("%m/%d/%Y %T%.3f")),
        date("%Y-%m-%dT%H:%M:%SZ"),
        col("date").dt.offset_by("-210m").dt.strftime("%Y-%m-%dT%H:%M:%S-03:30"),
        col("date").dt.epoch("s"),
        col("date").dt.epoch("ms"),
        col("date").dt.epoch("s") / 86400 + 25569,
    ],
)
def test_a_date_in_any_spelling_serves_as_the_clock(folder, known, written):
    log = folder.read(text(known, {"Timestamp": written, **SIGNALS}))
    assert_reads_as(log, known, "unix_time_second", rebased=True)


@pytest.mark.parametrize("day", [date("%F"), col("date").dt.epoch("d") + 25_569])
@pytest.mark.parametrize("hour", ["%I:%M:%S %p", "%T"])
def test_date_and_time_of_day_may_stand_in_two_columns(folder, known, day, hour):
    log = folder.read(text(known, {"Date": day, "Time": date(hour), **SIGNALS}))
    assert_reads_as(log, known, "unix_time_second", rebased=True)


def test_a_time_of_day_in_twelve_hours_runs_on_past_midnight(folder, known):
    log = folder.read(text(known, {"Time": date("%I:%M:%S %p"), **SIGNALS}))
    assert_reads_as(log, known.with_columns(col("seconds") + 23 * 3600 + 40 * 60))


@pytest.mark.parametrize("first", [19_793.5, 1.5e-3])
def test_no_plain_number_is_taken_for_a_date(folder, known, first):
    known = known.with_columns(col("seconds") - 10 + first)
    written = col("seconds").map_elements("{:.9g}".format).str.replace("^0.0015$", "1.5e-03")
    assert_reads_as(folder.read(text(known[:9], {**BASIC, "Time (s)": written})), known[:9])


def test_dates_that_change_their_order_part_way_are_refused(folder, known):
    written = pl.when(col("record") > 70).then(date("%d/%m/%Y %T")).otherwise(date("%m/%d/%Y %T"))
    with pytest.raises(LogError, match="17/05/2024 has its day first and 05/17/2024 its month"):
        folder.read(text(known, {"Date": written, **SIGNALS}))


@pytest.mark.parametrize("orders", ["%m/%d %d/%m", "%d/%m %m/%d"])
def test_the_order_of_dates_that_one_piece_proves_holds_in_all(folder, monkeypatch, orders):
    monkeypatch.setattr("socpipe.logs.containers.text.PIECE_BYTES", 500)
    monkeypatch.setattr("socpipe.logs.containers.text.END_BYTES", 100)
    own, other = (date(f"{each}/%Y %T") for each in orders.split())
    known = known_log([(1, -0.01, 1000)], cycles=1, pace_s=1800.0, start=datetime(2024, 5, 29))
    columns = {"Time (s)": "seconds", "Date": own, **SIGNALS}
    assert_reads_as(folder.read(text(known, columns)), known, "unix_time_second")
    columns["Date"] = pl.when(col("record") == 900).then(other).otherwise(own)
    with pytest.raises(LogError, match="has its day first"):
        folder.read(text(known, columns))


def test_a_logger_that_misses_the_change_in_spring_keeps_its_pace(folder):
    known = known_log(pace_s=60.0, start=datetime(2024, 3, 31, 1, 30))
    log = folder.read(text(known, {"Date": date(), **SIGNALS}), time_zone="Europe/Berlin")
    assert_allclose(log.frame["unix_time_second"], known["date"].dt.epoch("s") - 3600)


@pytest.mark.parametrize("pattern", ["%d/%m/%Y %T", "%m/%d/%Y %T"])
def test_midnight_tells_whether_the_day_comes_first(folder, pattern):
    known = known_log(start=datetime(2024, 3, 4, 23, 50))
    log = folder.read(text(known, {"Date": date(pattern), **SIGNALS}))
    assert_reads_as(log, known, rebased=True)
    assert not log.notes


def test_one_ambiguous_day_is_left_out_until_its_order_is_stated(folder):
    known = known_log(start=datetime(2024, 3, 4, 9))
    content = text(known, {"Date": date("%d/%m/%Y %T"), **BASIC})
    log = folder.read(content)
    assert "04/03/2024 could have its day or its month first" in said(log)
    assert (log.notes, "unix_time_second" in log.columns) == ((), False)
    assert_reads_as(folder.read(content, date_order="day-first"), known, "unix_time_second")


@pytest.mark.parametrize("other", [26, 11])
def test_the_folders_other_logs_tell_whether_the_day_comes_first(tmp_path, other):
    for day in (other, 4):
        known = known_log(start=datetime(2024, 3, day, 9))
        (tmp_path / f"{day}.csv").write_text(text(known, {"Date": date("%d/%m/%Y %T"), **BASIC}))
    assert_reads_as(read_log(tmp_path / "4.csv"), known, "unix_time_second")


def test_ambiguous_dates_that_decide_the_length_are_refused(folder):
    content = "Date,V,I\n01/02/2024 10:00:00,4.1,0\n03/05/2024 10:00:00,4.1,0\n"
    with pytest.raises(LogError, match="date_order"):
        folder.read(content)


def test_repeated_timestamps_are_kept(folder, known):
    doubled = pl.concat([known, known[[5, 50, -1]]]).sort("seconds")
    assert_reads_as(folder.read(text(doubled, BASIC)), doubled)


def test_rows_that_come_faster_than_their_clock_are_spread_evenly(folder):
    known = known_log(pace_s=0.25)[3:]
    log = folder.read(text(known, {**BASIC, "Time (s)": col("seconds").floor()}))
    assert_reads_as(log, known)
    assert "spread evenly" in said(log, "repair")


def test_a_gap_under_load_is_reported_and_kept(folder, known):
    gappy = pl.concat([known[:12], known[32:]])
    log = folder.read(text(gappy, BASIC))
    assert_reads_as(log, gappy)
    assert "of 210 s, is before row 13" in said(log, "warning")


def test_a_pause_that_only_the_dates_show_is_reported(folder, known):
    late = col("date") + pl.duration(hours=5 * (col("record") > 70).cast(pl.Int64))
    log = folder.read(text(known, {**BASIC, "Date": late.dt.strftime("%F %T")}))
    assert_allclose(log.frame[TIME], known["seconds"])
    assert "18,000 s" in said(log, "warning")


@pytest.mark.parametrize("stray_s", [0.0, 9e5])
def test_a_stray_time_takes_that_of_the_row_above(folder, known, stray_s):
    is_stray = col("step_s").eq(10) & col("record").gt(1)
    written = pl.when(is_stray).then(stray_s).otherwise("seconds")
    log = folder.read(text(known, {**BASIC, "Time (s)": written, "Step": "step"}))
    assert_reads_as(log, known.with_columns(col("seconds") - 10 * is_stray))
    assert "steps backwards 7 times" in said(log, "repair")


def test_a_clock_that_restarts_while_the_dates_run_on_is_carried_on(folder, known):
    restarted = col("seconds") - 250 * (col("record") > 25)
    log = folder.read(text(known, {**BASIC, "Time (s)": restarted, "Date": date()}))
    assert_reads_as(log, known)


def test_time_that_falls_for_no_known_reason_is_refused_with_its_row(folder, known):
    restarted = col("seconds") - 250 * (col("record") > 25)
    with pytest.raises(LogError, match=r"log\d+, row 26: time falls from 250 s to 10 s"):
        folder.read(text(known, {**BASIC, "Time (s)": restarted}))


def test_rows_from_newest_to_oldest_are_turned_round(folder, known):
    assert_reads_as(folder.read(text(known.reverse(), BASIC)), known)


@pytest.mark.parametrize(
    "current",
    [{}, {"Current (A)": col("amps") + 0.03}, {"Current (A)": col("amps").abs(), "State": "md"}],
    ids=["sound", "with an offset", "unsigned"],
)
def test_a_life_test_of_99_days_is_not_doubted(folder, current):
    loop = [(1, 0.0, 10), (2, -2.0, 110), (3, 0.0, 10), (4, 2.0, 110)]
    known = known_log(loop, cycles=1, pace_s=30.0).with_columns(md=state("C", "D", "R"))
    life = pl.concat([known] * 1190).with_columns(seconds=30.0 * pl.int_range(pl.len()))
    log = folder.read(text(life, BASIC | current))
    assert not said(log, "warning")
    assert log.frame["current_ampere"].max() == pytest.approx(2, abs=0.05)


def test_a_clock_that_stands_still_is_refused(folder, known):
    with pytest.raises(LogError, match="stands still"):
        folder.read(text(known, {**BASIC, "Time (s)": pl.lit(0)}))


@pytest.mark.parametrize(("day", "hour"), [("Datum", "Uhrzeit"), ("Date", "Hora"), ("a", "b")])
def test_a_time_of_day_beside_the_date_is_joined_to_it_under_any_header(folder, known, day, hour):
    log = folder.read(text(known, {day: date("%d.%m.%Y"), hour: date("%T"), **SIGNALS}))
    assert_reads_as(log, known, "unix_time_second", rebased=True)


@pytest.mark.parametrize(
    ("header", "written"),
    [
        ("time", col("date").dt.epoch("ns")),
        ("time_in_s", col("date").dt.epoch("us")),
        ("time", col("date").dt.epoch("s") + 2_082_844_800),
        ("time", col("date").dt.epoch("s") / 86400 + 719_529),
        ("time", date("%Y%m%d%H%M%S")),
        ("Time (days)", col("date").dt.epoch("s") / 86400 + 25_569),
    ],
)
def test_a_time_that_counts_from_an_epoch_is_read_as_dates(folder, known, header, written):
    log = folder.read(text(known, {header: written, **SIGNALS}))
    assert_reads_as(log, known, "unix_time_second", rebased=True)
    assert "read as dates" in said(log, "repair")


def test_elapsed_seconds_as_large_as_a_count_of_days_stay_seconds(folder):
    known = known_log(pace_s=0.001).with_columns(col("seconds") + 45_000)
    assert_reads_as(folder.read(text(known, {"time": "seconds", **SIGNALS})), known)


@pytest.mark.parametrize("zone", ["America/New_York", "Australia/Lord_Howe", "Asia/Kolkata"])
@pytest.mark.parametrize(
    "start", [datetime(2023, 11, 5, 4), datetime(2024, 3, 10, 5), datetime(2024, 4, 6, 13)]
)
def test_local_dates_in_a_stated_zone_give_true_unix_time(folder, zone, start):
    utc = known_log([(1, -0.1, 100), (2, 0.1, 100)], pace_s=60.0, start=start)
    local = col("date").dt.replace_time_zone("UTC").dt.convert_time_zone(zone).dt.strftime("%F %T")
    log = folder.read(text(utc, {"Date": local, **SIGNALS}), time_zone=zone)
    assert_reads_as(log, utc, "unix_time_second", rebased=True)
    assert (log.notes, log.assumptions) == ((), ())


def test_a_zone_may_be_stated_as_an_offset(folder, known):
    local = col("date").dt.offset_by("-210m").dt.strftime("%F %T")
    log = folder.read(text(known, {"Date": local, **BASIC}), time_zone="-03:30")
    assert_reads_as(log, known, "unix_time_second")


@pytest.mark.parametrize(
    "written", [date("%FT%TZ"), date("%F %T+00:00"), col("date").dt.epoch("s")]
)
def test_a_stated_zone_does_not_move_dates_that_carry_their_own(folder, known, written):
    content = text(known, {"Timestamp": written, **BASIC})
    assert_reads_as(folder.read(content, time_zone="Asia/Tokyo"), known, "unix_time_second")
    assert not folder.read(content).assumptions


def test_dates_with_no_zone_are_said_to_be_taken_as_utc_but_draw_no_warning(folder, known):
    log = folder.read(text(known, {"Date": date(), **BASIC}))
    assert not log.notes
    assert "as UTC" in log.assumptions[0]


def test_a_microcontrollers_milliseconds_run_on_past_32_bits(folder, known):
    late = known.with_columns(col("seconds") + 2**32 / 1000 - 505)
    assert_reads_as(
        folder.read(text(late, {"millis": col("seconds") * 1e3 % 2**32, **SIGNALS})), late
    )


def test_seconds_since_1970_may_have_their_thousands_grouped(folder, known):
    grouped = col("date").dt.epoch("s").map_elements("{:_}".format).str.replace_all("_", ".")
    log = folder.read(text(known, {"Timestamp": grouped, **BASIC}))
    assert_reads_as(log, known, "unix_time_second")
