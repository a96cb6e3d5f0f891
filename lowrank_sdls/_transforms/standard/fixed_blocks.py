"""Principal blocks whose entries are all fixed, from a pair of variables up.

Such a block must be PSD. If it is singular, its null vectors are X's, and the multipliers are
infinite. Data that was rounded leaves it nearly singular instead, in one of two ways:

* An eigenvalue is slightly negative. The bounds are then moved, within their tolerance, to the
  singular block that they were rounded from.
* An eigenvalue λ is slightly positive. The multipliers are then of order 1/√λ along its vector z,
  a direction in which Newton's system is singular to rounding. The implied equality zᵀXz = λ is
  added, so that one multiplier of its own can take that direction.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from ..._dual.constraints import Terms
from ..._support.irreducible import irreducible
from ..._support.linalg import dense
from ..._support.types import EPS, Array, Matrix
from .findings import Contradiction, Implied, Presolved

_ROUNDED = 100  # rounding spreads the zero eigenvalues of a block over about this ratio
_NEARLY_SINGULAR = 1e-7  # Newton's method copes down to about a tenth of this
_MOST_IMPLIED = 12  # vectors in one block, each pair of which adds an equality


class FixedBlocks:
    """Works on correlations. Raising a variance to its bound keeps a block PSD, so upper bounds
    serve as the variances."""

    def __init__(self, part: Terms, found: Presolved, rtol: float) -> None:
        self._part, self._found, self._rtol = part, found, rtol
        lone, rows, cols, scale = part.bounded_entries()
        lower, upper = found.box.lower[lone] / scale, found.box.upper[lone] / scale
        self._scale = np.bincount(lone, scale, found.unbounded.size)
        own = (rows == cols) & np.isfinite(upper)
        self._deviation, self._owner = np.full(part.width, np.inf), np.zeros(part.width, int)
        self._deviation[rows[own]] = np.sqrt(np.maximum(upper[own], 0.0))
        self._owner[rows[own]] = lone[own]
        usable = np.isfinite(self._deviation) & (self._deviation > 0)
        pair = (rows != cols) & usable[rows] & usable[cols]
        self._lone, self._rows, self._cols = lone[pair], rows[pair], cols[pair]
        limit = self._deviation[self._rows] * self._deviation[self._cols]
        self._least = np.clip(0.0, lower[pair], upper[pair]) / limit  # in magnitude
        self._fixed = (lower == upper)[pair]

    def settle(self) -> None:
        least, rows, cols = self._least, self._rows, self._cols
        if (beyond := np.flatnonzero(np.abs(least) > 1 + self._rtol)).size:
            k = beyond[0]
            why = f"They imply a correlation of {least[k]:.8g}, outside [-1, 1]."
            raise Contradiction(np.array([self._lone[k], *self._owner[[rows[k], cols[k]]]]), why)
        fixed = np.flatnonzero(self._fixed)
        at = (np.append(rows[fixed], cols[fixed]), np.append(cols[fixed], rows[fixed]))
        numbered = sp.csr_array((np.tile(fixed + 1, 2), at), shape=(self._part.width,) * 2)
        block_of = np.full(self._part.width, -1)
        for number, members in enumerate(_simplicial_cliques(numbered)):
            self._block(members, dense(numbered[members][:, members]) - 1)
            block_of[members] = number
        apart = (block_of[rows] != block_of[cols]) | (block_of[rows] < 0)
        is_tie = apart & (np.abs(np.abs(least) - 1) <= 4 * EPS)
        self._tie(np.flatnonzero(is_tie))
        for k in np.flatnonzero(apart & ~is_tie & (np.abs(least) > 1 - _NEARLY_SINGULAR)):
            self._block(np.array([rows[k], cols[k]]), np.array([[-1, k], [k, -1]]))

    def _tie(self, pairs: Array) -> None:
        """Correlations of ±1, perhaps thousands. A spanning forest has all their null vectors."""
        if not pairs.size:
            return
        ends, width = np.array([self._rows[pairs], self._cols[pairs]], np.intc), self._part.width
        self._found.unbounded[self._lone[pairs]] = -np.sign(self._least[pairs])
        self._found.unbounded[self._owner[ends]] = 1
        forest = minimum_spanning_tree(sp.csr_array((pairs + 1.0, tuple(ends)), (width, width)))
        pairs = forest.data.astype(int) - 1
        first, second = (
            self._part.vectors(end) @ sp.diags_array(1 / self._deviation[end])
            for end in (self._rows[pairs], self._cols[pairs])
        )
        self._found.null_vectors.append(
            first - second @ sp.diags_array(np.sign(self._least[pairs]))
        )

    def _block(self, members: Array, pairs: Array) -> None:
        """`pairs` numbers the block's entries off the diagonal, and is negative on it."""
        block = np.where(pairs < 0, 1.0, self._least[pairs])
        values, vectors = np.linalg.eigh(block)
        i, j = np.triu_indices(members.size)
        involved = np.where(i == j, self._owner[members[i]], self._lone[pairs[i, j]])
        if values[0] < -self._rtol * np.abs(vectors[:, 0]).sum() ** 2:
            at_fault, least = _least_indefinite(block, self._rtol)
            is_in = np.isin(i, at_fault) & np.isin(j, at_fault)
            why = f"They fix a block that is not PSD: scaled, it has eigenvalue {least:.3g}."
            raise Contradiction(involved[is_in][np.argsort((i == j)[is_in], kind="stable")], why)
        found, deviation = self._found, self._deviation[members]
        units = self._scale[involved] * deviation[i] * deviation[j]

        def in_x(vectors: Array) -> Matrix:
            return self._part.vectors(members) @ sp.csc_array(vectors / deviation[:, None])

        # An eigenvalue λ moves the optimum by √λ, and a negative one shows the data's rounding.
        negligible = max(8 * EPS * members.size * values[-1], (min(self._rtol, 1e-6) / 4) ** 2)
        level = max(negligible, min(-_ROUNDED * values[0], self._rtol))
        zero = int(np.count_nonzero(values <= level))
        near = int(np.count_nonzero(values < _NEARLY_SINGULAR))
        if zero:
            singular, Z = _made_singular(block, vectors[:, :zero])
            for bounds in (found.box.lower, found.box.upper):
                bounds[involved] += (singular - block)[i, j] * units
            direction = (Z @ Z.T)[i, j]
            infinite = np.abs(direction) > 1e-12
            found.unbounded[involved[infinite]] = np.sign(direction[infinite])
            found.null_vectors.append(in_x(Z))
        elif 0 < near <= _MOST_IMPLIED and found.box.take(involved).equality.all():
            Z, (a, b) = vectors[:, :near], np.triu_indices(near)
            products = Z[i][:, a] * Z[j][:, b] + Z[j][:, a] * Z[i][:, b]
            weights = products.T / (units * (1 + (i == j)))
            places = np.repeat(np.arange(a.size), i.size), np.tile(involved, a.size)
            combination = sp.csr_array((weights.ravel(), places), (a.size, found.unbounded.size))
            terms = Terms.one_each(self._part.n, in_x(Z), a, b)
            found.implied.append(Implied(terms, values[a] * (a == b), combination))


def _least_indefinite(block: Array, rtol: float) -> tuple[Array, float]:
    """Rows of an indefinite block, none of which can be spared, and their least eigenvalue.

    Rows are dropped in runs that halve, those of least weight in the eigenvector first.
    """

    def lowest(rows: Array) -> tuple[float, Array, bool]:
        values, vectors = scipy.linalg.eigh(block[np.ix_(rows, rows)], subset_by_index=(0, 0))
        weights = np.abs(vectors[:, 0])
        return values[0], weights, values[0] < -rtol * weights.sum() ** 2

    rows = np.argsort(lowest(np.arange(len(block)))[1], kind="stable")
    return (rows := irreducible(rows, lambda some: some if lowest(some)[2] else None)), lowest(
        rows
    )[0]


def _made_singular(block: Array, Z: Array) -> tuple[Array, Array]:
    """A block close by whose eigenvalues along about Z are zero, and its null vectors.

    An entry's tolerance is relative to itself, so gradient steps move the large entries first.
    """
    room, rank = np.minimum(np.abs(block), 0.1) ** 2, Z.shape[1]
    for _ in range(30):
        excess = Z.T @ block @ Z
        step = room * (Z @ excess @ Z.T)
        effect = Z.T @ step @ Z
        if np.abs(excess).max() < 16 * EPS * len(block) or not effect.any():
            break
        block = block - step * (np.sum(excess * effect) / np.sum(effect**2))
    values, vectors = np.linalg.eigh(block)
    Z = vectors[:, :rank]
    return block - Z * values[:rank] @ Z.T, Z


def _simplicial_cliques(graph: Matrix) -> Iterator[Array]:
    """The cliques of three or more that hold a vertex with no neighbour outside them.

    These are all the maximal cliques when blocks are disjoint, and most when they overlap.
    """
    degree = np.diff(graph.indptr)
    done = degree < 2
    rows = np.repeat(np.arange(degree.size), degree)
    done[rows[degree[graph.indices] < degree[rows]]] = True
    for vertex in np.flatnonzero(~done):
        if done[vertex]:
            continue
        members = np.sort(
            np.append(graph.indices[graph.indptr[vertex] : graph.indptr[vertex + 1]], vertex)
        )
        around = graph[members].indices
        if np.isin(around, members).sum() == members.size * (members.size - 1):
            done[members[degree[members] == degree[vertex]]] = True
            yield members
