import numpy as np

from socpipe.features import Signals
from socpipe.model.runtime import Runtime

KEPT_ROWS = slice(None, None, 7)


def outputs_of(spec, log):
    """SoC and its bounds, then any further outputs."""
    return np.column_stack([*Runtime(spec).run(Signals.from_frame(log)).values()])
