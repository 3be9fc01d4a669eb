"""Names for the arrays that pass between layers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]  # float32 or float64
Integers = NDArray[np.integer[Any]]
Words = NDArray[np.uint64]
Bytes = NDArray[np.uint8]
