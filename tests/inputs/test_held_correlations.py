"""A correlation holds its sides' variances only if it binds, and where the others put them."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import lowrank_sdls as sdls

from ..problems.general import outer
from ..reference import Twin

N = 6
MODEL = sdls.FactorModel(np.linspace(0.6, 1.4, N), np.linspace(0.5, 1.0, N))
G, EYE = MODEL.toarray(), np.eye(N)
CRASH = sdls.Variance(np.ones(N), equal=3, relative=True)
CALLS = {
    "dense": lambda views: sdls.solve(G, views),
    "subspace": lambda views: sdls.solve(MODEL, views, method="subspace"),
    "pattern": lambda views: sdls.solve(sp.csr_array(G), views, keep_pattern=True),
    "inverse": lambda views: sdls.solve(G, views, weights="inverse"),
    "loadings": lambda views: sdls.solve(MODEL, views, keep_loadings=True),
    "conditioned": lambda views: sdls.solve(G, views, max_condition=1e3),
    "update": lambda views: sdls.update_model(MODEL, views),
}


def correlations(X):
    return X / np.sqrt(np.outer(X.diagonal(), X.diagonal()))


@pytest.mark.parametrize("sides", [(0, 1), (EYE[0] + EYE[1], EYE[4] + EYE[5])])
@pytest.mark.parametrize(
    ("name", "confidence"),
    [*((name, 1) for name in CALLS), ("dense", 0.3), ("inverse", 0.3), ("update", 0.3)],
)
def test_a_slack_one_changes_nothing(name, sides, confidence):
    slack = sdls.Correlation(*sides, lower=0.05, confidence=confidence)
    alone, beside = CALLS[name]([CRASH]), CALLS[name]([CRASH, slack])
    assert_allclose(beside.X.toarray(), alone.X.toarray(), atol=1e-6)
    table = beside.summary()
    assert table.lower[1] == pytest.approx(0.05) and not table.binds[1]
    assert table.multiplier[1] == 0 and "stayed" not in str(table)


@pytest.mark.parametrize("name", sorted(set(CALLS) - {"loadings", "update"}))
def test_a_binding_one_keeps_the_crash_in_its_sides(name):
    crashed = CALLS[name]([CRASH]).X.diagonal()
    result = CALLS[name]([CRASH, sdls.Correlation(0, 1, upper=0.1)])
    X = result.X.toarray()
    assert crashed[0] > 1.5 * G[0, 0] and "stayed" in str(result.summary())
    assert_allclose(X.diagonal()[:2], crashed[:2], rtol=1e-5)
    assert correlations(X)[0, 1] == pytest.approx(0.1, rel=1e-5)


def test_it_is_the_optimum_with_those_variances():
    ones, total = np.ones((N, 1)), np.array([3 * G.sum()])
    first = Twin(G, outer(ones, ones), total, total).by_cvxpy()[0]
    A = outer(np.c_[ones, EYE[:, [0, 1, 0]]], np.c_[ones, EYE[:, [0, 1, 1]]])
    values = np.r_[total, first[0, 0], first[1, 1], -0.5 * np.sqrt(first[0, 0] * first[1, 1])]
    result = sdls.solve(G, [CRASH, sdls.Correlation(0, 1, equal=-0.5)])
    assert_allclose(result.X.toarray(), Twin(G, A, values, values).by_cvxpy()[0], atol=1e-4)


def test_only_the_pairs_that_bind_are_held():
    mixed = sdls.Correlation([0, 2], [1, 3], upper=[0.1, 0.99])
    alone = sdls.solve(G, [CRASH, sdls.Correlation(0, 1, upper=0.1)])
    assert_allclose(sdls.solve(G, [CRASH, mixed]).X.toarray(), alone.X.toarray(), atol=1e-6)


def test_one_that_another_makes_slack_lets_go():
    start = np.array([[1, 0, 0.9], [0, 1, 0], [0.9, 0, 1]])
    pull, implied = sdls.Correlation(0, 1, equal=0.95), sdls.Correlation(1, 2, lower=0.05)
    alone = sdls.solve(start, pull).X.toarray()
    assert correlations(alone)[1, 2] > 0.1 and alone[2, 2] > 1.01
    assert_allclose(sdls.solve(start, [pull, implied]).X.toarray(), alone, atol=1e-5)


def test_one_that_another_breaks_is_taken_in():
    start = np.array([[1, 0, 0.9], [0, 1, 0], [0.9, 0, 1]])
    views = [sdls.Correlation(0, 1, equal=0.95), sdls.Correlation(1, 2, upper=0.05)]
    found = correlations(sdls.solve(start, views).X.toarray())
    assert_allclose([found[0, 1], found[1, 2]], [0.95, 0.05], rtol=1e-5)


def test_a_soft_variance_view_on_a_side_goes_as_far_as_it_would_alone():
    views = [sdls.Diagonal([0], equal=3, confidence=0.5), sdls.Correlation(0, 1, equal=0.5)]
    assert_allclose(sdls.solve(np.eye(2), views).X.toarray(), [[2, 0.5**0.5], [0.5**0.5, 1]])


def test_equalities_on_the_sides_keep_them_at_g():
    kept = sdls.Diagonal([0, 1], equal=1, relative=True)
    X = sdls.solve(G, [CRASH, kept, sdls.Correlation(0, 1, lower=0.05)]).X
    assert_allclose(X.diagonal()[:2], G.diagonal()[:2])


def test_a_run_that_ends_before_it_is_imposed_reports_the_miss():
    views = [sdls.Diagonal([0], equal=0.01), sdls.Correlation(2, 3, equal=-0.9)]
    steps = sdls.solve(G, views[0]).nit
    with pytest.warns(sdls.ConvergenceWarning):
        result = sdls.solve(G, views, maxiter=steps)
    assert result.certificate.violation > 1 and result.distance > 0


def test_a_side_that_the_others_leave_without_variance_is_named():
    with pytest.raises(ValueError, match="without variance"):
        sdls.solve(np.eye(2), [sdls.Diagonal([0], upper=0), sdls.Correlation(0, 1, lower=0.5)])
