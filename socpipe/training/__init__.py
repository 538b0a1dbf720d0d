"""What fits a model: identification, augmentation, tuning and calibration."""

from socpipe.training.fitting import (
    KINDS,
    TRAINING_VERSION,
    check_models,
    fit_estimator,
    needs_labels,
    prerequisites,
    recipe,
)

__all__ = [
    "KINDS",
    "TRAINING_VERSION",
    "check_models",
    "fit_estimator",
    "needs_labels",
    "prerequisites",
    "recipe",
]
