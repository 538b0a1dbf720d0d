import pytest

from benchmarks.datasets import as_test
from socpipe.history import TrainingData
from socpipe.settings import Settings
from socpipe.simulation import simulate
from socpipe.storage.migrations.models import load_estimator
from socpipe.training.fitting import fit_estimator
from socpipe.training.presets import PRESETS


@pytest.fixture(scope="module")
def data():
    log = simulate("aggressive", seed=0, duration_s=300)
    return TrainingData.with_validation_blocks([as_test("drive", log, 3.0)], 3.0)


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_states_every_option_so_that_no_default_can_move_it(name):
    options = PRESETS[name][1]
    assert options.model_fields_set == set(type(options).model_fields)


# The LFP recipe differs from yang2019 in two numbers, and takes four times as long.
@pytest.mark.parametrize("name", [name for name in PRESETS if name != "yang2019-lfp"])
def test_a_preset_fits_under_its_own_name_and_ignores_its_estimators_table(name, data, tmp_path):
    kind, options = PRESETS[name]
    settings = Settings.model_validate({"effort": 0.001, kind: {"step_s": 30}})
    fit_estimator(name, data, settings).save(tmp_path)
    loaded = load_estimator(tmp_path)
    assert (loaded.card.name, loaded.card.kind) == (name, kind)
    assert loaded.card.settings["step_s"] == options.step_s == 1
    assert loaded.estimate(simulate(seed=1, duration_s=60))["soc"].is_finite().all()
