"""A preconditioner for equalities that share entries.

Entries tied in a chain, X₀₁ = X₁₂ = X₂₃ = …, have a Gram matrix ⟨A_i, A_j⟩ like a second
difference, whose condition number grows as the square of the chain's length. It is sparse, so
one factorisation takes that out of every Newton system.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._spectrum.ldl import Factors
from ..._support.fill import Ordering
from ..._support.types import Array
from .linear_map import ConstraintMap

_RIDGE = 1e-7  # the equalities may be dependent; chains of thousands still lie above this
_MOST_ENTRIES, _MOST_WORK = 2e7, 2e9  # of the Gram matrix and its factorisation: about a second


def gram_solver(A: ConstraintMap, equality: Array) -> Callable[[Array], Array] | None:
    """h ↦ K⁻¹h, where K is the Gram matrix on the equalities among entries, and I elsewhere.

    None if those do not overlap, or K would be costly to factorise.
    """
    part = A.on_entries
    if part is None or np.diff(part.coefficients.indptr).max(initial=0) < 2:
        return None
    chosen = np.flatnonzero(equality & (np.diff(part.coefficients.indptr) > 0))
    placement = sp.csr_array(part.placement[:, chosen])
    if not placement.nnz < np.sum(np.diff(placement.indptr) ** 2.0) <= _MOST_ENTRIES:
        return None
    gram = sp.csr_array(placement.T @ placement + _RIDGE * sp.eye_array(chosen.size))
    order = reverse_cuthill_mckee(gram, symmetric_mode=True)
    gram = sp.csc_array(gram[order][:, order])
    reach = np.arange(chosen.size) - np.minimum.reduceat(gram.indices, gram.indptr[:-1])
    if np.sum(reach**2.0) > _MOST_WORK:
        return None
    rows = chosen[order]
    try:
        factors = Factors.of(gram, Ordering(np.arange(rows.size), 0.0, 0.0))
    except MemoryError:
        return None
    if factors is None:
        return None

    def solve(h: Array) -> Array:
        out = h.copy()
        out[rows] = factors.solve(h[rows, None])[:, 0]
        return out

    return solve
