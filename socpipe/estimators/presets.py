"""Each paper's recipe under its own name. A preset ignores the estimator's table in the settings."""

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
}
_PLAIN_GP = _BARE | {"directions": 0, "varying_noise": False}
_PLAIN_TRAINING = {"optimiser": "adam", "decay": False, "learn_spread": False}
_YANG_FILTER = FilterSettings(
    step_s=1.0,
    cell_model="combined",
    start_soc=1.0,
    soc_variance=1e-5,
    voltage_variance=1e-2,
    iterations=1,
)

PRESETS: dict[str, tuple[str, Section]] = {
    "ozcan2016": (
        "gpr",
        GprSettings.model_validate(
            _PLAIN_GP | {"kernel": "squared_exponential", "method": "exact", "max_points": 2000}
        ),
    ),
    "ozcan2016-iekf": ("ekf", FilterSettings(step_s=1.0, iterations=5)),
    "vinoth2024": (
        "gpr",
        GprSettings.model_validate(_PLAIN_GP | {"kernel": "matern52", "restarts": 2}),
    ),
    "aryal": (
        "fnn",
        FnnSettings.model_validate(
            _BARE
            | _PLAIN_TRAINING
            | {
                "inputs": (
                    "voltage",
                    "temperature",
                    "previous_voltage",
                    "previous_current",
                    "previous_temperature",
                ),
                "units": 13,
                "learning_rate": 0.03,
            }
        ),
    ),
    "aryal-coulomb": ("coulomb", CoulombSettings(step_s=1.0, start_soc=1.0)),
    "yang2019": (
        "gru",
        GruSettings.model_validate(
            _BARE
            | _PLAIN_TRAINING
            | {
                "units": (150,),
                "dense_units": 80,
                "dropout": 0.5,
                "learning_rate": 0.01,
                "gradient_clip": 1.0,
                "batch_size": 60,
                "window_steps": 140,
                "updates": 2000,
            }
        ),
    ),
    "yang2019-ekf": ("ekf", _YANG_FILTER),
    "yang2019-ukf": ("ukf", _YANG_FILTER),
    "yang2019-pf": ("pf", _YANG_FILTER),
}
