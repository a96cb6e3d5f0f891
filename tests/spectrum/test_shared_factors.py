"""What one factorisation of a wide band spares the later rounds, and X's own methods."""

import pickle
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import lowrank_sdls as sdls
from lowrank_sdls._spectrum import ldl

N = 2500


@pytest.fixture(scope="module")
def tapered():
    """About 250 neighbours for each of some points in a square, in mixed units."""
    rng = np.random.default_rng(0)
    tree = KDTree(rng.random((N, 2)))
    near = tree.sparse_distance_matrix(tree, 0.2, output_type="ndarray")
    r, (i, j), units = near["v"] / 0.2, (near["i"], near["j"]), rng.uniform(0.5, 2, N)
    entries = ((1 - r) ** 4 * (1 + 4 * r) + 0.2 * (i == j)) * units[i] * units[j]
    return sp.csr_array((entries, (i, j)))


@pytest.mark.parametrize("wrong", [0, 3])
def test_x_keeps_the_order_in_which_g_was_factorised(tapered, wrong):
    G = tapered - sp.diags_array(3 * tapered.diagonal() * (np.arange(N) < wrong))
    X = sdls.solve(G, sdls.Variance(np.ones(N), equal=0.8, relative=True), floor=0.01).X
    array, b = X.toarray(), np.random.default_rng(1).normal(size=(N, 2))
    with mock.patch.object(ldl, "splu", side_effect=AssertionError):  # which takes another order
        assert_allclose(X.solve(b), np.linalg.solve(array, b), atol=1e-9)
    assert X.logdet() == pytest.approx(np.linalg.slogdet(array)[1], abs=1e-7)
    R = X.root()
    assert_allclose(R @ (R.T @ b), array @ b, atol=1e-9)
    assert_allclose(R.scale[:, None] * b + R.left @ (R.right.T @ b), R @ b, atol=1e-9)


def test_the_rounds_share_one_factorisation_and_the_result_drops_it(tapered):
    books = np.random.default_rng(2).normal(size=(N, 2))
    view = sdls.Correlation(*books.T, equal=0.5, hold_variances=False)
    with mock.patch.object(ldl.ShiftedSolver, "of", wraps=ldl.ShiftedSolver.of) as factorised:
        result = sdls.solve(tapered, view)
    assert result.success and result.summary().after == pytest.approx(0.5, abs=1e-5)
    assert factorised.call_count == 1
    assert b"Skyline" not in pickle.dumps(result)
