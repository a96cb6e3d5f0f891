"""Ordinary problems on which a dual method can crawl, or the choice of route can go wrong."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import lowrank_sdls as sdls

from ..problems.general import outer, with_spectrum
from ..reference import Twin, assert_promises
from .test_units import invalid


@pytest.mark.parametrize("n", [30, pytest.param(120, marks=pytest.mark.slow)])
def test_nearest_toeplitz_matrix(n):
    G = scipy.linalg.toeplitz(np.pad([1, 0.9, 0.5, 0.4], (0, n - 4)))
    ties = [
        sp.coo_array(([1.0, -1.0], ([i, i - 1], [j, j - 1])), shape=(n, n))
        for i in range(1, n)
        for j in range(i, n)
    ]
    result = sdls.solve(G, sdls.Linear(ties, equal=0))
    X = result.X.toarray()
    assert result.nit <= 60 and np.linalg.eigvalsh(X)[0] > -1e-12
    assert_allclose(X, scipy.linalg.toeplitz(X[0]), atol=1e-5)
    if n == 30:
        A = np.array([(tie + tie.T).toarray() / 2 for tie in ties])
        assert_promises(Twin(G, A, np.zeros(len(A)), np.zeros(len(A))), result)


@pytest.mark.parametrize("seed", range(6))
def test_a_trace_beside_spread_variances(seed):
    rng, s = np.random.default_rng(seed), np.logspace(-2, 2, 12)
    G, U = with_spectrum(rng, 12, "definite") * np.outer(s, s), rng.normal(size=(12, 2)) / np.c_[s]
    bounds = np.append(0.5 * G.trace(), np.sum(U * (G @ U), axis=0))
    constraints = [sdls.Trace(equal=bounds[0]), sdls.Variance(U, equal=bounds[1:])]
    twin = Twin(G, np.concatenate([np.eye(12)[None], outer(U, U)]), bounds, bounds)
    assert_promises(twin, sdls.solve(G, constraints))


def test_entry_weights_that_make_up_for_units():
    C, units = invalid(9), np.outer(*[np.logspace(-3, 2, 9)] * 2)
    H = np.abs(invalid(9, seed=1)) + 0.1
    result = sdls.nearest_covariance(C * units, entry_weights=H / units)
    assert result.distance == pytest.approx(sdls.nearest_correlation(C, entry_weights=H).distance)
    valid = C @ C.T * units
    assert_array_equal(sdls.nearest_psd(valid, entry_weights=H / units).X.toarray(), valid)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "subspace", "quasi-newton"])
@pytest.mark.parametrize("factor", [1e-7, 1e3, 1e7])
def test_a_foreign_warm_start_does_little_harm(factor, method):
    G, foreign = invalid(15), sdls.nearest_covariance(factor * invalid(15, seed=1))
    cold, warm = (sdls.nearest_covariance(G, method=method, warm_start=w) for w in (None, foreign))
    assert warm.nit <= cold.nit + 3 and warm.distance == pytest.approx(cold.distance)


@pytest.mark.parametrize("decimals", [8, 10, 12])
@pytest.mark.parametrize(("size", "samples"), [(4, 4), (7, 4)])
@pytest.mark.parametrize("seed", range(3))
def test_a_singular_block_that_was_rounded(seed, size, samples, decimals):
    """With one null vector, rounding leaves its eigenvalue on either side of zero."""
    G, inside = invalid(12), np.arange(12) < size
    block = np.corrcoef(np.random.default_rng(seed).normal(size=(size, samples)))
    G[:size, :size], fixed = (block + block.T) / 2, np.outer(inside, inside)
    exact, rounded = (sdls.nearest_correlation(M, fixed=fixed) for M in (G, G.round(decimals)))
    assert rounded.distance == pytest.approx(exact.distance, rel=10 ** (1 - decimals / 2))
    assert_allclose(rounded.X.toarray()[fixed], G.round(decimals)[fixed], rtol=1e-6)
    assert np.isinf(exact.multipliers[1]).all()
    assert_array_equal(np.isinf(exact.multipliers[0]), inside)


def rounded_singular(n):
    G = np.corrcoef(np.random.default_rng(0).normal(size=(n, n // 5)).cumsum(0) > 0).round(6)
    return (G + G.T) / 2


def one_outlier(n):
    s = np.where(np.arange(n) == 7, 3e4, 1.0)
    return (np.eye(n) + (invalid(n) - np.eye(n)) / 8) * np.outer(s, s)


@pytest.mark.parametrize("make", [rounded_singular, one_outlier])
def test_negative_eigenvalues_that_are_tiny_beside_the_norm_are_counted(make):
    G = make(700)
    found, result = sdls.diagnose(G, floor=1e-6), sdls.nearest_psd(G, floor=1e-6)
    count = np.sum(np.linalg.eigvalsh(G) < 1e-6)
    assert found.negative_eigenvalues == pytest.approx(count, rel=0.25)
    assert (
        f"about {found.negative_eigenvalues} of" in found.reason and found.reason in result.message
    )
    assert result.route == "dense" and result.nmatvec < 200


def test_diagnose_of_a_graded_matrix():
    n, s = 7000, sp.diags_array(np.logspace(5, 0, 7000))
    G = s @ sp.diags_array([0.3, 1, 0.3], offsets=[-1, 0, 1], shape=(n, n)) @ s
    shifted = 1 - 400 / G.diagonal()  # the same inertia, without the grading
    count = np.sum(scipy.linalg.eigvalsh_tridiagonal(shifted, np.full(n - 1, 0.3)) < 0)
    found = sdls.diagnose(G, floor=400)
    assert found.negative_eigenvalues == pytest.approx(count, rel=0.15)
    assert found.least_eigenvalue <= -399


def memory_cases():
    rng = np.random.default_rng(0)
    band = sp.diags_array([0.8, 1, 0.8], offsets=[-1, 0, 1], shape=(700, 700))
    yield sp.block_diag([band, sp.eye_array(9)], format="csr"), sdls.Diagonal(equal=1)
    yield with_spectrum(rng, 900, "repeated"), ()
    model = sdls.FactorModel(rng.normal(size=(30_000, 20)), rng.uniform(1, 2, 30_000))
    U = rng.normal(size=(30_000, 10))
    for ratio in (0.01, 2):
        yield model, sdls.Variance(U, equal=ratio * np.sum(U * (model @ U), axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("number", range(4))
def test_diagnose_knows_the_memory_to_a_small_factor(number):
    arguments = list(memory_cases())[number]
    tracemalloc.start()
    route = sdls.solve(*arguments).route
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    found = sdls.diagnose(*arguments)
    assert found.route == route and peak / 3 < found.memory < 3 * peak
