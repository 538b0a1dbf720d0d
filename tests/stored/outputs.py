import numpy as np

from socpipe.runtime.chain import Runtime
from socpipe.signals import Signals

KEPT_ROWS = slice(None, None, 7)


def outputs_of(spec, log):
    """SoC and its bounds, then any further outputs."""
    return np.column_stack([*Runtime(spec).run(Signals.from_frame(log)).values()])
