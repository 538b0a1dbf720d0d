import numpy as np
import polars as pl
import pytest

from socpipe.ageing.assess import assess_health
from socpipe.ageing.tables import read_capacity_table
from socpipe.errors import SocpipeError
from socpipe.settings import Settings

SETTINGS = Settings(capacity_ah=2.0)


def tracked(margin_ah=0.01):
    """200 discharges of half the charge, with jitter, while capacity falls from 2 to 1.8 Ah."""
    time = np.arange(0, 200, 0.02)
    capacity_ah = 2 - time / 1000
    width_ah = margin_ah * np.where(time < 6, 10, 1)
    jitter = np.random.default_rng(0).normal(0, 0.001, len(time))
    return pl.DataFrame(
        {
            "test_time_second": 3600 * time,
            "soc": 0.6 + 0.25 * np.cos(2 * np.pi * time) + jitter,
            "capacity_ah": capacity_ah,
            "capacity_lower_ah": capacity_ah - width_ah,
            "capacity_upper_ah": capacity_ah + width_ah,
            "model_fits": (time < 100) | (time >= 104),
        }
    )


def read(path):
    return read_capacity_table(path, 2.0)


def test_tracked_capacity_is_forecast_by_equivalent_full_cycles(tmp_path):
    tracked().write_csv(tmp_path / "car.csv")
    record = assess_health(read(tmp_path / "car.csv"), Settings(capacity_ah=2.0, horizon=300))
    assert record.last_cycle == pytest.approx(100, abs=1)
    assert record.soh == pytest.approx(0.9, abs=0.002)
    assert record.remaining_life.median == pytest.approx(100, abs=5)
    assert record.excluded == {"tracked capacity not yet settled": 3, "model does not fit": 2}


def test_the_trackers_own_interval_widens_the_band(tmp_path):
    tracked(margin_ah=0.08).write_parquet(tmp_path / "car.parquet")
    first = assess_health(read(tmp_path / "car.parquet"), SETTINGS).forecast[0]
    assert first.upper_ah - first.lower_ah == pytest.approx(0.16, abs=0.005)


def test_a_table_with_text_for_a_number_is_refused_by_name(tmp_path):
    tracked().with_columns(soc=pl.lit("full")).write_csv(tmp_path / "car.csv")
    with pytest.raises(SocpipeError, match=r"car\.csv.*soc.*Write it again"):
        read(tmp_path / "car.csv")
