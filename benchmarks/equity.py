"""Equity risk models and books of the kind that vendors and desks have, drawn from a seed."""

import numpy as np
import scipy.sparse as sp

import lowrank_sdls as sdls

STYLES, INDUSTRIES, COUNTRIES = 15, 60, 40


def equity_model(n, rng, linked=0.0):
    """A market, styles, and dummies for industries and countries: 116 collinear factors.

    The share `linked` of the assets come in pairs that share most of their specific risk.
    """
    k, assets = 1 + STYLES + INDUSTRIES + COUNTRIES, np.arange(n)
    loadings = np.zeros((n, k))
    loadings[:, 0], loadings[:, 1 : 1 + STYLES] = 1, rng.normal(size=(n, STYLES))
    loadings[assets, 1 + STYLES + rng.integers(INDUSTRIES, size=n)] = 1
    weights = 0.88 ** np.arange(COUNTRIES)  # a few countries have most of the listings
    loadings[assets, k - COUNTRIES + rng.choice(COUNTRIES, n, p=weights / weights.sum())] = 1
    deviations = np.where(np.arange(k) <= STYLES, 0.03, 0.1) * rng.uniform(0.5, 1.5, k)
    deviations[0] = 0.16
    drivers = np.hstack([rng.normal(0, 0.3, (k, 3)), np.eye(k) + rng.normal(0, 0.025, (k, k))])
    drivers *= (deviations / np.linalg.norm(drivers, axis=1))[:, None]
    own = rng.lognormal(np.log(0.3), 0.45, n)
    specific = own**2
    if pairs := int(linked * n / 2):
        first, second = rng.choice(n, (2, pairs), replace=False)
        shared = rng.uniform(0.7, 0.98, pairs) * own[first] * own[second]
        links = sp.csr_array((shared, (first, second)), (n, n))
        specific = sp.diags_array(specific) + links + links.T
    return sdls.FactorModel(loadings, specific, drivers @ drivers.T)


def capped_books(n, count, rng):
    """Long-only books of 20 to 200 names each. One in ten is over its cap."""
    held = [rng.choice(n, size, replace=False) for size in rng.integers(20, 200, count)]
    owners = np.repeat(np.arange(count), [len(names) for names in held])
    books = sp.csc_array((rng.lognormal(size=owners.size), (np.hstack(held), owners)), (n, count))
    caps = rng.uniform(1, 1.5, count)
    caps[::10] = rng.uniform(0.6, 1, caps[::10].size)
    return sdls.Variance(books, upper=caps, relative=True)
