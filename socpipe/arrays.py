"""Names for the NumPy arrays that pass between stages."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Single = NDArray[np.float32]
Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]
