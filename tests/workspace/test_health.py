import numpy as np
import polars as pl
import pytest

from socpipe.ageing import Cycles
from socpipe.storage import Store
from socpipe.storage.health import HealthShelf
from tests.ageing.cycling import cycles_of

DAY_S = 86_400


@pytest.fixture
def shelf(place):
    return lambda: HealthShelf(Store(place))


def daily(first_ah, name="cell"):
    """A cycle on each of days 1 to 21, each 0.01 Ah below the one before."""
    frame = cycles_of(first_ah - 0.01 * np.arange(21)).frame
    return Cycles.of(name, frame.with_columns(unix_time_second=pl.col("cycle_count") * DAY_S))


def test_capacity_is_interpolated_by_date_and_held_after_the_last_cycle(shelf):
    shelf().save_history(daily(2.0), ["a"], None)
    found = [shelf().capacity_at(day * DAY_S) for day in (-100, 0, 11.5, 400)]
    assert found == [None, 2.0, pytest.approx(1.895), pytest.approx(1.8)]


def test_a_log_takes_the_cell_measured_from_it_or_else_that_of_its_name(shelf):
    shelf().save_history(daily(2.0), ["a"], None)
    shelf().save_history(daily(1.9, "sister"), ["b"], None, sister=True)
    shelf().save_history(daily(1.8, "7"), ["c"], "7")
    assert shelf().capacity_at(DAY_S, log_id="b") == 1.9
    assert shelf().capacity_at(DAY_S, log_id="new") == 2.0
    assert shelf().capacity_at(DAY_S, cell="7", log_id="new") == 1.8
    assert shelf().capacity_at(DAY_S, cell="8", log_id="new") is None


def test_a_log_that_could_be_of_either_of_two_cells_gets_no_capacity(shelf):
    shelf().save_history(daily(2.0), ["a"], None)
    shelf().save_history(daily(1.9), ["b"], None)
    assert shelf().capacity_at(DAY_S, log_id="new") is None


def test_measuring_a_cell_again_replaces_its_history_even_as_a_sister(shelf):
    shelf().save_history(daily(2.0), ["a"], None)
    shelf().save_history(daily(1.9, "moved"), ["a", "b"], None, sister=True)
    assert shelf().capacity_at(DAY_S) == 1.9


def test_a_table_without_dates_leaves_the_history_alone(shelf):
    shelf().save_history(daily(2.0), ["a"], None)
    shelf().save_history(cycles_of([1.0] * 20), [], None)
    assert shelf().capacity_at(DAY_S) == 2.0
