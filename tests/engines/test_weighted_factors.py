"""`factors` and `rank` under entry weights, and with missing entries."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import lowrank_sdls as sdls

from ..problems.forms import form_case
from ..problems.general import verdict

each_form = pytest.mark.parametrize("keyword", ["factors", "rank"])


def three_factors(seed, n=60):
    """The loadings, and a covariance that has them."""
    rng = np.random.default_rng(seed)
    L = rng.normal(size=(n, 3)) * [2, 1, 1]
    return L, L @ L.T + np.diag(rng.uniform(1, 3, n))


def overlapping_blocks(n=60):
    first, second = np.arange(n) < 0.6 * n, np.arange(n) >= 0.45 * n
    return np.outer(first, first) | np.outer(second, second)


@pytest.mark.parametrize("seed", [seed for seed in range(2, 120, 4) if seed % 3])
def test_drawn_problems(seed):
    case = form_case(seed)
    assert "entry_weights" in case.options
    assert verdict(case, case.solve()) == ("solved" if case.feasible else "infeasible")


@each_form
@pytest.mark.parametrize("on_diagonal", [0, 1, 30])
def test_agrees_with_a_general_optimiser(keyword, on_diagonal):
    rng, (L, G) = np.random.default_rng(0), three_factors(0, 30)
    noise, H = rng.normal(0, 0.3, G.shape), np.triu(rng.lognormal(size=G.shape), 1)
    G, H = G + noise + noise.T, H + H.T + on_diagonal * np.eye(30)

    def objective(flat):
        Y = flat.reshape(L.shape)
        miss = Y @ Y.T - G
        if keyword == "factors":  # a specific variance makes up any shortfall
            np.fill_diagonal(miss, miss.diagonal().clip(0))
        return np.sum((H * miss) ** 2) / 2, 2 * (H**2 * miss @ Y).ravel()

    best = minimize(objective, L.ravel(), jac=True, method="BFGS").fun
    result = sdls.nearest_psd(G, entry_weights=H, **{keyword: 3})
    assert result.success and result.distance**2 / 2 == pytest.approx(best, rel=1e-5)
    assert result.certificate.dual_bound <= best


@pytest.mark.parametrize("seed", range(6))
def test_the_factors_fill_in_what_two_blocks_leave_out(seed):
    G, known = three_factors(seed)[1], overlapping_blocks()
    result = sdls.nearest_covariance(np.where(known, G, np.nan), entry_weights=known, factors=3)
    assert result.success
    assert_allclose(result.X.toarray(), G, atol=1e-3)


@each_form
def test_an_entry_without_weight_has_no_say(keyword):
    G, known = three_factors(0, 200)[1], overlapping_blocks(200)
    first, second = (
        sdls.nearest_psd(np.where(known, G, filler), entry_weights=known, **{keyword: 2})
        for filler in (0.0, 50.0)
    )
    assert first.distance == pytest.approx(second.distance, rel=1e-5)


@each_form
def test_variances_are_met_if_nothing_else_has_a_weight(keyword):
    G = three_factors(0, 8)[1]
    X = sdls.nearest_psd(G, entry_weights=np.eye(8), **{keyword: 2}).X
    assert_allclose(X.diagonal(), G.diagonal(), rtol=1e-6)


def test_sparse_weights_take_the_memory_of_their_nonzeros():
    n, rng = 5000, np.random.default_rng(0)
    L, links = rng.normal(size=(n, 2)), sp.random_array((n, n), density=15 / n, rng=rng)
    H = sp.csr_array((links + links.T + sp.eye_array(n)).sign())
    result = sdls.nearest_psd(sdls.FactorModel(L, 1.0), entry_weights=H, factors=2, max_memory=1e8)
    assert result.success
    assert_allclose(result.X.block(range(9)), L[:9] @ L[:9].T + np.eye(9), atol=1e-3)


@each_form
@pytest.mark.parametrize("on_diagonal", [1, 50])
def test_a_lone_view_goes_about_its_confidence(keyword, on_diagonal):
    rng, (L, G) = np.random.default_rng(0), three_factors(0)
    H = np.triu(rng.uniform(100, 300, G.shape) * (rng.random(G.shape) < 0.6), 1)
    H = H + H.T + 200 * (on_diagonal if keyword == "factors" else 1) * np.eye(60)
    view = sdls.Variance(rng.normal(1, 1, 60), equal=1.003, relative=True, confidence=0.4)
    G = G if keyword == "factors" else L @ L.T
    summary = sdls.solve(G, view, entry_weights=H, **{keyword: 3}).summary()
    assert summary.reached == pytest.approx(0.4, 0.2)


def test_kept_loadings_take_no_entry_weights():
    model = sdls.FactorModel(three_factors(0)[0], 1.0)
    with pytest.raises(ValueError, match=r"does not take entry_weights.*factors=k takes"):
        sdls.nearest_psd(model, keep_loadings=True, entry_weights=np.ones((60, 60)))
