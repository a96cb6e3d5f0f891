"""Variables of very different sizes: each promise holds at each variable's own scale."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import lowrank_sdls as sdls
from lowrank_sdls._support.eigen import graded_eigh
from lowrank_sdls._transforms.audit import draft

from ..problems.general import black_box, symmetric


def invalid(n, seed=0):
    G = 0.35 * symmetric(np.random.default_rng(seed), n) + 0.25
    np.fill_diagonal(G, 1.0)
    return G


def least_as_correlation(X):
    deviations = np.sqrt(np.diag(X))
    return np.linalg.eigvalsh(X / np.outer(deviations, deviations))[0]


def pair(n, i=0, j=1):
    return sp.coo_array(([True], ([i], [j])), shape=(n, n))


def model(n, deviations, seed=0):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(0.4, 0.4, (n, 3)) * np.c_[deviations]
    return sdls.FactorModel(loadings, rng.uniform(0.2, 0.6, n) * deviations**2)


@pytest.mark.parametrize("orders", [8, 24])
def test_graded_eigensolver(orders):
    s = np.random.default_rng(0).permutation(np.logspace(0, orders / 2, 80))
    values, vectors = graded_eigh(invalid(80) * np.outer(s, s), s**2)
    assert_allclose(vectors * values @ vectors.T / np.outer(s, s), invalid(80), atol=1e-10)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, black_box])
@pytest.mark.parametrize("n", [6, 420])
def test_small_variables_are_repaired_beside_large_valid_ones(form, n):
    small = invalid(4, seed=3) + 0.6 * np.fliplr(np.eye(4))
    large = np.eye(n - 4) + 0.4 * (np.eye(n - 4, k=1) + np.eye(n - 4, k=-1))
    G, right = scipy.linalg.block_diag(1e9 * large, 1e-9 * small), sdls.nearest_correlation(small)
    result = sdls.nearest_covariance(form(G))
    assert result.distance == pytest.approx(1e-9 * right.distance, rel=1e-5)
    assert right.distance > 0.01
    assert_allclose(1e9 * result.X.toarray()[-4:, -4:], right.X.toarray(), atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_answer_is_valid_as_a_correlation_matrix(seed):
    s = np.random.default_rng(seed).permutation(np.logspace(-4, 4, 30))
    G = invalid(30, seed) * np.outer(s, s)
    assert least_as_correlation(sdls.nearest_psd(G).X.toarray()) > -1e-12
    np.linalg.cholesky(sdls.nearest_psd(G, floor=1e-4 * s**2).X.toarray())


@pytest.mark.parametrize("units", [(1, 5e3), (0.7, 2e5), (3e6, 1)])
def test_a_pegged_pair_in_two_units(units):
    """The pair shares one correlation with the third variable, which has a closed form."""
    s = np.array([*units, 2.0])
    G = np.array([[1, -1, 0.6], [-1, 1, -0.1], [0.6, -0.1, 1]]) * np.outer(s, s)
    shared = np.average([0.6, 0.1], weights=s[:2] ** 2)
    result = sdls.nearest_covariance(G, fixed=pair(3))
    right = np.sqrt(2) * s[2] * np.linalg.norm(s[:2] * (shared - np.array([0.6, 0.1])))
    assert result.distance == pytest.approx(right, rel=1e-6)
    assert result.certificate.dual_bound <= result.certificate.objective
    valid = result.X.toarray()
    assert_array_equal(sdls.nearest_covariance(valid, fixed=pair(3)).X.toarray(), valid)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lowrank_sdls.ConvergenceWarning")
@pytest.mark.parametrize("weight", [1e6, 1e9, 1e13])
def test_promises_are_in_the_callers_units(weight):
    G, weights = model(420, np.ones(420)), np.where(np.arange(420) % 3, 1.0, weight)
    u = np.random.default_rng(1).normal(size=420) * (weights == 1)
    result = sdls.solve(G, sdls.Variance(u, equal=0.05 * u @ (G @ u)), weights=weights, floor=1e-3)
    X = result.X.toarray()
    if not result.success:
        assert weight > 1e9 and "weights=1/variances" in result.message
        return
    assert np.linalg.eigvalsh(X)[0] >= 1e-3 * (1 - 1e-6)
    measured = np.linalg.norm(np.sqrt(np.outer(weights, weights)) * (X - G.toarray()))
    assert result.distance == pytest.approx(measured, rel=1e-6)


@pytest.mark.parametrize("level", [1e-3, 1e-9])
def test_a_floor_and_weights_that_match_the_variances(level):
    C, v = invalid(60), np.logspace(-5, 5, 60)
    result = sdls.nearest_psd(C * np.sqrt(np.outer(v, v)), floor=level * v, weights=1 / v)
    assert result.distance == pytest.approx(sdls.nearest_psd(C, floor=level).distance, rel=1e-9)


def test_what_double_precision_cannot_hold_is_a_failure_with_a_cure():
    s = np.logspace(-7, 7, 40)
    G, u = model(40, s), np.random.default_rng(0).normal(size=(40, 3)) / s[:, None]
    constraint = sdls.Variance(u, equal=[0.1, 0.5, 2] * np.sum(u * (G @ u), axis=0))
    with pytest.warns(sdls.ConvergenceWarning, match=r"spread of \de\+2\d.*weights=1/variances"):
        sdls.solve(G, constraint, method="subspace")
    assert sdls.solve(G, constraint, method="subspace", weights=1 / G.diagonal()).success


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda X: X - 1e-4 * np.eye(len(X)), "not PSD"),
        (lambda X: X + 1e-3, "does not agree with the dual bound"),
    ],
)
def test_the_audit_catches_a_route_that_errs(spoil, words, monkeypatch):
    array = draft.StandardForm.array
    monkeypatch.setattr(draft.StandardForm, "array", lambda *given: spoil(array(*given)))
    with pytest.warns(sdls.ConvergenceWarning, match=words):
        result = sdls.nearest_psd(invalid(10))
    assert (result.status.name, result.certificate.psd) == ("UNVERIFIED", "unverified")


@pytest.mark.parametrize("n", [12, 450])
def test_factors_keep_the_small_variables(n):
    s = np.logspace(-2, 2, n)
    G, u = model(n, s), np.random.default_rng(2).normal(size=n) / s
    target = 2e-3 * u @ (G @ u)
    X = sdls.solve(G, sdls.Variance(u, equal=target), floor=1e-7 * s**2).X
    assert u @ (X.to_factor_model() @ u) == pytest.approx(target, rel=1e-6)
    assert u @ (X.base @ u) + X.factor_weights @ (u @ X.factors) ** 2 == pytest.approx(target, 1e-5)
    assert_allclose(X.factors.T @ X.factors, np.eye(X.factors.shape[1]), atol=1e-12)


@pytest.mark.parametrize("count", [2, 3, 40])
@pytest.mark.parametrize("tiny", [0, 1e-9, 1e-15])
def test_algebra_with_tiny_specific_variances(count, tiny):
    given = model(300, np.ones(300))
    G = sdls.FactorModel(given.loadings, np.where(np.arange(300) < count, tiny, 0.3))
    array, R = G.toarray(), G.root() @ np.eye(300)
    assert_allclose(R @ R.T, array, atol=1e-11)
    if count <= 3:  # the three factors then cover for them, and G is well conditioned
        assert_allclose(array @ G.solve(np.ones(300)), 1, atol=1e-9)
        assert G.logdet() == pytest.approx(np.linalg.slogdet(array)[1], abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("n", [300, 1700])
def test_root_of_an_answer_at_a_loose_tolerance(n):
    G = sp.diags_array([1.0, 2 - 3e-3, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    X = sdls.nearest_psd(black_box(G), rtol=1e-2, method="subspace").X
    R, B = X.root(), np.linalg.eigh(G.toarray())[1][:, [0, 1, -1]]
    assert np.linalg.norm(R @ (R.T @ B) - X @ B, 2) < 4e-3


def test_entries_of_sparse_data_are_centred_first():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(50, 5)) + np.array([3e8, 3e8, 0, 0, 1e6])
    data[:, 2:4] *= rng.random((50, 2)) < 0.5
    block = sdls.SampleCovariance(sp.csr_array(data)).block(range(5))
    assert_allclose(block, np.cov(data, rowvar=False), atol=1e-6)


def test_a_constraint_is_not_definite_for_the_size_of_its_entries():
    result = sdls.solve(np.diag([1.0, 1e-20]), sdls.Linear(np.diag([-1.0, 1e20]), equal=0.5))
    assert result.X.diagonal() @ [-1, 1e20] == pytest.approx(0.5)
    result = sdls.solve(np.diag([1.0, 1e20]), sdls.Linear(np.diag([-1.0, 1e-20]), equal=0.5))
    assert result.X.diagonal() @ [-1, 1e-20] == pytest.approx(0.5)
