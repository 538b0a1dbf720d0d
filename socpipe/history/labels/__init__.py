"""Reference state of charge, by Coulomb counting from a full charge."""

from socpipe.history.labels.charge import REST_C_RATE, Batches
from socpipe.history.labels.limits import VoltageLimits
from socpipe.history.labels.reference import Labelled, Labelling, label_log, plan_labels

LABELS_VERSION = 4
"""Raised whenever a log may get other labels, so that stored ones are made again."""

__all__ = [
    "LABELS_VERSION",
    "REST_C_RATE",
    "Batches",
    "Labelled",
    "Labelling",
    "VoltageLimits",
    "label_log",
    "plan_labels",
]
