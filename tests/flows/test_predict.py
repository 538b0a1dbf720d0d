import polars as pl
import pytest

from socpipe import columns
from socpipe.simulation import simulate
from tests.flows.commands import socpipe

TEMPERATURES = (columns.SURFACE_TEMPERATURE, columns.AMBIENT_TEMPERATURE)


@pytest.fixture
def log():
    return simulate("aggressive", seed=7, start_soc=0.9, duration_s=500)


@pytest.fixture
def predict(trained, tmp_path):
    def on(log, *flags, out="soc.parquet"):
        path = tmp_path / "25C" / "new.csv"
        path.parent.mkdir(exist_ok=True)
        log.drop(columns.REFERENCE_SOC).write_csv(path)
        return socpipe("predict", path, "--out", tmp_path / out, "--workspace", trained, *flags)

    return on


def test_it_writes_a_row_for_each_row_with_or_without_the_counter(predict, log, tmp_path):
    assert predict(log, "--json").result["rows"] == log.height
    whole = pl.read_parquet(tmp_path / "soc.parquet")
    assert whole.columns == [columns.TIME, columns.SOC, columns.SOC_LOWER, columns.SOC_UPPER]
    assert (whole[columns.SOC] - log[columns.REFERENCE_SOC]).abs().mean() < 0.03

    assert predict(log.drop(columns.NET_CAPACITY)[:300], out="cut.csv").exit_code == 0
    assert pl.read_csv(tmp_path / "cut.csv").equals(whole[:300])


def test_it_warns_of_a_log_outside_the_training_range(predict):
    outcome = predict(simulate("urban", 50, seed=7, duration_s=100))
    assert outcome.exit_code == 0
    assert "temperature is outside the training range" in outcome.stderr


def test_a_missing_temperature_is_refused_until_the_settings_state_it(predict, log, trained):
    refused = predict(log.drop(TEMPERATURES))
    assert (refused.exit_code, "ambient_temperature_celsius" in refused.stderr) == (1, True)
    with (trained / "socpipe.toml").open("a") as settings:
        settings.write('[logs."25C/*"]\nambient_temperature_celsius = 26\n')
    assert predict(log.drop(TEMPERATURES)).exit_code == 0


def test_a_packs_log_is_refused_until_its_cells_are_counted(predict, log, tmp_path):
    pack = log.with_columns(pl.col(columns.VOLTAGE) * 16)
    refused = predict(pack)
    assert (refused.exit_code, "--cells-in-series" in refused.stderr) == (1, True)
    assert predict(pack, "--cells-in-series", "16").exit_code == 0
    soc = pl.read_parquet(tmp_path / "soc.parquet")[columns.SOC]
    assert (soc - log[columns.REFERENCE_SOC]).abs().mean() < 0.03


def test_it_never_writes_over_the_log(predict, log):
    assert predict(log, out="25C/new.csv").exit_code == 2


def test_a_model_that_was_not_trained_is_named(predict, log):
    outcome = predict(log, "--model", "gru")
    assert outcome.exit_code != 0
    assert "gru" in outcome.stderr
    assert "Traceback" not in outcome.stderr
