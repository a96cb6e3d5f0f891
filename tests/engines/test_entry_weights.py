"""Missing entries, and the completion of greatest determinant."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

import lowrank_sdls as sdls
from lowrank_sdls._engines.entry_weights import completion

from ..reference import Twin

CHAIN = np.array([[1, 0.9, np.nan], [0.9, 1, 0.8], [np.nan, 0.8, 1]])


def with_gaps(seed, n, share=0.3):
    rng = np.random.default_rng(seed)
    G = np.corrcoef(rng.normal(size=(n, 2 * n)) + rng.normal(size=2 * n))
    gaps = np.triu(rng.random((n, n)) < share, 1)
    gaps[0, -1] = True
    return np.where(gaps | gaps.T, np.nan, (G + G.T) / 2)


def filled(G, function=sdls.nearest_correlation, **options):
    return function(G, entry_weights=~np.isnan(G), **options).X.toarray()


def test_a_chain_is_filled_by_the_product():
    assert filled(CHAIN)[0, 2] == pytest.approx(0.72, abs=1e-9)
    frame = pd.DataFrame(CHAIN, list("abc"), list("abc"))[list("cab")]
    assert (
        filled(frame)[0, 2] == pytest.approx(0.72, abs=1e-9) and frame.isna().to_numpy().sum() == 2
    )
    unknown = np.where(np.eye(3), np.nan, CHAIN)
    assert filled(unknown)[0, 2] == pytest.approx(0.72, abs=1e-9)
    X = sdls.nearest_psd(sp.csr_array(CHAIN), entry_weights=~np.isnan(CHAIN)).X
    assert X.toarray()[0, 2] == pytest.approx(0.72, abs=1e-9)


@pytest.mark.parametrize("direct", [0, 1500])
@pytest.mark.parametrize("seed", range(4))
def test_the_inverse_is_zero_on_the_gaps(seed, direct, monkeypatch):
    monkeypatch.setattr(completion, "_DIRECT", direct)
    G, deviations = (
        with_gaps(seed, 25, 0.2 * (seed + 1)),
        10.0 ** (np.linspace(0, 1, 25) * seed - 3 * seed),
    )
    units, gaps = np.outer(deviations, deviations), np.isnan(G)
    X = sdls.nearest_covariance(G * units, entry_weights=~gaps / units).X.toarray() / units
    assert_allclose(X[~gaps], G[~gaps], atol=1e-9)
    assert np.abs(np.linalg.inv(X)[gaps]).max() < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_constraints_and_a_floor_agree_with_cvxpy(seed):
    G, book = with_gaps(seed, 7), np.ones(7)
    plain, known = filled(G), ~np.isnan(G)
    total, entry = 0.99 * plain.sum(), plain[0, -1] + 0.03
    views = [sdls.Variance(book, upper=total), sdls.Entries(0, 6, lower=entry)]
    X = cp.Variable((7, 7), symmetric=True)
    rules = [X[known] == G[known], cp.sum(X) <= total, X[0, 6] >= entry]
    cp.Problem(cp.Maximize(cp.log_det(X - 0.01 * np.eye(7))), rules).solve(solver=cp.CLARABEL)
    assert_allclose(filled(G, constraints=views, floor=0.01), X.value, atol=2e-4)


def test_with_no_definite_completion_it_is_a_limit():
    """One block is invalid. Given the shared variable, the other block is independent of it."""
    invalid = np.array([[1, 0.9, -0.7], [0.9, 1, 0.6], [-0.7, 0.6, 1]])
    G = np.full((5, 5), np.nan)
    G[:3, :3], G[2:, 2:] = invalid, [[1, 0.5, 0.3], [0.5, 1, 0.4], [0.3, 0.4, 1]]
    X = filled(G)
    assert_allclose(X[:3, :3], sdls.nearest_correlation(invalid).X.toarray(), atol=1e-4)
    assert_allclose(X[:2, 3:], np.outer(X[:2, 2], X[2, 3:]), atol=1e-4)
    pegged = np.where(CHAIN == 0.9, 1.0, CHAIN)
    assert filled(pegged)[0, 2] == pytest.approx(0.8, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_invalid_entries_are_repaired_as_if_the_gaps_had_numbers(seed):
    G = with_gaps(seed, 10) + 0.4 * scipy.linalg.toeplitz([0, *np.cos(np.arange(9.0) * (seed + 2))])
    known = ~np.isnan(G)
    result, twin = (sdls.nearest_correlation(M, entry_weights=known) for M in (G, np.nan_to_num(G)))
    assert result.distance == pytest.approx(twin.distance, rel=2e-6, abs=1e-10)
    assert np.linalg.eigvalsh(result.X.toarray())[0] > -1e-12


@pytest.mark.parametrize(
    ("G", "options", "cause"),
    [
        (CHAIN, {"entry_weights": None}, r"NaN at \[0, 2\].*entry_weights=~np.isnan\(G\)"),
        (CHAIN, {"entry_weights": np.ones((3, 3))}, "must have zero weight"),
        (np.nan_to_num(CHAIN, nan=np.inf), {}, "infinity"),
        (
            CHAIN,
            {"constraints": sdls.Variance(np.ones(3), equal=2, relative=True)},
            "missing entry",
        ),
        (sp.csr_array(CHAIN), {"keep_pattern": True}, "fills in no missing entries"),
        (
            np.where(np.eye(3), np.nan, CHAIN),
            {"entry_weights": np.zeros((3, 3))},
            "missing variance",
        ),
    ],
)
def test_nan_that_cannot_be_filled(G, options, cause):
    with pytest.raises(ValueError, match=cause):
        sdls.nearest_psd(G, **{"entry_weights": ~np.isnan(CHAIN)} | options)


@pytest.mark.parametrize("seed", range(3))
def test_known_entries_that_only_a_singular_matrix_fits(seed):
    """Two overlapping blocks, each from fewer samples than it has variables."""
    G = np.corrcoef(np.random.default_rng(seed).normal(size=(10, 5)))
    G = (G + G.T) / 2
    G[:4, 6:] = G[6:, :4] = np.nan
    X, known = filled(G), ~np.isnan(G)
    assert_allclose(X[known], G[known], atol=1e-9)
    assert_allclose(X[:4, 6:], G[:4, 4:6] @ np.linalg.solve(G[4:6, 4:6], G[4:6, 6:]), atol=1e-4)


def test_weights_on_variables_multiply_those_on_entries():
    rng = np.random.default_rng(0)
    G, H, w = rng.normal(size=(6, 6)), rng.uniform(0.5, 2, (6, 6)), 10 ** rng.uniform(-1, 1, 6)
    twin = Twin(G + G.T, [], np.empty(0), np.empty(0), weights=w, entry_weights=H + H.T)
    result = sdls.nearest_psd(twin.G, weights=w, entry_weights=twin.entry_weights)
    assert result.distance**2 / 2 == pytest.approx(twin.by_cvxpy()[1], rel=1e-6)
