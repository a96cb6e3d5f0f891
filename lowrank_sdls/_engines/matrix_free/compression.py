"""Predicting the optimum for a tall factor model from a compressed copy of it.

With W = D + BCBᵀ and B = [loadings, constraint vectors], an eigenvector for λ < 0 is
−(D − λ)⁻¹Bc. All such vectors lie close to the rational Krylov space spanned by B and
(D + s_k)⁻¹B for a few poles s_k. By partial fractions, every inner product on that space is a
combination of weighted Gram matrices of B, so the problem can be projected onto it without
forming a tall vector. The projection is a small factor model again. Solving it gives λ and c to
second order, and one product lifts them.

The outcome is only a start for the subspace method, which checks and finishes it.
"""

from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ..._dual.infeasibility import Infeasible
from ..._dual.problem import Problem
from ..._dual.warm_start import WarmStart
from ..._operators import Diag, Factored, add
from ..._operators.parts import linked_parts
from ..._spectrum.inertia import negative_inertia
from ..._support.eigen import eigh
from ..._support.linalg import Columns, chunks
from ..._support.threads import own_threads, parallel_map
from ..._support.types import TINY, Array
from .eigensolver import factors_join_basis
from .subspace_dual import SubspaceDual
from .subspace_method import Subspace

_QUANTILES = (0.01, 0.3, 0.9)  # of the specific variances, at which the poles stand
_NEAR_ZERO = 1e-2  # of the smallest variances
_MOST_SWEEPS = 30  # after these, the full problem starts without a prediction
_LEAST_SAVING = 10  # the least ratio of n to the compressed size


def is_compressible(problem: Problem) -> bool:
    split = problem.G.split() if factors_join_basis(problem) else None
    if split is None or not problem.A.is_low_rank or not problem.A.m:
        return False
    size = (len(_QUANTILES) + 1) * (split.columns.count + problem.A.rank)
    d = split.diagonal
    return bool(_LEAST_SAVING * size <= problem.G.n and d.min() >= 0 and d.any())


def predict(problem: Problem, start: Array | None) -> WarmStart | None:
    """Multipliers and negative eigenvectors near the optimum, if the problem has this form."""
    if problem.A.is_low_rank and (parts := linked_parts(problem.G)):
        Q, rotated = parts.rotated()
        G = add(Diag(rotated.diagonal), *map(Factored, rotated.factors, rotated.cores))
        turned = predict(problem.in_basis(G, problem.A.congruent(Q)), start)
        return turned and WarmStart(turned.y, Q @ turned.vectors)
    if not is_compressible(problem):
        return None
    split, n = problem.G.split(), problem.G.n
    assert split is not None
    B, poles = Columns(n, (*split.factors, *problem.A.frames)), _poles(split.diagonal)
    diagonal, small = _compressed(split.diagonal, B, poles)
    loadings, frame = np.split(small, [split.columns.count], axis=1)
    A = problem.A.seen_in(diagonal.size, lambda _: frame)
    G = add(Diag(diagonal), Factored(loadings, split.core))
    trace = problem.trace * G.n / n
    surrogate = replace(problem.in_basis(G, A), trace=trace, rtol=problem.rtol / 10)
    try:
        found = _solve(surrogate, problem.start_without_cone if start is None else start)
    except Infeasible:
        found = None
    if found is None:
        return None  # the full problem will speak for itself
    y, values, vectors = found
    pulled = A.parts[0].core(y) @ (frame.T @ vectors)
    expanded = B.times(np.vstack([split.core @ (loadings.T @ vectors), -pulled]))
    for part in chunks(*expanded.shape):
        expanded[part] /= split.diagonal[part, None] - values
    return WarmStart(y, expanded)


def _solve(problem: Problem, y: Array) -> tuple[Array, Array, Array] | None:
    """The multipliers, and the eigenpairs that are negative or nearly so.

    An inertia count supplies a negative subspace before the run, which spares it the discovery
    of shallow eigenvalues, and again after it. A prediction needs no other check.
    """

    def negative_subspace(y: Array) -> tuple[Array | None, float]:
        split = problem.shifted(y).split()
        assert split is not None
        edge = float(split.diagonal.min()) / 2 - problem.rounding
        if (found := negative_inertia(split, -edge)) is None:
            return None, edge
        return split.columns.times(found) / (split.diagonal - edge)[:, None], edge

    dual = SubspaceDual(problem, problem.G.n, WarmStart(y, negative_subspace(y)[0]))
    points = islice(Subspace().iterate(dual, y), _MOST_SWEEPS)
    if (point := next((p for p in points if problem.scaled_error(p) <= 1), None)) is None:
        return None
    vectors, edge = negative_subspace(point.y)
    if vectors is not None:
        dual.add(vectors)
    last = dual.restricted.at(point.y)
    low = last.eigenvalues < edge
    return point.y, last.eigenvalues[low], dual.eigensolver.basis.expand(last.eigenvectors[:, low])


def _poles(diagonal: Array) -> Array:
    """Spread over the diagonal's own distribution, and never so close that differences cancel."""
    positive = diagonal[diagonal > 0]
    poles = list(np.quantile(positive[:: max(1, positive.size // 20_000)], _QUANTILES))
    poles[0] *= _NEAR_ZERO  # then the copy has as many negative eigenvalues as W
    for k in range(1, len(poles)):
        poles[k] = max(poles[k], 2 * poles[k - 1])
    return np.array(poles)


def _compressed(d: Array, B: Columns, poles: Array) -> tuple[Array, Array]:
    """D and B in an orthonormal basis of the Krylov space in which D is diagonal."""
    with own_threads():  # BLAS does not share out products this thin
        weights = [None, d, *(1 / (d + s) for s in poles), *((d + s) ** -2.0 for s in poles)]
        plain, by_d, *rest = parallel_map(B.gram, weights)
    first, second = rest[: poles.size], rest[poles.size :]
    gram, weighted = [[plain, *first]], [[by_d]]
    for j, s in enumerate(poles):
        row = [
            second[j] if k == j else (first[j] - first[k]) / (t - s) for k, t in enumerate(poles)
        ]
        gram.append([first[j], *row])
        weighted[0].append(plain - s * first[j])  # d / (d + s) = 1 − s / (d + s)
        weighted.append([weighted[0][-1], *(first[j] - t * row[k] for k, t in enumerate(poles))])
    return _diagonalized(np.block(gram), np.block(weighted), B.count, float(d.min()))


def _diagonalized(gram: Array, weighted: Array, count: int, least: float) -> tuple[Array, Array]:
    """Solve the pencil on the vectors that a pivoted Cholesky factorisation finds independent."""
    size = np.sqrt(np.maximum(gram.diagonal(), TINY))
    factor, pivots, rank, _ = lapack.dpstrf(gram / size / size[:, None], tol=1e-10, lower=1)
    kept, lower = pivots[:rank] - 1, factor[:rank, :rank]
    scaled = weighted[np.ix_(kept, kept)] / size[kept] / size[kept, None]
    diagonal, rotation = eigh(lapack.dsygst(scaled, lower, lower=1)[0])
    B = solve_triangular(lower, gram[kept, :count] / size[kept, None], lower=True)
    return np.maximum(diagonal, least), rotation.T @ B
