"""What fits a model: identification, augmentation, tuning and calibration."""

from socpipe.training.fitting import check_models, fit_estimator, prerequisites, recipe

__all__ = ["check_models", "fit_estimator", "prerequisites", "recipe"]
