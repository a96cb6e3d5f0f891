"""Each variable's own scale, and the rounding and tolerance that go with it.

Variables come in different units, so no one number serves them all as a rounding level.
"""

import numpy as np

from .._operators import Operator
from .._support.limits import FORMABLE
from .._support.types import EPS, TINY, Array


def variable_sizes(*variances: Array | None) -> Array:
    """The largest of some variances for each variable; a typical one where all are zero."""
    sizes = np.max([np.abs(v) for v in variances if v is not None], axis=0)
    return np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else TINY)


def rounding_of(sizes: Array) -> Array:
    """How far rounding every entry can move the eigenvalues, as a diagonal."""
    return 16 * EPS * sizes.size * sizes


def own_rtol(G: Operator, rtol: float) -> float:
    """The tolerance on X as a correlation matrix. A probe takes 1/√tolerance products."""
    return rtol if G.is_factorable or (G.is_sparse and G.n <= FORMABLE) else rtol**0.5
