"""Degenerate, contradictory and badly scaled problems."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import lowrank_sdls as sdls

from ..problems.general import black_box, outer, with_spectrum
from ..reference import Twin, assert_promises

both_routes = pytest.mark.parametrize("method", ["auto", "subspace"])


def definite(n, seed=0):
    return with_spectrum(np.random.default_rng(seed), n, "definite")


def variances(M, U):
    return np.sum(U * (M @ U), axis=0)


def infeasible(function, *arguments, **options):
    with pytest.warns(sdls.ConvergenceWarning):
        result = function(*arguments, **options)
    assert result.status.name == "INFEASIBLE" and not result.success
    return result


@pytest.mark.parametrize("method", ["auto", "subspace", "quasi-newton", "projected-gradient"])
@pytest.mark.parametrize("n", [10, 2000])
def test_contradictions_are_named(method, n):
    u, v, other = np.random.default_rng(0).normal(size=(3, n)) / np.sqrt(n)
    G, bystander = sp.diags_array(np.linspace(1, 2, n)), sdls.Variance(other, upper=0.5)
    contradictions = [
        [sdls.Variance(u, equal=1), sdls.Variance(2 * u, equal=5)],
        [sdls.Variance(u, lower=2), sdls.Variance(u, upper=1)],
        [sdls.Variance(np.column_stack([u, v]), equal=1), sdls.Variance(u + v, lower=4.01)],
        [sdls.Variance(np.column_stack([u, v]), upper=1), sdls.Covariance(u, v, equal=-1.01)],
        [sdls.Covariance(u, v, equal=1), sdls.Covariance(3 * v, u, equal=1)],
        [sdls.Variance(u, equal=0), sdls.Covariance(u, v, lower=0.1)],
    ]
    for pair in contradictions:
        result = infeasible(sdls.solve, G, [bystander, *pair], method=method)
        named = [f"constraints[{k}]" in result.message for k in range(3)]
        assert named == [False, True, True]
        assert result.nit <= 60


@both_routes
def test_contradiction_that_only_the_cone_reveals(method):
    G = np.eye(8)
    cycle = sdls.Entries([0, 1, 2, 3], [1, 2, 3, 0], equal=[0.9, 0.9, 0.9, -0.9])
    result = infeasible(sdls.nearest_correlation, G, constraints=[cycle], method=method)
    assert "X[3, 0]" in result.message and "X[7, 7]" not in result.message
    infeasible(
        sdls.solve, G, [sdls.Trace(upper=1), sdls.Variance(np.ones(8), lower=9)], method=method
    )


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ({(0, 1): 1.2}, ["X[0, 1]", "correlation of 1.2"]),
        ({(0, 1): 0.9, (1, 2): 0.9, (0, 2): -0.9}, ["X[0, 2]", "not PSD"]),
    ],
)
def test_impossible_fixed_entries(entries, words):
    G, fixed = np.eye(5), np.zeros((5, 5), bool)
    for (i, j), value in entries.items():
        G[i, j], G[j, i], fixed[i, j] = value, value, True
    result = infeasible(sdls.nearest_correlation, G, fixed=fixed)
    assert all(word in result.message for word in words)


def test_an_entry_given_twice():
    G = definite(5)
    clash = infeasible(sdls.solve, G, sdls.Entries([0, 1], [1, 0], equal=[0.1, 0.2]))
    assert "X[0, 1]" in clash.message and "X[1, 0]" in clash.message
    result = sdls.solve(G, [sdls.Entries(0, 1, lower=-5), sdls.Entries(1, 0, upper=-0.6)])
    assert result.X.toarray()[0, 1] == pytest.approx(-0.6)
    assert result.multipliers[0] == 0 and result.multipliers[1] > 0


@both_routes
@pytest.mark.parametrize("disagreement", [0, 1e-13, 1e-11, 1e-9, 1e-7])
def test_dependent_constraints(method, disagreement):
    rng = np.random.default_rng(0)
    U = rng.normal(size=(4, 25))  # more constraints than X has entries
    U = np.hstack([U, U[:, :3]])
    targets = variances(definite(4, seed=1), U) * (1 + disagreement * rng.uniform(-1, 1, 28))
    result = sdls.solve(definite(4), sdls.Variance(U, equal=targets), method=method)
    assert_allclose(variances(result.X, U), targets, rtol=1e-6)
    assert_allclose(result.X.toarray(), definite(4, seed=1), atol=1e-5)


def parallelogram(seed):
    """A model, and four books whose variances obey the parallelogram law."""
    rng = np.random.default_rng(seed)
    G = sdls.FactorModel(rng.normal(size=(30, 3)), rng.uniform(0.5, 2, 30))
    u, v = rng.normal(size=(2, 30))
    return G, np.column_stack([u, v, u + v, u - v])


@pytest.mark.parametrize("seed", range(4))
def test_dependent_targets_that_already_hold_to_rounding(seed):
    G, U = parallelogram(seed)
    result = sdls.solve(G, sdls.Variance(U, equal=variances(G, U) * [1 + 1e-12, 1, 1, 1]))
    assert result.success and result.distance < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("keep_loadings", [False, True])
@pytest.mark.parametrize("change, error", [(0.2, 1e-8), (1e-3, 1e-12), (1e-6, 1e-13), (1e-6, 0)])
def test_dependent_targets_that_were_rounded(keep_loadings, change, error):
    for G, U in map(parallelogram, range(3)):
        targets = (1 + change) * variances(G, U) * [1, 1, 1, 1 + error]
        independent, result = (
            sdls.solve(G, sdls.Variance(U[:, :m], equal=targets[:m]), keep_loadings=keep_loadings)
            for m in (3, 4)
        )
        assert_allclose(variances(result.X, U), targets, rtol=1e-6)
        assert result.success and result.distance == pytest.approx(independent.distance, rel=1e-5)


@pytest.mark.parametrize("keep_loadings", [False, True])
def test_a_rounded_trace_gives_way_to_a_fixed_diagonal(keep_loadings):
    G, _ = parallelogram(0)
    diagonal = G.diagonal() * np.linspace(0.8, 1.2, 30)
    constraints = [sdls.Diagonal(equal=diagonal), sdls.Trace(equal=diagonal.sum() * (1 + 1e-7))]
    result = sdls.solve(G, constraints, keep_loadings=keep_loadings)
    assert result.success
    assert_allclose(result.X.diagonal(), diagonal, rtol=1e-12)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, black_box])
@pytest.mark.parametrize("n", [6, 500])
def test_perfect_hedge_is_exact(form, n):
    G, u = definite(n), np.random.default_rng(1).normal(size=n)
    result = sdls.solve(form(G), sdls.Variance(u, equal=0))
    P = np.eye(n) - np.outer(u, u) / (u @ u)
    assert_allclose(result.X.toarray(), P @ G @ P, atol=1e-13)
    assert result.distance == pytest.approx(np.linalg.norm(G - P @ G @ P))
    assert result.multipliers[0] == np.inf


@pytest.mark.parametrize("n", [5, 450])
@pytest.mark.parametrize("sign", [1, -1])
def test_fixed_correlation_of_one(n, sign):
    G = np.corrcoef(np.random.default_rng(0).normal(size=(n, 2 * n)))
    fixed = np.zeros((n, n), bool)
    G[0, 1], G[1, 0], fixed[0, 1] = sign, sign, True
    result = sdls.nearest_correlation(G, fixed=fixed)
    X = result.X.toarray()
    assert_allclose(X[0], sign * X[1], atol=1e-12)
    # The two variables become one, which takes the mean of their correlations and twice the weight.
    merged, weights = G[1:, 1:].copy(), np.append(2.0, np.ones(n - 2))
    merged[0, 1:] = merged[1:, 0] = (sign * G[0, 2:] + G[1, 2:]) / 2
    assert_allclose(
        X[1:, 1:], sdls.nearest_correlation(merged, weights=weights).X.toarray(), atol=1e-5
    )


def test_singular_fixed_block_and_zero_variance():
    rng = np.random.default_rng(0)
    G = np.corrcoef(rng.normal(size=(8, 30)))
    G[:4, :4] = np.corrcoef(rng.normal(size=(4, 3)))
    G[7, 7] = 0
    fixed = np.add.outer(np.arange(8) > 3, np.arange(8) > 3) == 0
    X = sdls.nearest_covariance(G, fixed=fixed).X.toarray()
    assert_allclose(X[:4, :4], G[:4, :4], atol=1e-9)
    assert not X[7].any() and np.linalg.eigvalsh(X)[0] > -1e-14


@both_routes
@pytest.mark.parametrize("how", ["squeezed", "short vector", "small asset"])
def test_a_tiny_variance_is_met_as_well_as_a_large_one(method, how):
    G, U = definite(60), np.random.default_rng(0).normal(size=(60, 3))
    ratios = np.array([1e-8 if how == "squeezed" else 0.3, 0.3, 2.0])
    if how == "short vector":
        U[:, 0] *= 1e-4
    if how == "small asset":
        U[:, 0] = np.arange(60) == 0
        G[0] *= 1e-4
        G[:, 0] *= 1e-4
    targets = ratios * variances(G, U)
    result = sdls.solve(G, sdls.Variance(U, equal=targets), method=method)
    assert_allclose(variances(result.X, U), targets, rtol=1e-6)
    assert_promises(Twin(G, outer(U, U), targets, targets), result)


@pytest.mark.parametrize("depth", [1.0, 1e-2, 1e-4])
def test_negative_eigenvalues_that_no_constraint_touches(depth):
    n = 3000
    values = np.append(np.full(7, -depth), np.linspace(0, 3, n - 7))
    U = np.random.default_rng(0).normal(size=(n, 3)) * (np.arange(n) >= 7)[:, None]
    G = black_box(sp.diags_array(values))
    result = sdls.solve(G, sdls.Variance(U, equal=0.7 * variances(G, U)))
    assert np.linalg.eigvalsh(result.X.block(range(7)))[0] > -1e-6 * values.mean()
    assert result.certificate.psd == "probed"


def test_a_false_word_that_shows_is_not_believed():
    G = np.diag([-1.0, -1.0, 1.0, 2.0])
    U = np.eye(4)[:, :2]
    result = sdls.solve(black_box(G), sdls.Variance(U, upper=5), method="subspace", assume_psd=True)
    assert_allclose(result.X.toarray(), G.clip(0), atol=1e-9)


@both_routes
def test_smallest_and_emptiest_problems(method):
    assert sdls.nearest_psd([[-2]], method=method).X.toarray() == pytest.approx(0)
    assert sdls.solve(
        [[1]], sdls.Variance([2], equal=12), method=method
    ).X.toarray() == pytest.approx(3)
    assert sdls.FactorModel([[1, 2]], sp.csr_array([[3]])).toarray() == 8
    assert sdls.nearest_psd(np.zeros((3, 3)), method=method).distance == 0
    u = np.array([3.0, 4.0, 0.0])
    for zero in (np.zeros((3, 3)), sp.csr_array((3, 3)), black_box(np.zeros((3, 3)))):
        X = sdls.solve(zero, sdls.Variance(u, equal=625), method=method).X
        assert_allclose(X.toarray(), np.outer(u, u), atol=1e-6)
        assert_allclose(sdls.nearest_correlation(zero, method=method).X.toarray(), np.eye(3))
    empty = [
        sdls.Variance(np.empty((3, 0)), equal=[]),
        sdls.Entries([], [], equal=[]),
        sdls.Variance(0 * u, upper=1),
    ]
    assert [y.size for y in sdls.solve(-np.eye(3), empty, method=method).multipliers] == [0, 0, 1]


@both_routes
@pytest.mark.parametrize("samples", [10, 100])
def test_valid_input_comes_back_unchanged(method, samples):
    G = np.cov(np.random.default_rng(0).normal(size=(30, samples)))
    slack = sdls.Variance(np.ones(30), lower=-np.inf, upper=1e3)
    for result in (sdls.solve(G, slack, method=method), sdls.nearest_covariance(G, method=method)):
        assert_allclose(result.X.toarray(), G, rtol=1e-13 * (samples < 30))  # Cholesky's margin
        assert result.distance == 0 and not result.multipliers[0].any()


@both_routes
@pytest.mark.parametrize("floor", [1e-2, 1e-8, 1e-14])
def test_cholesky_succeeds_above_any_floor(method, floor):
    G = with_spectrum(np.random.default_rng(0), 60, "repeated")
    for function in (sdls.nearest_psd, sdls.nearest_correlation):
        X = function(G, floor=floor, method=method).X.toarray()
        np.linalg.cholesky(X)
        assert np.linalg.eigvalsh(X)[0] >= floor * (1 - 1e-6)


def test_floor_equal_to_the_diagonal():
    G = np.corrcoef(np.random.default_rng(0).normal(size=(5, 9)))
    assert_allclose(sdls.nearest_correlation(G, floor=1.0).X.toarray(), np.eye(5), atol=1e-15)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_asymmetry(form):
    G = np.random.default_rng(0).normal(size=(8, 8))
    averaged = sdls.nearest_correlation((G + G.T) / 2).X.toarray()
    assert_allclose(sdls.nearest_correlation(form(G), asymmetry="average").X.toarray(), averaged)
    X = sdls.nearest_correlation(form(G), asymmetry="keep").X
    assert_allclose(X.toarray(), averaged + (G - G.T) / 2)
    assert_allclose(X.T @ np.eye(8), X.toarray().T, atol=1e-14)
    pinned = sdls.solve(form(G), sdls.Entries(0, 1, equal=0.25), asymmetry="keep").X
    assert pinned.toarray()[0, 1] == pytest.approx(0.25) == pinned.entries(0, 1)[0]


def test_asymmetric_operator():
    G = np.random.default_rng(0).normal(size=(8, 8))
    X = sdls.nearest_psd(sp.linalg.aslinearoperator(G), asymmetry="keep").X
    assert_allclose(X.toarray(), sdls.nearest_psd(G, asymmetry="keep").X.toarray(), atol=1e-12)


def test_a_kept_skew_part_shows_in_fixed_entries_and_needs_a_symmetric_pattern():
    G = np.array([[1, 0.7, 0], [0.3, 1, 0.2], [0, -0.2, 1]])
    result = sdls.nearest_correlation(G, fixed=G == 0.7, asymmetry="keep")
    assert result.summary().after[-1] == pytest.approx(0.7)
    X = sdls.nearest_psd(sp.csr_array(G), asymmetry="keep", keep_pattern=True).X
    assert_allclose(X.toarray(), G)
    with pytest.raises(ValueError, match=r"symmetric pattern.*G\[1, 0\] is zero"):
        sdls.nearest_psd(sp.csr_array(np.triu(G)), asymmetry="keep", keep_pattern=True)
