"""Small groups of linked variables, each of which a rotation of its own makes diagonal."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._operators import Sparse
from ..._support.batches import Batches, flatten
from ..._support.types import Array, Matrix


class Turned(NamedTuple):
    """Δ on the groups, as Q diag(values) Qᵀ. Q is n×n, and the identity on the other rows.

    A block-diagonal Y that is given in these coordinates has, in the original ones, the diagonal
    `squares` @ (its own diagonal) + `products` @ (its entries at `Links.pairs`).
    """

    values: Array
    Q: Matrix
    squares: Matrix
    products: Matrix


class Links:
    def __init__(self, matrix: Matrix, label: Array, is_taken: Array) -> None:
        """`matrix` has the entries off the diagonal. Groups that are taken are left out."""
        self.n, sizes = label.size, np.bincount(label)
        is_own = (sizes > 1) & (np.bincount(label, is_taken) == 0)
        self._batches = Batches.of_groups(label, is_own)
        self.rows = flatten(list(self._batches.members))
        self._places = down, across = self._batches.positions()
        self._entries = Sparse(matrix).entries(down, across)
        self.pairs = down[down < across], across[down < across]

    def matrix(self, diagonal: Array) -> Matrix:
        """The groups' blocks, with this diagonal."""
        return sp.csr_array((self._flat(diagonal), self._places), (self.n, self.n))

    def _flat(self, diagonal: Array) -> Array:
        down, across = self._places
        return np.where(down == across, diagonal[down], self._entries)

    def turned(self, diagonal: Array) -> Turned:
        spectra = self._batches.map(np.linalg.eigh, self._flat(diagonal))
        others = np.ones(self.n)
        others[self.rows] = 0.0
        vectors = flatten([pair[1] for pair in spectra])
        Q = sp.csc_array((vectors, self._places), (self.n, self.n)) + sp.diags_array(others)
        values, (first, second) = flatten([pair[0] for pair in spectra]), self.pairs
        return Turned(values, Q, Q.power(2), 2 * Q[:, first] * Q[:, second])
