"""Types and floating-point limits shared by every layer."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""A two-dimensional ndarray or SciPy sparse array."""

EPS = float(np.finfo(np.float64).eps)
TINY = 1e-300  # a divisor that stands for zero, and whose reciprocal is finite

LINE_BYTES = 64  # of the processor's cache

PANEL_WIDTH = 32
"""Columns in a panel of a pattern's multiplier: two cache lines in float32. Files depend on it."""


def fits_float32(norm: float) -> bool:
    """Whether numbers of this size, and their squares, keep well inside float32's range."""
    return 1e-15 < norm < 1e15
