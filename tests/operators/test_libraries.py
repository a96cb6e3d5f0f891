"""SciPy's, PyLops' and Dask's objects, as they really behave."""

import time
import tracemalloc
import warnings
from unittest import mock

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import lowrank_sdls as sdls
from lowrank_sdls._inputs.matrices import sparse_roots
from lowrank_sdls._operators import Factored, Sparse
from lowrank_sdls._spectrum import ldl

N = 10


def rolled(x):
    """Right for a flat vector. For an n×1 column it rolls the wrong axis, and raises nothing."""
    return np.roll(x, 1, axis=-1) + np.roll(x, -1, axis=-1)


class Rolling(LinearOperator):
    def __init__(self):
        super().__init__(float, (N, N))

    def _matvec(self, x):
        return rolled(x)


@pytest.mark.parametrize(
    "wrap", [lambda G: G, pylops.aslinearoperator, lambda G: 2 * G - G, lambda G: G**1]
)
@pytest.mark.parametrize("G", [LinearOperator((N, N), rolled, rolled, dtype=float), Rolling()])
def test_a_matvec_is_given_flat_vectors(G, wrap):
    right = np.linalg.norm(np.linalg.eigvalsh(rolled(np.eye(N))).clip(max=0))
    assert sdls.nearest_psd(wrap(G)).distance == pytest.approx(right)


def test_a_pylops_operator_that_cannot_take_a_block():
    fit = pylops.Regression(np.arange(N) / N, 1)
    result = sdls.solve(np.eye(N), sdls.Variance(fit, lower=0))
    assert_allclose(result.summary().before, [N, np.sum((np.arange(N) / N) ** 2)])
    assert sdls.nearest_psd(fit @ fit.H - pylops.Identity(N)).distance == pytest.approx(
        np.linalg.norm(np.linalg.eigvalsh(fit.todense() @ fit.todense().T - np.eye(N)).clip(max=0))
    )


@pytest.mark.parametrize("forceflat", [None, True])
def test_aspylops_shapes_its_products_as_g_does(forceflat):
    G, field = pylops.Identity((2, 5), forceflat=forceflat), np.ones((2, 5))
    X = sdls.nearest_psd(G).X.aspylops()
    assert (X @ field).shape == (X.H @ field).shape == (G @ field).shape


def test_indices_out_of_order_are_sorted_in_a_copy():
    given = sp.csr_array(([2.0, 1.0, 1.0, 1.0, 2.0], [1, 0, 0, 0, 1], [0, 2, 5]), shape=(2, 2))
    indices, matrix = given.indices.copy(), Sparse(given).matrix
    assert matrix.indices.tolist() == [0, 1, 0, 1] and matrix.data.tolist() == [1, 2, 2, 2]
    assert np.array_equal(given.indices, indices)


def test_a_long_column_is_not_taken_for_a_short_one_by_overflow():
    term = Factored.weighted(sp.csc_array(np.ones((50_000, 1))))
    with mock.patch.object(sp, "csr_array", side_effect=lambda core: core):
        assert sparse_roots._as_sparse_if_local(term) is term


def test_superlu_never_sees_a_zero_on_the_diagonal():
    n, seen, factorise = 1600, [], ldl.splu
    own = np.r_[0, 0, np.ones(n - 2)]
    links = sp.diags_array([0.2, own, 0.2], offsets=[-1, 0, 1], shape=(n, n))
    G = sdls.FactorModel(sp.csr_array(np.eye(n, 2)), links)

    def spy(matrix, *arguments, **options):
        seen.append(matrix.diagonal().all())
        return factorise(matrix, *arguments, **options)

    with mock.patch.object(ldl, "splu", spy):
        assert G.logdet() == pytest.approx(np.linalg.slogdet(G.toarray())[1])
    assert seen and all(seen)


def test_a_sparse_solve_does_not_swap_the_warning_filters():
    n = 1600
    G = sdls.FactorModel(
        np.ones(n), sp.diags_array([0.3, 1, 0.3], offsets=[-1, 0, 1], shape=(n, n))
    )
    with mock.patch.object(warnings.catch_warnings, "__enter__", side_effect=AssertionError):
        assert_allclose(G @ G.solve(np.ones(n)), 1)


def test_a_wide_sparse_factor_keeps_max_memory():
    X, scales = sdls.nearest_psd(sp.eye_array(3000), max_memory=5e7).X, 2 * sp.eye_array(3000)
    for product in (lambda: scales @ X, lambda: X @ scales, lambda: X.solve(scales)):
        with pytest.raises(sdls.ProblemTooLargeError, match="aslinearoperator"):
            product()
    assert_allclose((aslinearoperator(scales) @ X) @ np.ones(3000), 2)


@pytest.mark.parametrize("kind", [sdls.Linear, sdls.Variance])
def test_no_product_of_a_constraint_starts_after_the_time_limit(kind):
    calls = []

    def slow(x):
        calls.append(time.sleep(0.06))
        return x

    with pytest.warns(sdls.ConvergenceWarning, match="reading the constraints"):
        view = kind(LinearOperator((N, N), slow, slow, dtype=float), equal=1)
        sdls.solve(np.eye(N), view, time_limit=0.05)
    assert len(calls) <= 1


def test_dask_lets_go_of_each_chunk_between_the_two_halves_of_a_product():
    import dask
    import dask.array as da

    loadings = sp.random_array((6000, 400), density=0.01, format="csr", rng=0)
    with dask.config.set(scheduler="synchronous"):
        G = sdls.FactorModel(da.from_array(loadings, chunks=(200, 400), asarray=False), 1.0)
        tracemalloc.start()
        product = G @ np.ones(6000)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert_allclose(product, 1 + loadings @ loadings.sum(axis=0))
    assert peak < 8 * 6000 * 400 / 3
