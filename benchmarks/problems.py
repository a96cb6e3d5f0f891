"""The benchmark problems: the reference set where it is present, or else generated stand-ins.

Each variance problem is (G, vectors, targets, is_upper), and a factor model is a pair of arrays.
"""

import numpy as np
import scipy.sparse as sp

from tests import reference_data

REFERENCE = reference_data.find()


def model_times(model, block):
    loadings, specific = model
    return loadings @ (loadings.T @ block) + specific[:, None] * block


def _with_targets(G, vectors, product, rng):
    m = vectors.shape[1]
    return G, vectors, np.sum(vectors * product, 0) * (0.5 + rng.random(m)), 2 * np.arange(m) >= m


def boyd_xiao(n=10_000, m=100, seed=0):
    if REFERENCE:
        return REFERENCE.problems.boyd_xiao(n, m, seed)
    rng = np.random.default_rng(seed)
    Z = sp.random_array((n, n), density=10 / n, rng=rng, data_sampler=rng.standard_normal)
    G, vectors = sp.csr_array(Z.T @ Z), rng.normal(0, n**-0.5, (n, m))
    return _with_targets(G, vectors, G @ vectors, rng)


def factor_model(n=100_000, m=100):
    if REFERENCE:
        return REFERENCE.problems.factor_stress(n, m=m)
    rng = np.random.default_rng(0)
    market, styles = rng.normal(0.15, 0.05, (n, 1)), rng.normal(0, 0.02, (n, 49))
    model = np.hstack([market, styles]), rng.lognormal(-2.4, 1, n)
    held = rng.random((n, m)) < np.geomspace(30, 3000, m) / n
    books = held * rng.normal(np.arange(m) % 2, 0.5, (n, m))
    books /= np.abs(books).sum(0)
    return _with_targets(model, books, model_times(model, books), rng)


def pairwise_correlation(n):
    if REFERENCE:
        return REFERENCE.problems.pairwise_correlation(n)
    import pandas as pd

    rng = np.random.default_rng(0)
    returns = rng.normal(0, 0.5, (500, 1)) + rng.normal(size=(500, n))
    return pd.DataFrame(np.where(rng.random((500, n)) < 0.1, np.nan, returns)).corr().to_numpy()


def random_pattern(n):
    if REFERENCE:
        return REFERENCE.problems.random_pattern(n)
    rng = np.random.default_rng(0)
    upper = sp.triu(sp.random_array((n, n), density=16 / n, rng=rng), 1, "csr")
    upper.data = rng.uniform(-0.4, 0.4, upper.nnz)
    return sp.csr_array(upper + upper.T + sp.eye_array(n))
