"""Views in a desk's terms: volatilities, betas, and assets named by their labels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lowrank_sdls as sdls

from ..engines.test_update import labelled

MODEL, BOOK = labelled(links=0)
MARKET = pd.Series(1 / 60, MODEL.labels, name="market")
CALLS = {
    "plain": sdls.solve,
    "subspace": lambda *given: sdls.solve(*given, method="subspace"),
    "inverse": lambda *given: sdls.solve(*given, weights="inverse"),
    "loadings": lambda *given: sdls.solve(*given, keep_loadings=True),
    "update": sdls.update_model,
}


def beta(X, book):
    return (book * (X @ MARKET)).sum() / (MARKET * (X @ MARKET)).sum()


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_volatility_is_the_root_of_a_variance(call):
    found = call(MODEL, sdls.Volatility(BOOK, lower=1.5, upper=2, relative=True))
    twin = call(MODEL, sdls.Variance(BOOK, lower=2.25, upper=4, relative=True))
    assert found.distance == pytest.approx(twin.distance)
    for column in ("before", "after", "lower", "upper"):
        assert_allclose(getattr(found.summary(), column) ** 2, getattr(twin.summary(), column))


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(
    ("bounds", "wanted"),
    [({"equal": 1.3}, 1.3), ({"lower": 1.3, "upper": 2}, 1.3), ({"lower": 0.2, "upper": 0.9}, 0.9)],
)
def test_a_beta_holds_while_its_benchmark_moves(call, bounds, wanted, tmp_path):
    shock = sdls.Volatility(MARKET, equal=1.2, relative=True)
    result = call(MODEL, [sdls.Beta(BOOK, MARKET, **bounds), shock])
    assert beta(result.X, BOOK) == pytest.approx(wanted, rel=1e-5)
    result.save(tmp_path / "a.npz")
    summary = sdls.load(tmp_path / "a.npz").summary()
    assert_allclose([summary.before[0], summary.after[0]], [beta(MODEL, BOOK), wanted], 1e-5)
    assert summary.binds.all() and len(result.multipliers) == 2


def test_a_relative_beta_and_one_that_is_slack():
    X = sdls.update_model(MODEL, sdls.Beta(["T3", "T4"], MARKET, equal=1.2, relative=True)).X
    assert beta(X, pd.Series({"T4": 1})) == pytest.approx(1.2 * beta(MODEL, pd.Series({"T4": 1})))
    assert sdls.solve(MODEL, sdls.Beta(BOOK, MARKET, upper=5)).distance == 0


def test_text_names_single_assets():
    targets = pd.Series({"T9": 0.5, "T2": 0.1})
    for names in (["T2", "T9"], targets.index):
        X = sdls.solve(MODEL, sdls.Volatility(names, equal=targets)).X
        assert_allclose(np.sqrt(X.diagonal()[targets.index]), targets, 1e-6)
    with pytest.raises(ValueError, match="'nobody'"):
        sdls.solve(MODEL, sdls.Volatility("nobody", equal=1))


def test_a_negative_volatility_is_refused():
    with pytest.raises(ValueError, match="volatility is never negative"):
        sdls.solve(MODEL, sdls.Volatility(BOOK, equal=-0.2))
