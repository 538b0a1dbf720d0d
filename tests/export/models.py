"""Tiny models that between them take every branch of the exported code."""

from functools import cache

import polars as pl

from benchmarks.datasets import as_test
from socpipe.columns import NET_CAPACITY, REFERENCE_SOC
from socpipe.history import TrainingData
from socpipe.runtime.estimator import Estimator, spec_of
from socpipe.runtime.inputs import STEP_INPUTS
from socpipe.settings import Settings
from socpipe.training.fitting import fit_estimator
from tests.estimators.simulated import CAPACITY_AH, labelled

_PLAIN = {"augment": False}
_BARE = _PLAIN | {"inputs": ("voltage", "current"), "running_means_s": ()}
_GP = {"method": "sparse", "inducing_points": 24, "likelihood_points": 200, "iterations": 8}

RECIPES = {
    "gru": ("gru", _PLAIN | {"updates": 25, "batch_size": 8, "window_steps": 16}),
    "gru of two layers": (
        "gru",
        _BARE | {"updates": 5, "batch_size": 4, "window_steps": 8, "units": (6, 5), "step_s": 2.5},
    ),
    "fnn": ("fnn", _PLAIN | {"updates": 50, "batch_size": 64, "inputs": STEP_INPUTS}),
    "gpr": ("gpr", _PLAIN | _GP),
    "periodic gpr": (
        "gpr",
        _BARE
        | {"method": "exact", "max_points": 40, "iterations": 5, "kernel": "quasi_periodic"}
        | {"directions": 0, "varying_noise": False},
    ),
    "fused": ("fused", {"base": "gru", "keep_base": True}),
    "fused on fnn": ("fused", {"base": "fnn", "keep_base": True}),
    "fused on gpr": ("fused", {"base": "gpr", "keep_base": True}),
    "ekf": ("ekf", {"iterations": 3}),
    "fused alone": ("fused", {"base": "none"}),
    "yang2019-ekf": ("yang2019-ekf", None),
    "coulomb": ("coulomb", {"coulombic_efficiency": 0.95}),
    "aryal-coulomb": ("aryal-coulomb", None),
}
_SMALL = {name: (name, None) for name in ("gru-small", "fused-small")}
LEARNED = [label for label, (name, _) in RECIPES.items() if name in ("gru", "fnn", "gpr", "fused")]


@cache
def _data(real_data):
    if real_data is None:
        training = [labelled("aggressive", 10, seed=11), labelled("mixed", 25, seed=27)]
        return TrainingData(training, [labelled("aggressive", 25, seed=26)], CAPACITY_AH)
    tests = []
    for path in sorted(real_data.glob("lg_hg2/drive_cycles/*/*Mixed1*")):
        log = pl.read_parquet(path)
        log = log.with_columns((1 + log[NET_CAPACITY] / 3).alias(REFERENCE_SOC))
        tests.append(as_test(path.name, log, 3.0, None))
    return TrainingData(tests[1:], tests[:1], 3.0)


def with_values(estimator, changed):
    return Estimator(estimator.card, spec_of(estimator).with_values(changed))


def fitted(label, real_data=None):
    """Fitted to simulated tests, or to LG's if the folder of real data is given."""
    return _fitted(label, real_data)


@cache
def _fitted(label, real_data):
    name, options = (RECIPES | _SMALL)[label]
    # After fewer updates, a network is no guide to a cold drive.
    gru = {"updates": 300} if real_data else RECIPES["gru"][1]
    options = None if label == "gru" else options
    bases = (
        {options["base"]: fitted(options["base"], real_data)}
        if name == "fused" and options["base"] != "none"
        else None
    )
    settings = Settings(**{name: options} if options else {"gru": gru})
    return fit_estimator(name, _data(real_data), settings, fitted=bases)
