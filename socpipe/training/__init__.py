"""What fits a model: identification, augmentation, tuning and calibration."""
