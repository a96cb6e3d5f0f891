"""Sums over the rows b_i of a tall matrix, weighted by many smooth functions of numbers d_i.

Each of a hundred functions would take its own pass over the rows. But all are analytic in
asinh(d/ε), within 1.25 of the real axis. So the rows are put in bins of d, and in each bin every
function is replaced by its interpolant on the same few Chebyshev nodes. The passes then number
as many as the nodes in a bin, whatever the number of functions.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._support.linalg import chunks
from .._support.threads import parallel_map, workers
from .._support.types import Array

Functions = Callable[[Array], Array]
"""Takes some values of d to a real array with a row for each, and a column for each function."""

_STRIP = 1.25  # the distance from the real axis within which the functions are analytic
_WIDTHS = 2.0 ** -np.arange(7)  # of a bin
_BIN_COST = 3e6  # Python's overhead for a bin, in multiplications
_GROUP_NODES, _GROUP_ENTRIES = 128, 2**22  # the nodes whose matrices are held at one time
_RUN = 2**18  # entries in the temporary for a run of rows
_WORTH_THREADS = 3e7  # multiplications in a pass


class _Bin(NamedTuple):
    start: int  # among the sorted rows
    nodes: Array
    lagrange: Array  # nodes × rows


@dataclass(frozen=True, eq=False)
class Bins:
    rows: Array  # in order of d
    columns: Array  # their b_i, as columns
    size: int  # the number of rows in all
    shares: list[list[list[_Bin]]]  # for each thread, groups of bins

    @classmethod
    def of(
        cls,
        factor: Array,
        rows: Array,
        d: Array,
        epsilon: float,
        error: float,
        functions: int,
        dtype: type = float,
    ) -> "Bins":
        """For these rows of the factor, to a relative `error`, with bins of the cheapest width.

        `dtype` serves the products with rows. Functions are always combined in float64.
        """
        rows = rows[np.argsort(d[rows])]
        d, k = d[rows], max(factor.shape[1], 1)
        u = np.arcsinh(d / epsilon)
        columns: Array = np.empty((factor.shape[1], rows.size), dtype)
        for part in chunks(rows.size, k, 2**15):
            columns[:, part] = factor[rows[part]].T

        def cut(width: float) -> tuple[float, Array]:
            starts = np.flatnonzero(np.diff(np.floor(u / width), prepend=-np.inf))
            sizes = np.diff(starts, append=u.size)
            nodes = np.minimum(_degree(width, error), sizes)
            return float(nodes @ (sizes + 2 * functions) + sizes.size * _BIN_COST / k**2), starts

        cost, starts = min(map(cut, _WIDTHS), key=lambda pair: pair[0])
        threads = max(workers(), 1) if cost * k**2 > _WORTH_THREADS else 1
        starts = np.union1d(starts, np.arange(threads) * u.size // threads)[: u.size]
        shares: list[list[list[_Bin]]] = [[[]] for _ in range(threads)]
        for start, stop in zip(starts, [*starts[1:], u.size], strict=False):
            nodes, lagrange = _interpolation(d[start:stop], u[start:stop], epsilon, error)
            groups = shares[(stop - 1) * threads // u.size]
            if sum(one.nodes.size for one in groups[-1]) > min(_GROUP_NODES, _GROUP_ENTRIES / k**2):
                groups.append([])
            groups[-1].append(_Bin(start, nodes, lagrange.astype(dtype, copy=False)))
        return cls(rows, columns, len(factor), [[g for g in groups if g] for groups in shares])

    @property
    def nodes(self) -> int:
        return sum(one.nodes.size for groups in self.shares for group in groups for one in group)

    def moments(self) -> list[tuple[Array, Array]]:
        """Pairs of nodes and matrices from which `from_moments` gives `gram`, for any functions."""
        found = parallel_map(lambda groups: list(self._moments(groups, self.columns)), self.shares)
        return [pair for share in found for pair in share]

    def gram(self, functions: Functions, weights: Array | None = None) -> Array:
        """Σ_i f(d_i) w_i b_i b_iᵀ for each function f."""
        weights = None if weights is None else weights[self.rows].astype(self.columns.dtype)
        return self._sums(functions, self.columns, weights)

    def against(self, functions: Functions, other: Array) -> Array:
        """Σ_i f(d_i) x_i b_iᵀ for each function f, where x_i are the rows of `other`."""
        return self._sums(functions, np.ascontiguousarray(other[self.rows].T), None)

    def forms(self, functions: Functions, matrices: Array) -> Array:
        """Σ_f f(d_i) b_iᵀ M_f b_i for each row; zero for a row in no bin."""
        out = np.zeros(self.size)

        def put(run: slice, lagrange: Array, products: Array) -> None:
            forms = np.einsum("pkr,kr->pr", products, self.columns[:, run])
            out[self.rows[run]] = np.einsum("pr,pr->r", forms, lagrange)

        self._products(functions, matrices, put)
        return out

    def times(self, functions: Functions, matrices: Array) -> Array:
        """Σ_f f(d_i) M_f b_i for each row."""
        out = np.zeros((self.size, matrices.shape[1]))

        def put(run: slice, lagrange: Array, products: Array) -> None:
            out[self.rows[run]] = np.einsum("pcr,pr->cr", products, lagrange).T

        self._products(functions, matrices, put)
        return out

    def _sums(self, functions: Functions, other: Array, weights: Array | None) -> Array:
        def work(groups: list[list[_Bin]]) -> Array:
            shape = len(other), len(self.columns)
            return from_moments(functions, self._moments(groups, other, weights), shape)

        total, *others = parallel_map(work, self.shares)
        for one in others:
            total += one
        return total

    def _moments(
        self, groups: list[list[_Bin]], other: Array, weights: Array | None = None
    ) -> Iterator[tuple[Array, Array]]:
        width, k = len(other), len(self.columns)
        for group in groups:
            nodes = np.concatenate([one.nodes for one in group])
            moments = np.zeros((nodes.size * width, k))
            for at, run, lagrange in _runs(group, width):
                lagrange = lagrange if weights is None else lagrange * weights[run]
                spread = (lagrange[:, None] * other[:, run]).reshape(-1, lagrange.shape[1])
                moments[at] += spread @ self.columns[:, run].T
            yield nodes, moments.reshape(nodes.size, width * k)

    def _products(
        self, functions: Functions, matrices: Array, put: Callable[[slice, Array, Array], None]
    ) -> None:
        count, width, k = matrices.shape

        def work(groups: list[list[_Bin]]) -> None:
            for group in groups:
                values = functions(np.concatenate([one.nodes for one in group]))
                at_nodes = values @ matrices.reshape(count, width * k)
                at_nodes = at_nodes.astype(self.columns.dtype, copy=False).reshape(
                    len(values) * width, k
                )
                for at, run, lagrange in _runs(group, width):
                    products = at_nodes[at] @ self.columns[:, run]
                    put(run, lagrange, products.reshape(len(lagrange), width, lagrange.shape[1]))

        parallel_map(work, self.shares)


def from_moments(
    functions: Functions, moments: Iterable[tuple[Array, Array]], shape: tuple[int, int]
) -> Array:
    """For each function, the sum of its values at the nodes times their matrices."""
    total = np.zeros((functions(np.zeros(1)).shape[1], shape[0] * shape[1]))
    for nodes, matrices in moments:
        values = functions(nodes).T
        for part in chunks(total.shape[1], len(total), _RUN):
            total[:, part] += values @ matrices[:, part]
    return total.reshape(len(total), *shape)


def _runs(group: list[_Bin], width: int) -> Iterator[tuple[slice, slice, Array]]:
    """Runs of rows that stay in cache, each with its bin's place among the group's nodes."""
    place = 0
    for start, nodes, lagrange in group:
        height = nodes.size * width
        for part in chunks(lagrange.shape[1], height, max(_RUN, 384 * height)):
            run = slice(start + part.start, start + part.stop)
            yield slice(place, place + height), run, lagrange[:, part]
        place += height


def _degree(width: float, error: float) -> int:
    """The nodes that a bin of this width needs, from the Bernstein ellipse inside the strip."""
    return int(np.ceil(np.log(2 / error) / np.arcsinh(2 * _STRIP / width))) if width else 1


def _interpolation(d: Array, u: Array, epsilon: float, error: float) -> tuple[Array, Array]:
    """Nodes for a bin with these sorted d, and the Lagrange weight of each on each row."""
    count = _degree(u[-1] - u[0], error)
    if count >= d.size:
        return d, np.eye(d.size)
    if count == 1:
        return (d[:1] + d[-1:]) / 2, np.ones((1, d.size))
    centre, half = (u[0] + u[-1]) / 2, (u[-1] - u[0]) / 2
    angles, orders = np.pi * (np.arange(count) + 0.5) / count, np.arange(count)[:, None]
    transform = np.cos(orders * angles) * (2 - (orders == 0)) / count
    chebyshev = np.polynomial.chebyshev.chebvander((u - centre) / half, count - 1)
    return epsilon * np.sinh(centre + half * np.cos(angles)), transform.T @ chebyshev.T


def as_real(values: Array) -> Array:
    """Complex functions as pairs of real ones."""
    return np.ascontiguousarray(values).view(values.real.dtype)


def as_complex(pairs: Array) -> Array:
    """The sums for `as_real` functions, put together again."""
    out = np.empty(pairs[::2].shape, np.result_type(pairs, np.complex64))
    out.real, out.imag = pairs[::2], pairs[1::2]
    return out


def real_part(matrices: Array, *more: Array) -> Array:
    """The real matrices with which `as_real` functions f give Re Σ f M; then any `more`."""
    count = 2 * len(matrices)
    out = np.empty((count + len(more), *matrices.shape[1:]), matrices.real.dtype)
    out[:count:2] = matrices.real
    np.negative(matrices.imag, out=out[1:count:2])
    for place, matrix in enumerate(more, count):
        out[place] = matrix
    return out
