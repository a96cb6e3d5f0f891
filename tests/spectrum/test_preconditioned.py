"""Preconditioned systems against their dense twins."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

from lowrank_sdls._operators import Dense, Diag, Factored, Sparse, add
from lowrank_sdls._operators.preconditioned import GaussSeidel, Jacobi, preconditioned
from lowrank_sdls._spectrum.check import Budget, check_psd
from lowrank_sdls._spectrum.krylov import conjugate_gradients
from lowrank_sdls._support.threads import own_threads

from ..problems.sparse import treated_as_large

N = 203


def definite(seed):
    """Sparse in uneven units, plus a diagonal, a dense factor and a sparse one."""
    rng = np.random.default_rng(seed)
    Z = sp.random_array((N, N), density=0.03, rng=rng, data_sampler=rng.standard_normal)
    Z = Z @ sp.diags_array(rng.lognormal(size=N))
    factors = rng.standard_normal((N, 3)), sp.random_array((N, 4), density=0.1, rng=rng).tocsc()
    terms = (Factored.weighted(F, 0.1) for F in factors)
    return add(Sparse(sp.csr_array(Z.T @ Z)), Diag(0.1 + rng.random(N)), *terms)


@pytest.fixture(autouse=True)
def on_strips():
    with treated_as_large("strips"), threadpool_limits(2), own_threads():
        yield


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [1, 16, 35])
def test_sweeps_solve_with_a_shift_for_each_column(width, dtype):
    A, rng = definite(width), np.random.default_rng(0)
    form = GaussSeidel.of(A.single() if dtype is np.float32 else A, dtype)
    rhs, shifts, eps = rng.standard_normal((N, width)), rng.random(width), np.finfo(dtype).eps
    solved = conjugate_gradients(form, form.inward(rhs), shifts, np.full(width, 100 * eps), 500)
    x = form.outward(solved.columns).astype(float)
    assert solved.converged.all()
    assert_allclose(A.matmat(x) + shifts * x, rhs, atol=1e4 * eps)


@pytest.mark.parametrize("kind", [GaussSeidel, Jacobi])
@pytest.mark.parametrize("seed", range(3))
def test_the_change_of_variables_is_a_congruence_of_known_size(seed, kind):
    A = definite(seed)
    form = preconditioned(A if kind is GaussSeidel else Dense(A.matmat(np.eye(N))), 0.5, float)
    inverse = form.inward(np.eye(N))
    assert isinstance(form, kind)
    assert_allclose(form.outward(np.eye(N)), inverse.T, atol=1e-12)
    assert 1 - 1e-12 <= form.stretch / np.linalg.norm(np.linalg.inv(inverse), 2) < 10


def test_sweeps_that_would_magnify_errors_are_not_used():
    A = Sparse(sp.diags_array([3.0, 1.0, 3.0], offsets=[-1, 0, 1], shape=(N, N)).tocsr())
    assert isinstance(preconditioned(A, 0.0, float), Jacobi)
    directions = check_psd(A, 1e-6, np.random.default_rng(0), Budget(memory=0)).directions
    assert directions.size and np.all(np.sum(directions * A.matmat(directions), axis=0) < 0)


@pytest.mark.parametrize("least", [-3e-6, -0.3e-6])
@pytest.mark.parametrize("seed", range(3))
def test_a_probe_through_the_sweeps_resolves_tau(seed, least):
    A = definite(seed)
    A = add(A, Diag(np.full(N, least - np.linalg.eigvalsh(A.matmat(np.eye(N)))[0])))
    assert isinstance(preconditioned(A, 1e-6, float), GaussSeidel)
    verdict = check_psd(A, 1e-6, np.random.default_rng(seed), Budget(memory=0))
    assert verdict.is_psd == (least > -1e-6) == (not verdict.is_negative)
    assert all(d @ A.matmat(d[:, None]) < -1e-6 for d in verdict.directions.T)
