"""Douglas–Rachford splitting over the cliques of a chordal pattern.

X is written as a sum of PSD blocks H_k (Sun and Vandenberghe, 2015). One half of the splitting
projects each block onto the cone. The other half minimises the objective within the bounds,
with fill entries bounded to zero; it separates by entry, as each entry of X is a plain sum.

Neither half yields a valid answer before the limit, so both sides are repaired:

* The second half's blocks sum to an X that is exact on the pattern. Adding each block's
  eigenvalue deficit to its diagonal makes X PSD, and a scaling puts the diagonal back.
* The multiplier Z bounds the optimum if each clique's submatrix of it is PSD, which a diagonal
  shift likewise arranges.

The scaling would disturb bounds off the diagonal. With those, the blocks are projected onto
H ⪰ εI instead, so that the deficits reach zero in finitely many steps.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._operators import Operator
from .._spectrum.batched import Batches, flatten, positive_parts
from .._types import TINY, Array, Matrix

_RELAXATION = 1.7


class Entries(NamedTuple):
    """The entries (i, j) and (j, i) that X may use, sorted by row and column, and their bounds."""

    n: int
    rows: Array
    cols: Array
    target: Array
    lower: Array
    upper: Array

    @classmethod
    def on(cls, keys: Array, G: Operator, pattern: Matrix) -> "Entries":
        """For keys i·n + j. Those outside the pattern are held at zero."""
        rows, cols = (part.astype(np.int32) for part in np.divmod(keys, G.n))
        upper = np.where(pattern[rows, cols], np.inf, 0.0)
        return cls(G.n, rows, cols, G.entries(rows, cols), -upper, upper)

    def find(self, rows: Array, cols: Array) -> Array:
        keys = self.rows.astype(np.int64) * self.n + self.cols
        return np.asarray(np.searchsorted(keys, rows.astype(np.int64) * self.n + cols))

    def clip(self, x: Array) -> Array:
        return np.asarray(np.clip(x, self.lower, self.upper))

    def objective(self, x: Array) -> float:
        return float(np.sum((x - self.target) ** 2)) / 2

    def lifted(self, x: Array, deficit: Array) -> Array:
        """Add `deficit` to the diagonal, then scale rows and columns to bring it within bounds."""
        diagonal = self.rows == self.cols
        x = x.copy()
        x[diagonal] += deficit
        wanted = np.maximum(self.clip(x)[diagonal], 0.0)
        scale = np.sqrt(np.minimum(wanted / np.maximum(x[diagonal], TINY), 1.0))
        x *= scale[self.rows] * scale[self.cols]
        x[diagonal] = wanted
        return x

    def matrix(self, x: Array) -> Matrix:
        matrix = sp.csr_array((x, (self.rows, self.cols)), shape=(self.n, self.n))
        return (matrix + matrix.T) * 0.5


class Splitting:
    def __init__(self, batches: Batches, G: Operator, pattern: Matrix) -> None:
        self._batches = batches
        rows, cols = batches.positions()
        self._on_diagonal = np.flatnonzero(rows == cols)
        keys, index = np.unique(rows.astype(np.int64) * G.n + cols, return_inverse=True)
        self._index = index  # from the entries of the blocks to those of X
        self._copies = np.bincount(index)
        self.entries = Entries.on(keys, G, pattern)
        self._state = (self.entries.target / self._copies)[index]
        self.penalty = 1.0
        self.margin = 0.0

    def step(self) -> None:
        entries, state = self.entries, self._state
        state[self._on_diagonal] -= self.margin
        blocks = flatten(self._batches.map(lambda s: positive_parts(*np.linalg.eigh(s)), state))
        state[self._on_diagonal] += self.margin
        blocks[self._on_diagonal] += self.margin
        reflected = 2 * blocks - state
        total = np.bincount(self._index, reflected)
        weight = self.penalty / self._copies
        self._x = entries.clip((entries.target + weight * total) / (1 + weight))
        excess = (total - self._x) / self._copies
        reflected -= excess[self._index]
        self._blocks, self._cone_blocks, self.multiplier = reflected, blocks, self.penalty * excess
        state += _RELAXATION * (reflected - blocks)

    def rescale_penalty(self, factor: float) -> None:
        """Change the penalty, keeping the primal and dual estimates that the state holds."""
        self._state = self._cone_blocks + (self._state - self._cone_blocks) / factor
        self.penalty *= factor

    def primal(self) -> Array:
        """A PSD matrix on the pattern, with its diagonal within bounds."""
        return self.entries.lifted(self._x, self._deficits(self._blocks, np.add))

    def dual_feasible(self, multiplier: Array) -> Array:
        """`multiplier` with its diagonal raised until it is PSD on every clique."""
        out = multiplier.copy()
        diagonal = self.entries.rows == self.entries.cols
        out[diagonal] += self._deficits(multiplier[self._index], np.maximum)
        return out

    def bound(self, feasible: Array) -> float:
        x = self.entries.clip(self.entries.target + feasible)
        return self.entries.objective(x) - float(feasible @ x)

    def cost_of_margin(self) -> float:
        """The rise in the objective for each unit of `margin`."""
        return float(np.abs(self.multiplier[self._index[self._on_diagonal]]).sum())

    def _deficits(self, flat: Array, combine: np.ufunc) -> Array:
        """How far each block falls short of PSD, combined over the blocks that hold an index."""
        out = np.zeros(self.entries.n)
        lowest = self._batches.map(lambda stack: np.linalg.eigvalsh(stack)[:, 0], flat)
        for members, least in zip(self._batches.members, lowest, strict=True):
            combine.at(out, members.ravel(), np.repeat(np.maximum(-least, 0.0), members.shape[1]))
        return out
