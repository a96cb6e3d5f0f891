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

import numpy as np
from scipy.linalg import lapack, solve_triangular

from .._dual.problem import Problem
from .._dual.subspace import SubspaceDual, is_anchored
from .._methods import Subspace
from .._methods.driver import drive
from .._methods.monitor import Monitor, Status
from .._operators import Diag, Factored, add
from .._spectrum.eigensolvers import lanczos
from .._support.eigen import eigh
from .._support.linalg import Columns, chunks, column_dots
from .._support.threads import own_threads, parallel_map
from .._support.types import TINY, Array

_QUANTILES = (0.01, 0.5, 0.99)
_LEAST_SAVING = 10  # the least ratio of n to the compressed size


def is_compressible(problem: Problem) -> bool:
    split = problem.G.split() if is_anchored(problem) else None
    if split is None or not problem.A.is_low_rank or not problem.A.m:
        return False
    size = (len(_QUANTILES) + 1) * (split.columns.count + problem.A.rank)
    return bool(
        _LEAST_SAVING * size <= problem.G.n and split.diagonal.min() >= 0 and split.diagonal.any()
    )


def predict(problem: Problem, start: Array | None) -> tuple[Array, Array] | None:
    """Multipliers and negative eigenvectors near the optimum, if the problem has this form."""
    if not is_compressible(problem):
        return None
    split, n = problem.G.split(), problem.G.n
    assert split is not None
    B, poles = Columns(n, (*split.factors, *problem.A.frames)), _poles(split.diagonal)
    diagonal, small = _compressed(split.diagonal, B, poles)
    loadings, frame = np.split(small, [split.columns.count], axis=1)
    A = problem.A.seen_in(diagonal.size, lambda _: frame)
    G = add(Diag(diagonal), Factored(loadings, split.core))
    surrogate = replace(
        problem.in_basis(G, A), trace=problem.trace * G.n / n, rtol=problem.rtol / 30
    )
    dual = SubspaceDual(surrogate, lanczos, G.n)
    start = problem.start_without_cone if start is None else start
    outcome = drive(Subspace(), dual, start, Monitor(maxiter=30))
    y, vectors = outcome.y, outcome.warm_start.vectors
    if outcome.status is not Status.CONVERGED or vectors is None:
        return None  # the full problem will speak for itself
    values = column_dots(vectors, surrogate.shifted(y).matmat(vectors))
    pulled = A.parts[0].core(y) @ (frame.T @ vectors)
    lifted = B.times(np.vstack([split.core @ (loadings.T @ vectors), -pulled]))
    for part in chunks(*lifted.shape):
        lifted[part] /= split.diagonal[part, None] - values
    return y, lifted


def _poles(diagonal: Array) -> Array:
    """Spread over the diagonal's own distribution, and never so close that differences cancel."""
    positive = diagonal[diagonal > 0]
    poles = list(np.quantile(positive[:: max(1, positive.size // 20_000)], _QUANTILES))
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
