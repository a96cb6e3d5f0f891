"""The random test problems of Qi and Sun (2006) and Sun (2008)."""

import numpy as np
import scipy.stats

import lowrank_sdls as sdls


def _uniform_symmetric(rng, n, low, high):
    upper = np.triu(rng.uniform(low, high, (n, n)))
    return upper + np.triu(upper, 1).T


def qi_sun(example, n, alpha=0.0, seed=0):
    """G for example "5.5", "5.6", "5.7" or "5.8"."""
    rng = np.random.default_rng(seed)
    noise = _uniform_symmetric(rng, n, -1, 1)
    if example == "5.5":
        spectrum = rng.random(n)
        C = scipy.stats.random_correlation.rvs(spectrum * n / spectrum.sum(), rng, tol=1e-8)
        return (C + C.T) / 2 + alpha * noise
    if example == "5.8":
        G, half = np.eye(n), n // 2
        G[:half, :half] = half / (half - 1)
        np.fill_diagonal(G, rng.uniform(-2e4, 2e4, n))
        return G + alpha * noise
    G = noise + (example == "5.7")
    np.fill_diagonal(G, 1.0)
    return G


def sun_bounded(n, per_row, random_diagonal, seed=0):
    """G and the constraints of example 0.3: a fixed diagonal, and some entries within ±0.1."""
    rng = np.random.default_rng(seed)
    cols = [i + 1 + rng.permutation(n - 1 - i)[:per_row] for i in range(n)]
    rows = np.repeat(np.arange(n), [len(some) for some in cols])
    diagonal = 0.1 + 0.9 * rng.random(n) if random_diagonal else np.ones(n)
    bounded = sdls.Entries(rows, np.concatenate(cols), lower=-0.1, upper=0.1)
    return _uniform_symmetric(rng, n, -1, 1), [sdls.Diagonal(equal=diagonal), bounded]
