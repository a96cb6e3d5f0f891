"""Feasible problems with no interior converge, and those that are just infeasible are proved so."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import lowrank_sdls as sdls

from ..problems.general import outer
from ..reference import Twin, assert_promises

quietly = pytest.mark.filterwarnings("ignore::lowrank_sdls.ConvergenceWarning")


def in_quarters(n, seed):
    """A kernel rounded as regulators round it, with many correlations of one."""
    places = np.random.default_rng(seed).uniform(size=(n, 2))
    return (
        np.round(4 * np.exp(-((np.linalg.norm(places[:, None] - places, axis=2) / 0.3) ** 2))) / 4
    )


def within(G, below, above):
    i, j = np.triu_indices(len(G), 1)
    return sdls.nearest_correlation(
        G, constraints=sdls.Entries(i, j, lower=G[i, j] - below, upper=G[i, j] + above)
    )


@pytest.mark.parametrize("seed", range(3))
def test_bounds_that_force_correlations_of_one(seed):
    import cvxpy as cp

    G = in_quarters(25, seed)
    result = within(G, 0, np.inf)
    groups = sp.csgraph.connected_components(G == 1)[1]
    Y, spread = cp.Variable((groups.max() + 1,) * 2, PSD=True), np.eye(groups.max() + 1)[groups]
    X = spread @ Y @ spread.T
    least = cp.Problem(cp.Minimize(cp.norm(X - G, "fro")), [cp.diag(Y) == 1, X >= G]).solve(
        cp.CLARABEL
    )
    assert (
        result.distance == pytest.approx(least, rel=1e-6) and (result.X.toarray() - G).min() > -1e-6
    )


@quietly
def test_ties_whose_signs_disagree():
    ties = sdls.Entries([0, 1, 2, 3], [1, 2, 3, 0], equal=[1, 1, 1, -1])
    assert sdls.nearest_correlation(np.eye(5), constraints=ties).status is sdls.Status.INFEASIBLE


@quietly
def test_a_band_that_nothing_fits():
    G = in_quarters(50, 0)
    assert within(G, 0.06, 0.06).status is sdls.Status.INFEASIBLE and within(G, 0.13, 0.13).success


@quietly
@pytest.mark.slow
def test_the_regulators_matrices(reference):
    for G in np.load(reference.data / "solvency2_natcat.npz").values():
        assert within(G, 0, np.inf).success
        assert within(G, 0.1, 0.1).status in (sdls.Status.CONVERGED, sdls.Status.INFEASIBLE)


@pytest.mark.parametrize("n", [20, pytest.param(45, marks=pytest.mark.slow)])
def test_a_hankel_matrix_stays_hankel(n):
    """No definite Hankel matrix of this size is well enough conditioned for double precision."""
    moments = 1 / np.arange(1, 2 * n) + np.random.default_rng(n).normal(0, 0.05, 2 * n - 1)
    G, eye = scipy.linalg.hankel(moments[:n], moments[n - 1 :]), np.eye(n)
    i, j = np.triu_indices(n, 2)
    A = outer(eye[:, i], eye[:, j]) - outer(eye[:, i + 1], eye[:, j - 1])
    result = sdls.solve(G, sdls.Linear([sp.coo_array(each) for each in A], equal=0))
    assert_promises(Twin(G, A, np.zeros(i.size), np.zeros(i.size)), result)


@pytest.mark.parametrize("seed", range(4))
def test_kept_loadings_when_the_answer_dwarfs_the_model(seed):
    rng, n = np.random.default_rng(seed), 300
    loadings = np.c_[np.ones(n), np.eye(6)[rng.integers(6, size=n)], rng.normal(size=(n, 4))]
    G = sdls.FactorModel(0.05 * loadings, rng.uniform(0.02, 0.2, n))
    books = rng.normal(size=(n, 4))
    result = sdls.solve(
        G, sdls.Correlation(books[:, :2], books[:, 2:], equal=0.9), keep_loadings=True
    )
    assert result.certificate.gap < 1e-6 and result.nit < 120


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_missing_entries_with_spread_variances(seed):
    rng, n = np.random.default_rng(seed), 16
    noise, scale = np.triu(rng.normal(0, 0.2, (n, n)), 1), np.exp(rng.uniform(-2, 2, n))
    G = (np.corrcoef(rng.normal(size=(n, 8))) + noise + noise.T) * np.outer(scale, scale)
    known = np.triu(rng.random((n, n)) < 0.7, 1)
    known = known | known.T | np.eye(n, dtype=bool)
    result = sdls.nearest_psd(np.where(known, G, np.nan), entry_weights=known)
    twin = Twin(G * known, [], np.empty(0), np.empty(0), entry_weights=1.0 * known)
    assert_promises(twin, result, optimum=twin.optimum_near(result.distance**2 / 2))


def test_infinite_weights_on_constant_variables():
    G = np.array([[1.0, 0.9, 0.2], [0.9, 1.0, -0.8], [0.2, -0.8, 1.0]])
    scale = np.array([1e3, 1.0, 1e-3])
    padded, weights = np.pad(G * np.outer(scale, scale), (0, 1)), np.append(scale**-2, np.inf)
    for solve in (sdls.nearest_psd, sdls.nearest_covariance):
        X = solve(padded, weights=weights).X.toarray()
        assert np.abs(X[3]).max() < 1e-15 and np.allclose(
            X[:3, :3] / np.outer(scale, scale), solve(G).X.toarray()
        )
    with pytest.raises(ValueError, match="only a variable of zero variance"):
        sdls.nearest_psd(G, weights=[1, 1, np.inf])
