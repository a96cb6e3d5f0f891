"""A problem of some tens of megabytes for each solver and route: (G, constraints, options)."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import lowrank_sdls as sdls


def _model(n, k, rng):
    return sdls.FactorModel(rng.normal(size=(n, k)), rng.uniform(0.2, 1, n))


def _views(n, m, rng):
    return sdls.Variance(rng.normal(size=(n, m)), equal=rng.uniform(0.4, 1.5, m), relative=True)


def band(n, *entries):
    offsets = range(1 - len(entries), len(entries))
    return sp.diags_array([entries[abs(i)] for i in offsets], offsets=offsets, shape=(n, n)).tocsr()


def _noisy(n, rng):
    upper = np.triu(rng.uniform(-1, 1, (n, n)), 1) * 3 / n**0.5
    return upper + upper.T + np.eye(n)


def _data(samples, n, rng):
    return sdls.SampleCovariance(sp.random_array((samples, n), density=0.01, rng=rng, format="csr"))


def problem_for(name, size=1.0):
    """`size` multiplies the memory, roughly."""
    rng, unit, kept = (
        np.random.default_rng(0),
        sdls.Diagonal(equal=1),
        sdls.Diagonal(equal=1, relative=True),
    )
    n, side = int(20_000 * size), int(600 * size**0.5)
    return {
        "dense": lambda: (_noisy(side, rng), unit, {}),
        "subspace, model": lambda: (_model(n, 20, rng), _views(n, 20, rng), {}),
        "subspace, sparse": lambda: (band(n, 1.0, 0.3, 0.1), _views(n, 20, rng), {}),
        "subspace, operator": lambda: (
            aslinearoperator(band(n, 1.0, 0.3)),
            _views(n, 20, rng),
            {},
        ),
        "partial": lambda: (_model(n, 5, rng), _views(n, 10, rng), {"method": "quasi-newton"}),
        "scalar-plus-low-rank": lambda: (
            sdls.SampleCovariance(rng.normal(size=(50, n))),
            _views(n, 5, rng),
            {"floor": 0.1},
        ),
        "components": lambda: (
            sp.block_diag([sp.coo_array(_noisy(10, rng))] * (n // 10)),
            unit,
            {},
        ),
        "diagonal-plus-low-rank": lambda: (
            _model(n, 10, rng),
            [kept, sdls.Variance(np.ones(n), equal=0.5, relative=True)],
            {"floor": 0.25},
        ),
        "pattern": lambda: (band(n, 1.0, 0.8, 0.6), unit, {"keep_pattern": True}),
        "kept-loadings": lambda: (_model(n, 10, rng), _views(n, 5, rng), {"keep_loadings": True}),
        "fitted-factors": lambda: (_model(n, 10, rng), kept, {"factors": 5}),
        "fitted-factors, data": lambda: (_data(200, n // 8, rng), (), {"factors": 3}),
        "entry-weights": lambda: (
            _noisy(side // 4, rng),
            unit,
            {"entry_weights": 1 + np.abs(_noisy(side // 4, rng))},
        ),
        "inverse-weights": lambda: (_model(n, 10, rng), _views(n, 40, rng), {"weights": "inverse"}),
    }[name]()


ROUTES = (
    "dense", "subspace, model", "subspace, sparse", "subspace, operator", "partial",
    "scalar-plus-low-rank", "components", "diagonal-plus-low-rank", "pattern", "kept-loadings",
    "fitted-factors", "fitted-factors, data", "entry-weights", "inverse-weights",
)  # fmt: skip
