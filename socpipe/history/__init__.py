"""One cell type's logs, joined once and cut into segments once, and their labels.

survey      one pass over a log's rows (counting, segments). Nothing after it reads rows
join        logs on one clock: a test in several files, or a cell's whole life
anchors     where the SoC is known, by a log's own signs or by its sisters'
catalogue   the tests, less copies and other cell types
labels      from anchors, against the capacity that the cycles and rests show
campaign    parts of tests with their roles, as estimators get them
"""

from socpipe.history.catalogue import History, label_alone
from socpipe.history.training_data import LabelledTest, TrainingData

__all__ = ["History", "LabelledTest", "TrainingData", "label_alone"]
