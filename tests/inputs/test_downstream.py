"""What a pipeline does with X, against the dense twin."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose

import lowrank_sdls as sdls

from ..problems.general import FORMS, random_matrix


def adjusted(form, n, floor, spectrum="definite"):
    rng = np.random.default_rng(0)
    (given, G), U = random_matrix(rng, n, form, spectrum), rng.normal(size=(n, 3))
    targets = np.sum(U * ((G + floor * np.eye(n)) @ U), axis=0) * [0.1, 0.5, 2] + floor * np.sum(
        U**2, axis=0
    )
    return sdls.solve(given, sdls.Variance(U, equal=targets), floor=floor).X


@pytest.mark.parametrize("spectrum", ["definite", "singular"])
@pytest.mark.parametrize("n", [20, 420])
@pytest.mark.parametrize("form", FORMS)
def test_exact_operations(form, n, spectrum):
    X = adjusted(form, n, 0.01, spectrum)
    twin, rng = X.toarray(), np.random.default_rng(1)
    B, (rows, cols) = rng.normal(size=(n, 3)), rng.integers(n, size=(2, 7))
    assert_allclose(twin @ X.solve(B), B, atol=1e-8)
    assert_allclose(twin @ X.solve(B[:, 0]), B[:, 0], atol=1e-8)
    assert X.logdet() == pytest.approx(np.linalg.slogdet(twin)[1], abs=1e-7)
    R = X.root()
    assert_allclose(R @ (R.T @ B), twin @ B, atol=1e-9)
    assert_allclose(np.diag(R.scale) + R.left @ R.right.T, R @ np.eye(n), atol=1e-12)
    assert_allclose(X.entries(rows, cols), twin[rows, cols], atol=1e-12)
    assert_allclose(X.block(rows, cols[:3]), twin[np.ix_(rows, cols[:3])], atol=1e-12)
    assert_allclose(X.diagonal(), np.diag(twin))
    assert X.trace() == pytest.approx(np.trace(twin))
    assert_allclose(B.T @ X, B.T @ twin, atol=1e-10)


@pytest.mark.parametrize("spectrum", ["definite", "singular"])
@pytest.mark.parametrize("n", [20, 420])
@pytest.mark.parametrize("form", ["dense", "sparse", "factor", "samples"])
def test_singular_x_has_a_root_and_points_to_floor(form, n, spectrum):
    rng = np.random.default_rng(0)
    (given, G), u = random_matrix(rng, n, form, spectrum), rng.normal(size=n)
    X = sdls.solve(given, sdls.Variance(u, equal=0.01 * u @ G @ u)).X
    for attempt in (X.logdet, lambda: X.solve(u)):
        with pytest.raises(LinAlgError, match="floor"):
            attempt()
    R = X.root() @ np.eye(n)
    assert_allclose(R @ R.T, X.toarray(), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("floor", [0, 0.05])
def test_iterative_operations(floor):
    X = adjusted("sparse", 1600, floor)
    X._decomposition = None  # as if it filled in
    twin, B = X.toarray(), np.random.default_rng(1).normal(size=(1600, 2))
    R = X.root(rtol=1e-6)
    assert np.linalg.norm(R @ (R.T @ B) - twin @ B, 2) <= 1e-6 * np.linalg.norm(
        twin, 2
    ) * np.linalg.norm(B, 2)
    if floor:
        assert_allclose(twin @ X.solve(B), B, atol=1e-8)
    with pytest.raises(
        ValueError if floor else LinAlgError, match="factorisation" if floor else "floor"
    ):
        X.logdet()


def test_an_indefinite_model_has_no_root():
    with pytest.raises(LinAlgError, match="not positive semidefinite"):
        sdls.FactorModel(np.ones((5, 1)), 1.0, [[-1.0]]).root()


def test_samples_have_the_covariance():
    X = adjusted("factor", 6, 0.0)
    draws = X.sample(200_000, rng=0)
    assert draws.shape == (200_000, 6) and np.array_equal(draws[:5], X.sample(5, rng=0))
    assert_allclose(np.cov(draws, rowvar=False), X.toarray(), atol=0.02 * X.diagonal().max())


def test_aspylops():
    import pylops

    X = adjusted("factor", 30, 0.0)
    operator = X.aspylops()
    assert isinstance(operator, pylops.LinearOperator) and pylops.utils.dottest(operator)
    assert_allclose(operator @ np.eye(30), X.toarray(), atol=1e-12)
    assert sdls.nearest_psd(operator).distance == 0


@pytest.mark.parametrize("n", [30, 600])
@pytest.mark.parametrize("weighted", [False, True])
def test_back_out_as_a_factor_model(n, weighted):
    rng = np.random.default_rng(0)
    G, U = sdls.FactorModel(rng.normal(size=(n, 3)), rng.uniform(1, 2, n)), rng.normal(size=(n, 2))
    U = U[:, [0, 1, 0]] * [1, 1, 2]
    constraint = sdls.Variance(U, equal=np.sum(U * (G @ U), axis=0) * [0.05, 2, 0.05])
    X = sdls.solve(G, constraint, weights=rng.uniform(1, 2, n) if weighted else None).X
    model = X.to_factor_model()
    assert np.array_equal(model.specific_variance, G.specific_variance)
    assert model.loadings.shape[1] == 3 + np.linalg.matrix_rank(X.toarray() - G.toarray(), tol=1e-9)
    assert np.linalg.eigvalsh(model.factor_covariance)[0] < 0
    assert_allclose(model.toarray(), X.toarray(), atol=1e-11)
    assert sdls.solve(model, constraint).distance < 1e-6


def test_conversions_that_do_not_apply_say_why():
    X = sdls.solve(
        sp.csr_array(np.eye(5) + np.eye(5)[::-1] / 2), sdls.Variance(np.ones(5), equal=1)
    ).X
    with pytest.raises(ValueError, match="only if G is a FactorModel"):
        X.to_factor_model()
    with pytest.raises(ValueError, match="keep_pattern"):
        X.tosparse()
