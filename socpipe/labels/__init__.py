"""Reference state of charge, by Coulomb counting from the last full charge."""

from socpipe.labels.charge import Batches
from socpipe.labels.limits import VoltageLimits
from socpipe.labels.reference import Labelled, Labelling, label_log, plan_labels

__all__ = ["Batches", "Labelled", "Labelling", "VoltageLimits", "label_log", "plan_labels"]
