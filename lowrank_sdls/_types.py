"""Names shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""A two-dimensional ndarray or SciPy sparse array."""

EPS = float(np.finfo(np.float64).eps)
TINY = 1e-300
