"""Imported once, by the process that commands are forked from. It must start no thread."""

import gc

import great_expectations  # noqa: F401
import matplotlib.backends.backend_svg
import matplotlib.figure  # noqa: F401
import prefect.flow_engine
import prefect.task_engine  # noqa: F401
from numba.core.registry import cpu_target

cpu_target.target_context.refresh()
gc.freeze()
