"""`transform` and `select`, against dense arithmetic."""

import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import lowrank_sdls as sdls

from ..problems.general import FORMS, random_matrix

N = 30


def matrices():
    rng = np.random.default_rng(0)
    view = sdls.Variance(rng.normal(size=N), equal=0.5, relative=True)
    for form in FORMS:
        G = random_matrix(rng, N, form, "definite")[0]
        yield pytest.param(lambda G=G: sdls.solve(G, view, floor=0.01).X, id=f"X from {form}")
        if hasattr(G, "select"):
            yield pytest.param(lambda G=G: G, id=form)


@pytest.mark.parametrize("make", list(matrices()))
def test_scales_keep_the_exact_methods(make):
    X, scales = make(), np.geomspace(1e-3, 1e3, N) * np.resize([1, -1], N)
    scaled, units = X.transform(scales), np.outer(scales, scales)
    assert_allclose(scaled.toarray() / units, X.toarray(), atol=1e-10)
    assert_allclose(scaled.diagonal(), scales**2 * X.diagonal())
    assert scaled.logdet() == pytest.approx(X.logdet() + 2 * np.log(np.abs(scales)).sum())
    assert_allclose(scales * scaled.solve(scales), X.solve(np.ones(N)), rtol=1e-6)


@pytest.mark.parametrize("form", [np.array, sp.csr_array, aslinearoperator, pylops.MatrixMult])
@pytest.mark.parametrize("rows", [4, 1600])
@pytest.mark.parametrize("asymmetry", ["average", "keep"])
def test_any_form_of_h(form, rows, asymmetry):
    rng = np.random.default_rng(0)
    X, H = sdls.nearest_psd(rng.normal(size=(N, N)), asymmetry=asymmetry).X, rng.random((rows, N))
    b = rng.normal(size=rows)
    assert_allclose(X.transform(form(H)) @ b, H @ (X.toarray() @ (H.T @ b)), rtol=1e-7)


def test_a_model_stays_one_and_labels_are_followed():
    loadings = pd.DataFrame([[1.0], [2.0], [3.0]], list("abc"), ["market"])
    model = sdls.FactorModel(loadings, [1.0, 2.0, 3.0])
    scaled = model.transform(pd.Series([3.0, 2.0, 1.0], list("cba")))
    assert isinstance(scaled, sdls.FactorModel) and list(scaled.factor_labels) == ["market"]
    assert_allclose(scaled.specific_variance, [1, 8, 27])
    books = pd.DataFrame([[1.0, -1.0], [0.0, 1.0]], ["spread", "long"], list("ca"))
    assert model.transform(books).to_frame().loc["spread"].tolist() == [8, 1]
    updated = sdls.update_model(model, sdls.Volatility("a", equal=2)).X
    assert updated.transform([1, 2, 3]).to_factor_model().factor_covariance.shape == (1, 1)


def test_an_exact_diagonal_and_a_singular_optimum_carry_over():
    X = sdls.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]]).X.transform([1, 2, 3])
    assert X.diagonal().tolist() == [1, 4, 9]
    with pytest.raises(np.linalg.LinAlgError):
        X.logdet()


def test_select_takes_a_mask():
    model = sdls.FactorModel(pd.DataFrame([[1.0], [2.0], [3.0]], list("abc")), 1.0)
    for mask in ([True, False, True], pd.Series([True, True, False], list("cab"))):
        assert list(model.select(mask).labels) == ["a", "c"]
    with pytest.raises(ValueError, match="expected 3"):
        model.select([True, False])


@pytest.mark.parametrize(
    ("H", "message"),
    [(np.ones((3, 2)), "a column for each"), (np.ones(2), "shape"), ([1, np.nan, 1], "NaN")],
)
def test_a_bad_h_is_refused(H, message):
    with pytest.raises(ValueError, match=message):
        sdls.FactorModel(np.ones(3), 1.0).transform(H)
