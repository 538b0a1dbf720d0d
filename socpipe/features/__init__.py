"""From labelled tests to what estimators learn from: split, resample, scale, window."""

from socpipe.features.signals import Signals
from socpipe.features.training_data import LabelledTest, TrainingData

__all__ = ["LabelledTest", "Signals", "TrainingData"]
