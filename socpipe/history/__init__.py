"""One cell's logs, joined and labelled, and their split into training and held-out tests."""

from socpipe.history.training_data import LabelledTest, TrainingData

__all__ = ["LabelledTest", "TrainingData"]
