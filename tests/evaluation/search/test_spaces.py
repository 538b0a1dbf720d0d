import tomllib

import pytest

from socpipe.errors import UsageError
from socpipe.evaluation.search_space import space_of
from socpipe.settings import Settings
from socpipe.training.presets import PRESETS

METHODS = {
    "gpr": "bayesian",
    "gru": "sweep",
    "fnn": "grid",
    "ozcan2016": "bayesian",
    "vinoth2024": "bayesian",
    "aryal": "grid",
    "yang2019": "sweep",
    "yang2019-lfp": "sweep",
}


@pytest.mark.parametrize(("name", "method"), METHODS.items())
def test_the_printed_table_gives_the_very_options_that_were_tried(name, method):
    space = space_of(name, Settings(gru={"dropout": 0.25}))
    choice = space.choice(tuple(count - 1 for count in space.shape))
    pasted = Settings.model_validate(tomllib.loads(space.toml(choice)))
    assert getattr(pasted, space.kind) == space.options(choice) != space.present
    assert space.method == method


def test_a_preset_is_searched_from_its_recipe_whatever_the_settings_say():
    space = space_of("yang2019", Settings(gru={"units": [8]}))
    assert space.options(space.choice(space.start)) == PRESETS["yang2019"][1]


def test_listed_values_replace_ours_and_gain_the_present_one():
    search = {"method": "bayesian", "values": {"fnn": {"units": [50, 8, 50]}}}
    space = space_of("fnn", Settings(fnn={"units": 20}, search=search))
    assert (space.method, space.values, space.start) == ("bayesian", {"units": [8, 20, 50]}, (1,))


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("lstm", {}, "There is no model 'lstm'"),
        ("gpr", {"gp": {"kernel": ["matern32"]}}, "There is no model 'gp'"),
        ("fused", {}, "Search its base"),
        ("ekf", {}, r"\[search.values.ekf\]"),
        ("gpr", {"gpr": {"kernal": ["matern32"]}}, "values.gpr.kernal: no such setting.*kernel"),
        ("gru", {"gru": {"updates": [10, -5]}}, "values.gru.updates: -5 will not do"),
    ],
)
def test_a_wrong_search_is_refused_with_its_place(name, values, message):
    with pytest.raises(UsageError, match=message):
        space_of(name, Settings(search={"values": values}))
