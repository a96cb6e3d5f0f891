"""The eigensolvers that a caller can name in place of our own: LAPACK and PRIMME.

Each is given rough negative eigenvectors, and returns better ones for the basis.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._operators import Operator
from .._support.eigen import eigh
from .._support.types import Array
from .primme_backend import primme

Backend: TypeAlias = Callable[[Operator, Array, float, float], Array]
"""From an operator, rough vectors, the residual wanted and the operator's norm, to vectors."""


def lapack(operator: Operator, start: Array, tolerance: float, norm: float) -> Array:
    values, vectors = eigh(operator.toarray())
    return vectors[:, : np.count_nonzero(values < 0) + 1]


BACKENDS: dict[str, Backend | None] = {
    "auto": None,  # our own is faster than PRIMME on every problem in docs/methods.md
    "dense": lapack,
    "lanczos": None,
    "primme": primme,
}
