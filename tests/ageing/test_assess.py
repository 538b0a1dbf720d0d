import hypothesis
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from socpipe.ageing.assess import assess_health
from socpipe.ageing.cycles import Cycles
from socpipe.ageing.tables import read_capacity_table
from socpipe.errors import SocpipeError
from socpipe.settings import Settings
from tests.ageing.cycling import cycles_of, noisy

CYCLES = np.arange(1, 401)
LINE_AH = 2.0 - 0.001 * CYCLES


def knee_ah(pace=1.0):
    return 2.0 - 0.0003 * pace * CYCLES - 3e-5 * np.maximum(pace * CYCLES - 250, 0) ** 2


def assess(capacities_ah, sisters=(), **settings):
    sisters = [cycles_of(each, f"sister {n}") for n, each in enumerate(sisters)]
    return assess_health(cycles_of(capacities_ah), Settings(capacity_ah=2.0, **settings), sisters)


def forecast(record):
    return np.array([(row.lower_ah, row.capacity_ah, row.upper_ah) for row in record.forecast]).T


def test_a_steady_fade_ends_where_its_line_crosses_the_threshold():
    record = assess(noisy(LINE_AH), last_cycle=300, horizon=200)
    life = record.remaining_life
    assert [row.cycle_count for row in record.forecast] == list(range(301, 501))
    assert record.soh == pytest.approx(0.85, abs=0.002)
    assert life.median == pytest.approx(100, abs=8)
    assert 40 < life.lower < 100 < (life.upper or 200)
    assert record.hindsight.coverage > 0.9


def test_the_band_grows_with_distance():
    lower_ah, _, upper_ah = forecast(assess(noisy(LINE_AH[:40]), horizon=200))
    assert upper_ah[-1] - lower_ah[-1] > 3 * (upper_ah[0] - lower_ah[0])


def test_cycles_after_the_last_change_nothing_of_the_forecast():
    past_ah = noisy(LINE_AH[:200])
    alone, whole = assess(past_ah), assess(np.r_[past_ah, np.full(50, 0.3)], last_cycle=200)
    assert (whole.forecast, whole.backtest) == (alone.forecast, alone.backtest)
    assert (whole.soh, whole.remaining_life) == (alone.soh, alone.remaining_life)


def test_a_longer_horizon_only_adds_cycles():
    short, long = (assess(noisy(LINE_AH[:60]), horizon=cycles) for cycles in (10, 6000))
    assert forecast(long)[:, :10] == pytest.approx(forecast(short))


def test_a_fade_that_speeds_up_is_forecast_to_go_on_doing_so():
    record = assess(noisy(2.0 - 0.0002 * CYCLES - 2e-11 * CYCLES**4.0), last_cycle=330, horizon=70)
    assert record.hindsight.rmse_ah < record.hindsight.line_rmse_ah / 2


def test_a_recovery_just_before_the_origin_is_not_expected_to_last():
    since = CYCLES % 50
    capacity_ah = noisy(LINE_AH + 0.06 * np.exp(-since / 5))
    _, mean_ah, _ = forecast(assess(capacity_ah, last_cycle=302, horizon=45))
    assert mean_ah[20:] == pytest.approx(LINE_AH[322:347], abs=0.02)


def test_sisters_foresee_a_knee_that_has_not_begun():
    cell_ah, sisters = (
        noisy(knee_ah()),
        [noisy(knee_ah(p), seed=n) for n, p in ((1, 0.9), (2, 1.1))],
    )
    alone, helped = (assess(cell_ah, each, last_cycle=230, horizon=170) for each in ([], sisters))
    left = np.argmax(knee_ah() < 1.6) + 1 - 230
    assert helped.hindsight.rmse_ah < 0.7 * alone.hindsight.rmse_ah
    assert helped.remaining_life.lower <= left
    assert "knee" in alone.warnings[0]


def family(paces, cycles=None):
    """Cells whose knees take them to 1.6 Ah at cycle 349 over their pace, and 40 cycles on."""
    ages = [pace * np.arange(1, cycles or 390 / pace) for pace in paces]
    curves = (2.0 - 0.0003 * age - 3e-5 * np.maximum(age - 250, 0) ** 2 for age in ages)
    return [noisy(each[each > 1.3], 0.0003, seed) for seed, each in enumerate(curves, 1)]


PACES = np.geomspace(0.6, 1.6, 12)


@pytest.mark.parametrize("pace", [0.7, 1.4])
def test_a_cells_pace_among_its_sisters_gives_its_life_long_before_its_knee(pace):
    life = assess(family([pace])[0], family(PACES), last_cycle=120).remaining_life
    assert 120 + life.median == pytest.approx(349 / pace, rel=0.07)
    assert life.lower < 349 / pace - 120 < life.upper < life.horizon


@pytest.mark.parametrize(("steeper", "is_alike"), [(0.1, True), (-0.1, True), (1, False)])
def test_a_cell_has_the_life_of_a_uniform_family_unless_it_fades_clearly_faster(steeper, is_alike):
    cell_ah, *sisters = family([1, 0.99, 1, 1.01])
    cell_ah[:100] += steeper * 0.0003 * np.arange(100, 0, -1)
    life = 100 + assess(cell_ah, sisters, last_cycle=100).remaining_life.median
    assert life == pytest.approx(349, rel=0.04) if is_alike else life < 300


def test_the_interval_narrows_with_more_sisters():
    def width(paces):
        life = assess(family([1])[0], family(paces), last_cycle=120, horizon=9000).remaining_life
        return (life.upper or life.horizon) - life.lower

    assert width([]) > 2 * width([0.9]) > 3 * width(PACES)


def test_sisters_that_were_stopped_early_are_not_taken_for_dead():
    cell_ah = family([1])[0]
    record = assess(cell_ah, family(PACES, cycles=130), last_cycle=120, horizon=3000)
    assert record.remaining_life.median > 349 - 120
    assert "cannot be foreseen" in record.warnings[0]


def test_sisters_that_still_run_lengthen_a_life_that_early_failures_alone_would_cut_short():
    def median(sisters):
        return assess(2 - CYCLES[:100] / 5000, sisters, horizon=3000).remaining_life.median

    def sister(knee, seed):
        ages = np.arange(1, 601)
        capacity_ah = 2 - ages / 5000 - 3e-5 * np.maximum(ages - knee, 0) ** 2
        return noisy(capacity_ah[capacity_ah > 1.5], 0.001, seed)

    failed, running = [sister(200, 1), sister(220, 2)], [sister(900, seed) for seed in range(3, 9)]
    assert median(failed) < 300
    assert median(failed + running) > 450


def test_a_cell_unlike_all_its_sisters_is_flagged_and_follows_its_own_curve():
    cell_ah = noisy(1.9 - 0.002 * CYCLES[:100])
    record = assess(cell_ah, family(PACES))
    assert record.unlike_sisters
    assert "unlike all its sisters" in record.warnings[0]
    assert record.forecast == assess(cell_ah).forecast
    assert record.remaining_life.median == pytest.approx(50, abs=6)


@pytest.mark.parametrize(("pace", "is_unlike"), [(1, False), (1.4, True)])
def test_among_sisters_of_one_age_only_another_curve_is_flagged(pace, is_unlike):
    sisters = [noisy(knee_ah(each)[:310], 0.0003, seed) for seed, each in enumerate([0.99, 1.01])]
    record = assess(noisy(knee_ah(pace)[:310], 0.0003, 9), sisters, end_of_life=0.3)
    assert record.unlike_sisters == is_unlike
    assert ("unlike" if is_unlike else "end of the records") in record.warnings[0]


def test_a_record_that_starts_late_is_compared_with_the_same_stretch_of_its_sisters():
    whole = cycles_of(family([1])[0])
    late = Cycles("late", whole.frame[100:200])
    sisters = [cycles_of(each, f"sister {n}") for n, each in enumerate(family(PACES))]
    life = assess_health(late, Settings(capacity_ah=2.0), sisters).remaining_life
    assert life.median == pytest.approx(149, rel=0.12)


def test_a_sister_that_is_only_very_near_is_no_copy():
    record = assess(noisy(LINE_AH[:100], 0.0003), [noisy(LINE_AH, 0.0003, seed=1)])
    assert len(record.sisters) == 1


def test_the_cell_itself_cannot_be_its_sister():
    cell_ah = noisy(knee_ah())
    record = assess(cell_ah, [cell_ah.round(4)], last_cycle=100)
    assert record.forecast == assess(cell_ah, last_cycle=100).forecast
    assert "is this cell itself" in record.warnings[0]


def test_a_cell_below_the_threshold_says_since_when():
    life = assess(LINE_AH + 0.0005, end_of_life=0.9).remaining_life
    assert (life.status, life.median, life.passed_at_cycle) == ("passed", 0, 201)
    assert "past its end of life since cycle 201" in life.in_words()


def test_one_poor_cycle_ends_no_life():
    assert assess(np.r_[LINE_AH[:99], 1.5]).remaining_life.status != "passed"


def test_a_life_beyond_the_horizon_is_more_than_that():
    life = assess(noisy(LINE_AH[:100]), horizon=30).remaining_life
    assert (life.median, life.in_words()) == (None, "more than 30 cycles")


@pytest.mark.parametrize(
    "capacities_ah", [np.full(10, 2.0), LINE_AH[:10], LINE_AH[::-10], np.geomspace(2, 1e-3, 30)]
)
def test_short_flat_rising_and_collapsing_histories_give_an_ordered_band(capacities_ah):
    lower_ah, mean_ah, upper_ah = forecast(assess(capacities_ah))
    assert ((lower_ah >= 0) & (lower_ah <= mean_ah) & (mean_ah <= upper_ah) & (upper_ah < 4)).all()


@pytest.mark.parametrize(
    ("cycles", "last_cycle", "remedy"), [(9, None, "Give more"), (50, 9, "Raise --last-cycle")]
)
def test_too_few_cycles_are_refused_with_the_remedy(cycles, last_cycle, remedy):
    with pytest.raises(SocpipeError, match=f"too few cycles.*9 complete.*takes 10.*{remedy}"):
        assess(LINE_AH[:cycles], last_cycle=last_cycle)


def test_an_unlikely_rating_and_a_last_cycle_beyond_the_end_are_warned_of():
    first, second = assess(LINE_AH[:20] / 2, last_cycle=30).warnings
    assert "no cycle 30; the last is 20" in first
    assert "50% of its rated capacity" in second


def test_six_real_cells_are_forecast_better_than_by_a_line_and_better_still_with_sisters(real_data):
    families = {(1.1, 100): ("CS2_33", "CS2_34", "CS2_35", "CS2_37"), (2.0, 30): ("B0005", "B0006")}
    scores = []
    for (rated_ah, ahead), names in families.items():
        paths = [real_data / "capacity_tables" / f"{name}.csv" for name in names]
        cells = [read_capacity_table(path, rated_ah) for path in paths]
        for cell in cells:
            for percent in (40, 60, 80):
                origin = percent * len(cell.frame) // 100
                settings = Settings(capacity_ah=rated_ah, last_cycle=origin, horizon=ahead)
                for sisters in ([], [other for other in cells if other is not cell]):
                    later = assess_health(cell, settings, sisters).hindsight
                    scores.append((later.rmse_ah, later.line_rmse_ah, later.coverage))
    rmse_ah, line_rmse_ah, coverage = np.reshape(scores, (18, 2, 3)).mean(axis=0).T
    assert (rmse_ah / line_rmse_ah < [0.9, 0.8]).all()
    assert (coverage >= 0.85).all()


@hypothesis.settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_any_walk_among_any_sisters_gives_an_ordered_band_and_life(seed):
    rng = np.random.default_rng(seed)

    def walk(name):
        steps = rng.normal(rng.normal(-0.002, 0.004), rng.choice([0, 0.02]), rng.integers(10, 150))
        frame = cycles_of(np.maximum(2 + steps.cumsum(), 0.01)).frame
        cycle = pl.col("cycle_count") * rng.choice([1, 50]) + rng.choice([-1, 0, 300])
        return Cycles(name, frame.with_columns(cycle))

    sisters = [walk(str(n)) for n in range(rng.integers(4))]
    record = assess_health(walk("cell"), Settings(capacity_ah=2.0, horizon=200), sisters)
    lower_ah, median_ah, upper_ah = forecast(record)
    assert ((lower_ah >= 0) & (lower_ah <= median_ah) & (median_ah <= upper_ah)).all()
    assert np.isfinite([*upper_ah, record.backtest.candidates[0].rmse_ah]).all()
    life = record.remaining_life
    ends = [201 if each is None else each for each in (life.lower, life.median, life.upper)]
    assert ends == sorted(ends)


def test_the_horizon_is_bounded_however_late_the_record_ends():
    frame = cycles_of(noisy(np.linspace(2, 1.9, 40))).frame
    late = Cycles.of("cell", frame.with_columns(frame["cycle_count"] * 20_000))
    assert len(assess_health(late, Settings(capacity_ah=2.0)).forecast) == 20_000
