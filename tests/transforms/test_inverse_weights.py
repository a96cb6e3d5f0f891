"""The norm that measures a change relative to G."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

import lowrank_sdls as sdls

from ..inputs.test_views import model
from ..problems.general import black_box


@pytest.mark.parametrize(
    "given", [lambda G: G, lambda G: G.toarray(), lambda G: black_box(G.toarray())]
)
def test_a_shock_spreads_through_the_betas(given):
    G, book = model(1200), np.full(1200, 1 / 1200)
    result = sdls.solve(given(G), sdls.Variance(book, equal=3, relative=True), weights="inverse")
    covariances = G @ book
    expected = G.toarray() + 2 * np.outer(covariances, covariances) / (book @ covariances)
    assert_allclose(result.X.toarray(), expected, atol=1e-8)
    assert result.distance == pytest.approx(2) and result.X.factors.shape[1] == 1
    assert sdls.diagnose(given(G), weights="inverse").route == result.route == "inverse-weights"


def test_inverse_weights_take_one_product_and_keep_a_singular_g_singular():
    rng = np.random.default_rng(0)
    G, books = sdls.SampleCovariance(rng.normal(size=(8, 30))), rng.normal(size=(30, 3))
    books = np.column_stack([books, books[:, 0] - books[:, 1]])
    result = sdls.solve(
        G, sdls.Variance(books, equal=[2, 0.5, 1, 1], relative=True), weights="inverse"
    )
    assert result.nmatvec == 4 and np.linalg.matrix_rank(result.X.toarray(), 1e-10) == 7
    null = np.linalg.eigh(G.toarray())[1][:, 0]
    with pytest.raises(ValueError, match="no variance in G keeps none"):
        sdls.solve(G, sdls.Variance(null, equal=1), weights="inverse")


@pytest.mark.parametrize(
    ("G", "options", "cause"),
    [
        (np.diag([1, -1.0]), {}, "needs a positive semidefinite G"),
        (np.diag([-1, 1.0]), {}, "needs a positive semidefinite G"),
        (np.diag([1, 2.0]), {"floor": 0.1}, "fraction of G"),
        (np.eye(2), {"rank": 1}, "does not go with rank=1"),
        (np.eye(2), {"max_condition": 5}, "does not go with max_condition"),
        (np.eye(2), {"weights": "inv"}, "a vector, a matrix or 'inverse'"),
        (sp.eye_array(2000), {"constraints": sdls.Trace(equal=1)}, "involve 2,000"),
    ],
)
def test_what_inverse_weights_do_not_take(G, options, cause):
    with pytest.raises(ValueError, match=cause):
        sdls.nearest_psd(
            G, **{"weights": "inverse", "constraints": sdls.Diagonal(0, equal=2)} | options
        )


@pytest.mark.parametrize("apart", 10.0 ** -np.arange(2, 9))
def test_inverse_weights_on_books_that_are_nearly_the_same(apart):
    G, (u, v) = model(40), np.random.default_rng(0).normal(size=(2, 40))
    views = sdls.Variance(
        np.column_stack([u, u + apart * v]), equal=[1, 1 + 3 * apart], relative=True
    )
    with warnings.catch_warnings(action="ignore"):
        result = sdls.solve(G, views, weights="inverse")
    values = scipy.linalg.eigvalsh(result.X.toarray(), G.toarray())
    assert result.success or apart < 1e-3
    if result.success:
        assert values[0] > -1e-6
        assert result.distance == pytest.approx(np.linalg.norm(values - 1), rel=1e-6, abs=1e-9)
