"""Vectors N that X must annihilate, as a sum rule asks.

Such an X has no room to aim inside the cone. So XN = 0 joins the constraints, and the cone is asked
only of X + MMᵀ, where M is N on some of its rows. That is equivalent: any v is Na plus a u with
Mᵀu = 0, and then vᵀXv = uᵀ(X + MMᵀ)u. With few rows in M, the pattern stays sparse.
"""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from ..._dual.constraints import Terms
from ..._operators import Sparse
from ..._support.linalg import column_norms
from ..._support.types import Array, Matrix
from .triangle import Triangle

_ALL, _PER_ROOT, _MOST = 100, 4, 1000
"""A column of k entries keeps 4√k of them, within these limits. MMᵀ then has 16 entries for each of
the k variables, and gives the null vector an eigenvalue of about 4/√k."""


def on_few_rows(N: Matrix, deviations: Array) -> Matrix:
    """M, as a CSC array. In a long column, the rows are drawn in proportion to their squares at the
    variables' scale, so that none that carries much of it is missed."""
    is_kept, N = np.zeros(N.shape[0], bool), N.sorted_indices()
    for start, stop in pairwise(N.indptr):
        rows = N.indices[start:stop]
        if rows.size > (count := int(np.clip(_PER_ROOT * rows.size**0.5, _ALL, _MOST))):
            squares = np.cumsum((N.data[start:stop] * deviations[rows]) ** 2)
            rows = rows[np.searchsorted(squares, (np.arange(count) + 0.5) / count * squares[-1])]
        is_kept[rows] = True
    return sp.csc_array(sp.diags_array(1.0 * is_kept) @ N)


def deflation(M: Matrix, triangle: Triangle, deviations: Array) -> Array:
    """The entries of MMᵀ, at the variables' scale."""
    scale = sp.diags_array(deviations)
    wide = sp.csr_array(scale @ scale @ (M * (1 / column_norms(sp.csc_array(scale @ M)))))
    return Sparse(sp.csr_array(wide @ wide.T)).entries(triangle.rows, triangle.cols)


def annihilation(N: Matrix, triangle: Triangle, deviations: Array) -> tuple[Terms, Array]:
    """The equalities XN = 0, and their sizes."""
    n, scale = triangle.n, sp.diags_array(deviations)
    N = sp.coo_array(N * (1 / column_norms(sp.csc_array(scale @ N))))
    around = sp.csr_array(triangle.matrix(np.ones(triangle.size)))[N.row].tocoo()
    rows, cols, data = around.col, N.row[around.row], N.data[around.row]
    keys, which = np.unique(N.col[around.row].astype(np.int64) * n + rows, return_inverse=True)
    norms = np.sqrt(np.bincount(which, data**2))
    places = which, np.arange(data.size)
    terms = sp.csr_array((data / norms[which], places), (keys.size, data.size))
    return Terms(n, None, rows, cols, terms), deviations[keys % n] / norms
