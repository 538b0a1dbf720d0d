"""Each paper's recipe under its own name.

A preset ignores the estimator's table in the settings, and states every option that acts on it,
so that a better default never changes a recipe. docs/papers.md says what the papers leave open.
"""

from socpipe.settings.estimators import (
    CoulombSettings,
    FilterSettings,
    FnnSettings,
    GprSettings,
    GruSettings,
)
from socpipe.settings.section import Section

# The papers log at 1 Hz, show their models the bare signals, and train on the tests as they are.
_BARE = {
    "step_s": 1.0,
    "inputs": ("voltage", "current", "temperature"),
    "running_means_s": (),
    "augment": False,
    "simulated": 0.0,
}
_PLAIN_GP = _BARE | {"directions": 0, "varying_noise": False, "inducing_points": 512}
# Squared error at a constant rate, to the last update: no run outlasts a patience of 25 checks.
_PLAIN_NETWORK = _BARE | {
    "optimiser": "adam",
    "decay": False,
    "learn_spread": False,
    "gradient_clip": 1.0,
    "patience": 25,
}

_OZCAN = _PLAIN_GP | {
    "kernel": "squared_exponential",
    "method": "exact",
    "max_points": 2000,
    "likelihood_points": 2000,
    "iterations": 60,
    "restarts": 0,
}
_OZCAN_FILTER = {
    "step_s": 1.0,
    "cell_model": "rc",
    "start_soc": None,
    "soc_variance": None,
    "voltage_variance": None,
    "iterations": 5,
    "particles": 100,
}

_VINOTH = _PLAIN_GP | {
    "kernel": "matern52",
    "method": "auto",
    "max_points": None,
    "likelihood_points": 4096,
    "iterations": 60,
    "restarts": 2,
}

_ARYAL = _PLAIN_NETWORK | {
    # The present current is not among them.
    "inputs": (
        "voltage",
        "temperature",
        "previous_voltage",
        "previous_current",
        "previous_temperature",
    ),
    "units": 13,
    "learning_rate": 0.03,
    "batch_size": 512,
    "updates": 6000,
}

_YANG = _PLAIN_NETWORK | {
    "units": (150,),
    "dense_units": 80,
    "dropout": 0.5,
    "learning_rate": 0.01,
    # 60 windows of 140 steps hold the paper's 8,300 samples, so an update is one of its epochs.
    "batch_size": 60,
    "window_steps": 140,
    "updates": 2000,
}
_YANG_FILTER = {
    "step_s": 1.0,
    "cell_model": "combined",
    "start_soc": 1.0,
    "soc_variance": 1e-5,
    "voltage_variance": 1e-2,
    "iterations": 1,
    "particles": 100,
}

PRESETS: dict[str, tuple[str, Section]] = {
    "ozcan2016": ("gpr", GprSettings.model_validate(_OZCAN)),
    "ozcan2016-iekf": ("ekf", FilterSettings.model_validate(_OZCAN_FILTER)),
    "vinoth2024": ("gpr", GprSettings.model_validate(_VINOTH)),
    "aryal": ("fnn", FnnSettings.model_validate(_ARYAL)),
    "aryal-coulomb": (
        "coulomb",
        CoulombSettings(step_s=1.0, start_soc=1.0, coulombic_efficiency=1.0),
    ),
    "yang2019": ("gru", GruSettings.model_validate(_YANG)),
    "yang2019-lfp": ("gru", GruSettings.model_validate(_YANG | {"units": (300,), "updates": 7000})),
    "yang2019-ekf": ("ekf", FilterSettings.model_validate(_YANG_FILTER)),
    "yang2019-ukf": ("ukf", FilterSettings.model_validate(_YANG_FILTER)),
    "yang2019-pf": ("pf", FilterSettings.model_validate(_YANG_FILTER)),
}
