"""The matrix J N Jᵀ of a step, for the views' Jacobian J and weights N on the blocks' entries.

It is the sum of a sparse matrix from the specific blocks, and a kernel from the factor block that
has the entries (aᵢᵀaⱼ)² while N is uniform there. Books share a few large exposures,
so the kernel has some hundreds of large eigenvalues. A Nyström approximation takes them out of
conjugate gradients.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..._dual.constraints import ConstraintMap, Terms
from ..._dual.hessian import RotatedConstraints
from ..._dual.quadratic_model import Hessian
from ..._support.batches import flatten
from ..._support.linalg import SPARSE_DENSITY, column_dots, column_norms, dense
from ..._support.types import TINY, Array, Matrix
from .views import ViewMap, turned

NYSTROM_RANK = 400  # as fast as any from 200 to 1,000, on models of 116 factors
_LEAST_REST = 1e-9  # of the diagonal: what the approximation is taken to leave out, at least


def view_hessian(
    views: ViewMap,
    vectors: list[Array],
    weights: list[Array],
    sparse: Matrix | None = None,
    column: Array | None = None,
) -> Hessian:
    """The weights are for each batch's entries in the coordinates of its `vectors`, and the factor
    block comes first. `sparse` and `column` are further columns of J N^½."""
    omega, column = weights[0][0], np.zeros(views.m) if column is None else column
    seen = RotatedConstraints.of(ConstraintMap(len(omega), views.m, (views.common,)), vectors[0][0])
    root = turned(views.specific, views.layout, vectors[1:])
    root = root @ sp.diags_array(np.sqrt(flatten(weights[1:])))
    root = root if sparse is None else sp.hstack([root, sparse], format="csr")
    if root.nnz > SPARSE_DENSITY * np.prod(root.shape):
        root = root.toarray()
    if seen.fits(omega.size // 2):
        return Hessian.explicit(
            seen.full_matrix(omega) + dense(root @ root.T) + np.outer(column, column)
        )
    own = column_dots(root.T, root.T)
    if omega.size <= 4 * NYSTROM_RANK:  # few factors: the kernel has a thin root of its own
        U = seen.root(omega)
        kernel = column_dots(U.T, U.T)
        diagonal = kernel + own
    else:
        U, kernel = _nystrom(views.common, seen.views[0], omega, own)
        diagonal = seen.diagonal(omega) + own
    U = np.column_stack([U, column]) / np.sqrt(np.maximum(kernel + own + column**2, TINY))[:, None]

    def times(h: Array) -> Array:
        return np.asarray(seen.sandwich(h, omega) + root @ (root.T @ h) + column * (column @ h))

    return Hessian(times, diagonal + column**2, overlap=partial(_woodbury, U))


def _woodbury(U: Array, free: Array, ridge: Array) -> Callable[[Array], Array]:
    """The inverse of UUᵀ, made up to a unit diagonal, on the free multipliers."""
    U, kept = U[free], 1 - ridge[free]
    rest = np.sqrt(np.maximum(1 - kept * column_dots(U.T, U.T), _LEAST_REST))
    U *= (np.sqrt(kept) / rest)[:, None]
    values, vectors = np.linalg.eigh(U.T @ U)
    vectors /= np.sqrt(1 + np.maximum(values, 0.0))

    def solve(h: Array) -> Array:
        out, scaled = np.zeros(h.size), h[free] / rest
        out[free] = (scaled - U @ (vectors @ (scaled @ U @ vectors))) / rest
        return out

    return solve


def _nystrom(terms: Terms, vectors: Array, omega: Array, specific: Array) -> tuple[Array, Array]:
    """A thin root of most of the kernel, and the kernel's diagonal.

    Ω is taken for its nearest wwᵀ, which makes the kernel that of the vectors times √w.
    """
    strengths, directions = np.linalg.eigh(omega)
    vectors = vectors * np.sqrt(np.sqrt(max(strengths[-1], 0.0)) * np.abs(directions[:, -1]))
    kernel = replace(terms, frame=vectors.T).squared_norms()
    pivots = vectors[_pivots(terms, kernel / (specific + 1e-3 * kernel + TINY))]
    pivots /= np.maximum(column_norms(pivots.T), TINY)[:, None]
    values, rotation = np.linalg.eigh((pivots @ pivots.T) ** 2)
    kept = values > 1e-10 * values.max(initial=0.0)
    products = vectors @ pivots.T
    columns = terms.coefficients @ (products[terms.rows] * products[terms.cols])
    return columns @ (rotation[:, kept] / np.sqrt(values[kept])), kernel


def _pivots(terms: Terms, importance: Array) -> Array:
    """A sample of the vectors without replacement, in proportion to their views' importance."""
    of_terms = importance @ abs(terms.coefficients.sign())
    weights = sum(np.bincount(end, of_terms, terms.width) for end in (terms.rows, terms.cols))
    return np.argsort(-weights / np.random.default_rng(0).exponential(size=terms.width))[
        :NYSTROM_RANK
    ]
