"""The sums of bins.py, for a factor whose rows are mostly zeros, as with industries and countries.

A row with twenty nonzeros has some two hundred products b_a·b_b, whatever the number of columns.
Those are few enough to meet every function directly, without interpolation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._support.linalg import chunks
from .._support.memory import spare_entries
from .._support.threads import parallel_map, workers
from .._support.types import Array
from .bins import Functions

_FULL = 0.5  # a column with a larger share of nonzeros is not worth gathering
_SAVING = 16  # entries of bbᵀ for each product; at 50, these sums took a quarter of the time
_RUN, _SAMPLED = 2**14, 1000  # rows
_MOST_HELD = 2**26  # products; they take more memory than the rows themselves


class _SumPiece(NamedTuple):
    """For some rows, their terms in the sum over `pairs` of columns, given as flat indices."""

    rows: Array | slice
    pairs: Array
    products: Array


def has_sparse_rows(factor: Array, rows: Array) -> bool:
    """By a bound on the products that `_pieces` holds for each row."""
    k, sample = factor.shape[1], factor[rows[:: rows.size // _SAMPLED + 1]]
    products = np.sort(np.count_nonzero(sample, axis=0)) @ np.arange(k, 0, -1) / max(len(sample), 1)
    return bool(_SAVING * products < k**2 and 0 < products * rows.size <= spare_entries(_MOST_HELD))


@dataclass(frozen=True, eq=False)
class SparseRows:
    d: Array
    width: int
    runs: list[tuple[Array, list[_SumPiece]]]

    @classmethod
    def of(cls, factor: Array, rows: Array, d: Array, other: Array | None = None) -> "SparseRows":
        """With an `other` factor, bbᵀ stands for the symmetric part of the two rows' product."""

        def run(part: slice) -> tuple[Array, list[_SumPiece]]:
            left = factor[rows[part]]
            return rows[part], _pieces(left, left if other is None else other[rows[part]])

        count = max(workers(), 1) * (1 + rows.size // (max(workers(), 1) * _RUN))
        runs = parallel_map(run, list(chunks(rows.size, 1, rows.size // count + 1)))
        return cls(d, factor.shape[1], runs)

    def gram(self, functions: Functions, weights: Array | None = None) -> Array:
        """Σ_i f(d_i) w_i b_i b_iᵀ for each function f."""

        def work(run: tuple[Array, list[_SumPiece]]) -> list[tuple[Array, Array]]:
            rows, pieces = run
            values = functions(self.d[rows])
            values = values if weights is None else values * weights[rows, None]
            return [(piece.pairs, piece.products.T @ values[piece.rows]) for piece in pieces]

        half = np.zeros((self.width**2, functions(np.zeros(1)).shape[1]))
        for found in parallel_map(work, self.runs):
            for pairs, sums in found:
                half[pairs] += sums
        stack = half.T.reshape(half.shape[1], self.width, self.width)
        return np.asarray(np.add(stack, stack.mT, order="C"))

    def forms(self, functions: Functions, matrices: Array) -> Array:
        """Σ_f f(d_i) b_iᵀ M_f b_i for each row; zero for a row that is left out."""
        out = np.zeros(len(self.d))
        both = np.add(matrices.transpose(1, 2, 0), matrices.transpose(2, 1, 0), order="C")
        both = both.reshape(self.width**2, len(matrices))

        def work(run: tuple[Array, list[_SumPiece]]) -> None:
            rows, pieces = run
            values = functions(self.d[rows])
            for piece in pieces:
                terms = piece.products @ both[piece.pairs]
                out[rows[piece.rows]] += np.einsum("rf,rf->r", terms, values[piece.rows])

        parallel_map(work, self.runs)
        return out


def _pieces(left: Array, right: Array) -> list[_SumPiece]:
    """Each pair of columns once, and squares halved. A pair goes with its sparser column."""

    def products(rows: Array | slice, a: Array, b: Array) -> Array:
        x = left[rows]
        if left is right:
            out = x.T[a] * x.T[b]
        else:
            out = (x.T[a] * right[rows].T[b] + x.T[b] * right[rows].T[a]) / 2
        out[a == b] /= 2
        return np.asarray(out.T)

    k, is_nonzero = left.shape[1], (left != 0) | (right != 0)
    counts, pieces = is_nonzero.sum(axis=0), []
    order = np.argsort(counts, kind="stable")
    for place, j in enumerate(order[counts[order] <= _FULL * len(left)]):
        rows = np.flatnonzero(is_nonzero[:, j])
        others = order[place:][is_nonzero[rows].any(axis=0)[order[place:]]]
        pieces.append(_SumPiece(rows, j * k + others, products(rows, np.array([j]), others)))
    a, b = order[len(pieces) :][np.array(np.triu_indices(k - len(pieces)))]
    return [*pieces, _SumPiece(slice(None), a * k + b, products(slice(None), a, b))]
