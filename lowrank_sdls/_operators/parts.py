"""An operator taken apart into a sparse matrix, a diagonal and factors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._support.batches import Batches, flatten, stacked_eigh
from .._support.limits import LARGEST_GROUP
from .._support.types import Array, Matrix
from .base import Operator, Split
from .composite import Watched, add
from .explicit import Diag, Sparse
from .factored import Factored
from .strips import kernel_for


@dataclass(frozen=True, eq=False)
class SparseParts:
    sparse: Sparse
    rest: Split
    report: Callable[[int], None]  # to be told of each product

    @classmethod
    def of(cls, operator: Operator) -> "SparseParts | None":
        if not operator.is_sparse:
            return None
        terms, report = [], lambda _: None
        for term in operator.terms():
            while isinstance(term, Watched):
                report, term = term.report, term.inner
            terms.append(term)
        stored = [term for term in terms if isinstance(term, Sparse)]
        rest = add(Diag(np.zeros(operator.n)), *(t for t in terms if t not in stored)).split()
        if rest is None or not stored:
            return None
        return cls(stored[0] if len(stored) == 1 else Sparse(add(*stored).tosparse()), rest, report)

    @classmethod
    def for_strips(cls, operator: Operator, dtype: Any) -> "SparseParts | None":
        """The parts, if compiled kernels will multiply strips of this type by them."""
        parts = cls.of(operator)
        if parts is None or parts.sparse.matrix.dtype != dtype:
            return None
        return None if kernel_for(parts.sparse.matrix) is None else parts

    def rotated(self) -> tuple[Matrix, Split]:
        """An orthogonal Q, and QᵀAQ as diagonal plus low rank. The components must be small."""
        label = self.sparse.components
        batches = Batches.of_groups(label, np.ones(label.max() + 1, bool))
        places, values = batches.positions(), np.empty(label.size)
        spectra = batches.map(stacked_eigh, Sparse(self.matrix()).entries(*places))
        values[flatten(list(batches.members))] = flatten([pair[0] for pair in spectra])
        Q = sp.csr_array((flatten([pair[1] for pair in spectra]), places), (label.size,) * 2)
        return Q, Split(
            values, tuple(Q.T @ factor for factor in self.rest.factors), self.rest.cores
        )

    def matrix(self, shift: Array | float = 0.0) -> Matrix:
        """All but the factors, as a CSR array."""
        diagonal = self.rest.diagonal.astype(self.sparse.matrix.dtype) + shift
        return sp.csr_array(self.sparse.matrix + sp.diags_array(diagonal))


def linked_parts(operator: Operator) -> SparseParts | None:
    """The parts of a factor model whose specific part links the variables only in small groups."""
    parts = SparseParts.of(operator)
    return parts if parts and np.bincount(parts.sparse.components).max() <= LARGEST_GROUP else None


def factored_and_rest(operator: Operator) -> tuple[list[Factored], Operator]:
    """The terms that are held as factors, and the sum of the others."""
    factored = [term for term in operator.terms() if isinstance(term, Factored)]
    others = (term for term in operator.terms() if term not in factored)
    return factored, add(Diag(np.zeros(operator.n)), *others)
