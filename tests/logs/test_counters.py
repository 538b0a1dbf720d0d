import polars as pl
import pytest
from numpy.testing import assert_allclose

from tests.logs.known import BASIC, assert_reads_as, known_log, said, text

col = pl.col
NET = "net_capacity_ah"
FLOW = col("flow")
RESETS = {
    "each step": col("visit"),
    "each cycle": col("cycle"),
    "now and then": col("record") // 33,
}


def counters(kind, stretch):
    def count(flow):
        return flow.cum_sum().over(stretch)

    return {
        "net": {"Capacity (Ah)": count(FLOW)},
        "pair": {
            "Charge Capacity (Ah)": count(FLOW.clip(lower_bound=0)),
            "Discharge Capacity (Ah)": count(FLOW.clip(upper_bound=0).abs()),
        },
        "magnitude": {"Capacity (Ah)": count(FLOW.abs())},
    }[kind]


@pytest.mark.parametrize("kind", ["net", "pair", "magnitude"])
@pytest.mark.parametrize("when", RESETS)
def test_resets_are_undone(folder, known, kind, when):
    log = folder.read(text(known, {**BASIC, "Step": "step", **counters(kind, RESETS[when])}))
    assert_reads_as(log, known, NET)
    assert "is reset" in said(log, "repair")


@pytest.mark.parametrize("kind", ["net", "pair", "magnitude"])
def test_resets_are_undone_with_no_step_column_to_point_to_them(folder, known, kind):
    assert_reads_as(folder.read(text(known, {**BASIC, **counters(kind, "visit")})), known, NET)


def test_a_net_count_that_passes_through_zero_is_not_taken_for_reset(folder):
    known = known_log([(1, 0.0, 3), (2, -1.0, 7), (3, 2.0, 7), (4, -1.0, 7)], cycles=9)
    log = folder.read(text(known, {**BASIC, "Ah": "ah"}))
    assert_reads_as(log, known, NET)
    assert not log.notes


def test_a_counter_that_does_not_start_at_zero_is_counted_from_zero(folder, known):
    log = folder.read(text(known, {**BASIC, "Ah": col("ah") + 0.88}))
    assert_reads_as(log, known, NET)
    assert "starts at 0.88 Ah" in said(log)


def test_a_jump_that_no_current_could_cause_is_bridged_by_the_current(folder, known):
    log = folder.read(text(known, {**BASIC, "Ah": col("ah") + 5 * (col("record") > 20)}))
    assert_reads_as(log, known, NET)
    assert "jumps 1 time" in said(log, "repair")


def test_the_counter_is_believed_across_a_gap(folder, known):
    gappy = pl.concat([known[:12], known[55:]])
    assert_reads_as(folder.read(text(gappy, {**BASIC, "Ah": "ah"})), gappy, NET)


def test_holes_in_the_counter_are_bridged(folder, known):
    holed = pl.when(~col("record").is_between(15, 20)).then("ah")
    assert_reads_as(folder.read(text(known, {**BASIC, "Ah": holed})), known, NET)


def test_a_coarse_counter_is_left_as_it_is(folder):
    known = known_log(pace_s=1.0, cycles=20)
    log = folder.read(text(known, {**BASIC, "Step": "step", "Ah": col("ah").round(3)}))
    assert_allclose(log.frame[NET], known["ah"].round(3), atol=1e-9)
    assert not log.notes


def test_a_counter_at_odds_with_the_current_is_kept_and_reported(folder, known):
    log = folder.read(text(known, {**BASIC, "Step": "step", "Net capacity (Ah)": col("ah") * 1.2}))
    assert_allclose(log.frame[NET], known["ah"] * 1.2, atol=1e-9)
    assert "differ by" in said(log, "warning")


@pytest.mark.parametrize("column", [{"Capacity (Ah)": pl.lit(2.0)}, {"Ah": pl.lit(0.0)}])
def test_a_counter_that_stands_still_under_load_is_not_used(folder, known, column):
    log = folder.read(text(known, {**BASIC, **column}))
    assert NET not in log.frame.columns
    assert "does not follow the current" in said(log, "repair")


def test_a_stated_pair_of_counters_wins_over_a_net_count(folder, known):
    content = text(known, {**BASIC, "Ah": col("ah") * 1.2, "k1": "ah_in", "k2": "ah_out"})
    pair = {"charging_capacity_ah": "k1", "discharging_capacity_ah": "k2"}
    assert_reads_as(folder.read(content, columns=pair), known, NET)


def test_the_stated_unit_of_the_count_holds_for_a_column_called_capacity(folder, known):
    log = folder.read(text(known, {**BASIC, "Capacity": col("ah") * 100}), units={NET: "10 mAh"})
    assert_reads_as(log, known, NET)
    assert not log.notes


def test_the_resets_of_a_micro_cell_are_undone(folder, known):
    tiny = known.with_columns(col("amps", "flow", "ah") / 1e5)
    log = folder.read(text(tiny, {**BASIC, "Step": "step", **counters("pair", "visit")}))
    assert_allclose(log.frame[NET], tiny["ah"], atol=1e-12)
