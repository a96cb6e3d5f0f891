"""What scaling its rows and columns adds to a matrix, in a form that does not cancel."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .._support.linalg import chunks, side_by_side
from .._support.types import Array, Matrix
from .base import Operator, Storage
from .composite import add, merged
from .explicit import Dense, Diag
from .factored import Factored


def scaling_change(operator: Operator, factors: Array) -> Operator:
    """SMS − M for S = diag(factors), in a form whose terms are as small as S − I."""
    changes: list[Operator] = [Diag(np.zeros(operator.n))]
    for term in operator.terms():
        if isinstance(term, Factored):
            moved, C = sp.diags_array(factors - 1) @ term.factor, sp.csr_array(term.core)
            core = sp.block_array([[None, C], [C, C]], format="csr")
            changes.append(Factored(side_by_side([term.factor, moved]), core))
        elif isinstance(term, Dense):
            changes.append(_DenseChange(term.array, factors))
        else:
            changes.append(merged(term.congruent(sp.diags_array(factors)), term.negated()))
    return add(*changes)


@dataclass(frozen=True, eq=False)
class _DenseChange(Operator):
    """Formed a few rows at a time, to be measured. Any matrix derived from it is stored whole."""

    array: Array
    factors: Array
    _storage = Storage.DENSE

    @property
    def n(self) -> int:
        return len(self.array)

    def _rows(self) -> Iterator[tuple[slice, Array]]:
        for part in chunks(self.n, self.n, 2**16):
            yield part, (np.outer(self.factors[part], self.factors) - 1) * self.array[part]

    def matmat(self, block: Array) -> Array:
        return np.vstack([rows @ block for _, rows in self._rows()])

    def entries(self, rows: Array, cols: Array) -> Array:
        return np.asarray((self.factors[rows] * self.factors[cols] - 1) * self.array[rows, cols])

    def add_to(self, out: Array) -> None:
        for part, rows in self._rows():
            out[part] += rows

    def frobenius_norm(self) -> float:
        return float(np.sqrt(sum(np.vdot(rows, rows) for _, rows in self._rows())))

    def congruent(self, frame: Matrix) -> Operator:
        return Dense(self.assembled()).congruent(frame)

    def scaled(self, factor: float) -> Operator:
        return Dense(factor * self.assembled())
