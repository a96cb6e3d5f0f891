"""Seeded problems for the matrix-free core: a few negative eigenvalues beside a hard spectrum.

G is a black box or a sparse matrix with eigenvalues that are known exactly. The stress run takes
small ones, and treats most of them as too large to form. The benchmarks take large ones.
"""

import numpy as np
import scipy.sparse as sp
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator

import lowrank_sdls as sdls

from ..reference import Twin
from .general import Case, outer, random_bounds
from .sparse import treated_as_large

SHAPES = ("spiked", "graded", "singular", "decaying", "smooth", "repeated")
FORMS = ("operator", "sparse")


def eigenvalues(rng, n, shape, negatives, depth):
    """With this many negative ones, at up to `depth` times the mean of the others."""
    place, values = np.arange(n) / n, rng.uniform(0.3, 1.7, n)
    if shape == "spiked":
        values[:6] = 10 ** np.append(rng.uniform(3, 5), rng.uniform(1, 2.5, 5))
    elif shape == "singular":
        values[int(n * rng.choice([0.02, 0.3, 0.9])) + 6 :] = 0
    elif shape == "decaying":
        values = (1 + n * place) ** -rng.uniform(0.6, 1.3)
    elif shape == "smooth":
        values = np.exp(-((place / rng.uniform(0.01, 0.1)) ** 2)) + rng.choice([1e-7, 1e-3])
    elif shape == "graded":
        values *= 10 ** (-rng.uniform(2, 4) * place)
    depths = np.ones(negatives) if shape == "repeated" else rng.uniform(0.3, 1, negatives)
    values[6 + rng.choice(n - 6, negatives, replace=False)] = -depth * values.mean() * depths
    return values


def as_operator(values):
    """Diagonal in the cosine basis."""

    def times(x):
        return idct(values * dct(x.T, norm="ortho"), norm="ortho").T

    return LinearOperator((values.size,) * 2, times, times, times, float, times)


def as_sparse(rng, values, layers=3):
    """Turned by layers of plane rotations on random pairs. It fills in under any ordering, and
    each eigenvector stays on a few variables, whose variances are then as uneven as the values."""
    n, G = values.size, sp.diags_array(values, format="csr")
    for _ in range(layers):
        i, j = rng.permutation(n).reshape(2, -1)
        c, s = np.cos(angles := rng.uniform(0.3, 1.2, n // 2)), np.sin(angles)
        Q = sp.csr_array((np.r_[c, c, s, -s], (np.r_[i, j, i, j], np.r_[i, j, j, i])), (n, n))
        G = Q @ G @ Q.T
    return sp.csr_array((G + G.T) / 2)


def matrix_for(rng, form, values):
    return as_operator(values) if form == "operator" else as_sparse(rng, values)


class UnformedCase(Case):
    def solve(self, **overrides):
        with treated_as_large("strips"):
            return super().solve(**overrides)


def spectrum_case(seed):
    rng = np.random.default_rng([seed, 11])
    n, shape, form = int(rng.choice([420, 500])), SHAPES[seed % 6], FORMS[seed // 6 % 2]
    negatives, depth = int(rng.choice([0, 1, 3, 12])), rng.choice([1e-3, 3e-2, 1])
    values = rng.choice([1, 1, 1e-9, 1e9]) * eigenvalues(rng, n, shape, negatives, depth)
    G = matrix_for(rng, form, values)
    array = G @ np.eye(n)
    method = rng.choice(["auto"] * 4 + ["projected-gradient", "bisection", "guarded-newton"])
    count = 1 if method in ("bisection", "guarded-newton") else int(rng.choice([0, 1, 4]))
    U = rng.standard_normal((n, count)) * (rng.random((n, count)) < rng.choice([0.05, 1]))
    sizes = np.abs(np.sum(U * (array @ U), axis=0)) + 0.1 * values.mean() * np.sum(U**2, axis=0)
    lower, upper = random_bounds(rng, sizes * rng.choice([0.05, 0.5, 0.9, 2], count))
    notes = {"n": n, "G": f"{'scipy' if form == 'operator' else form}, {shape}"}
    notes |= {"negatives": negatives, "depth": float(depth), "views": count}
    twin = Twin((array + array.T) / 2, outer(U, U), lower, upper, notes=notes)
    options = {"method": str(method), "eigensolver": "lanczos"}
    if rng.random() < 0.25:  # the least that the judge needs, which leaves a short Lanczos run
        options["max_memory"] = 100 * n**2
    views = [sdls.Variance(U, lower=lower, upper=upper)] if count else []
    return (Case if rng.random() < 0.3 else UnformedCase)(G, views, options, twin)
