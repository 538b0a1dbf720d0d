"""The filter's defaults are the tuning's output, and no type is scored with what it tuned."""

import json

from benchmarks.cell_types import TYPES
from benchmarks.left_out import TUNED, tuned_as, tuned_without
from benchmarks.tune import NEUTRAL
from socpipe.history import TrainingData
from socpipe.runtime.belief import Noise
from socpipe.runtime.cold_start import ColdStart
from socpipe.runtime.estimator import spec_of
from socpipe.settings import Settings
from socpipe.training.fitting import fit_estimator


def test_the_defaults_are_what_the_script_wrote():
    defaults = Noise()._asdict() | ColdStart()._asdict()
    assert json.loads(TUNED.read_text())["shipped"] == {name: defaults[name] for name in NEUTRAL}


def test_only_types_that_took_no_part_are_scored_with_the_defaults():
    shipped = json.loads(TUNED.read_text())["shipped"]
    for title, cell in TYPES.items():
        took_no_part = cell.sealed or cell.logs_own_soc or not cell.learns_from
        assert (tuned_without(cell.left_out_as) == shipped) == took_no_part, title


def test_a_model_that_is_fitted_with_a_type_left_out_has_that_folds_constants():
    def constants():
        stated = Settings(capacity_ah=3, chemistry="nmc")
        (fused,) = spec_of(fit_estimator("ekf", TrainingData([], [], 3), stated)).core
        return {name: (fused.noise._asdict() | fused.start._asdict())[name] for name in NEUTRAL}

    with tuned_as(tuned_without("lg_hg2")):
        assert constants() == tuned_without("lg_hg2")
    assert constants() == json.loads(TUNED.read_text())["shipped"]
