"""Great Expectations suites, and the runner for them. The library loads only when one runs."""

from socpipe.data_contracts.logs import LabelledLog, check_logs
from socpipe.data_contracts.suites import Suites
from socpipe.data_contracts.training_set import check_training_set

__all__ = ["LabelledLog", "Suites", "check_logs", "check_training_set"]
