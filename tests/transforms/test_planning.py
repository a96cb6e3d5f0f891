"""The work follows what binds, and planning costs little."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import lowrank_sdls as sdls
from lowrank_sdls._inputs import constraint_set
from lowrank_sdls._support import fill


def capped(market=1.2, n=450, count=150):
    """Raising the market pushes some books over caps that they met in G."""
    rng = np.random.default_rng(0)
    G = sdls.FactorModel(rng.normal(0.5, 0.3, (n, 3)), rng.uniform(0.5, 1, n))
    books = sp.random_array((n, count), density=0.05, rng=rng, format="csc")
    caps = np.where(np.arange(count) < 5, 1 - 1e-3, rng.uniform(1.05, 3, count))
    return G, [
        sdls.Variance(books, upper=caps, relative=True),
        sdls.Variance(np.ones(n), equal=market, relative=True),
    ]


@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "inverse"}, {"keep_loadings": True}, {"method": "newton"}, {"floor": 0.3}],
)
def test_a_working_set_gives_the_same_answer(options, monkeypatch):
    G, views = capped(1.12 if "keep_loadings" in options else 1.2)  # the loadings allow less
    result = sdls.solve(G, views, **options)
    monkeypatch.setattr(constraint_set, "_FEW_VECTORS", 10**6)
    whole = sdls.solve(G, views, **options)
    summary = result.summary()
    assert result.distance == pytest.approx(whole.distance, rel=1e-6)
    assert np.all(summary.after <= summary.upper * (1 + 1e-6)) and summary.binds[5:-1].any()
    assert_allclose(summary.upper, whole.summary().upper)
    assert_allclose(
        summary.multiplier, whole.summary().multiplier, atol=1e-2 * np.abs(summary.multiplier).max()
    )


@pytest.mark.filterwarnings("ignore::lowrank_sdls.ConvergenceWarning")
def test_a_working_set_that_runs_out_of_steps_names_the_broken_bound():
    steps = sdls.solve(*capped()).nit
    result = sdls.solve(*capped(), maxiter=steps // 2)
    assert not result.success and "Variance #" in result.message


def test_slack_books_cost_no_memory_for_their_square():
    rng, n = np.random.default_rng(1), 3000
    G = sdls.FactorModel(rng.normal(size=(n, 3)), 1.0)
    books = sp.random_array((n, 4000), density=0.005, rng=rng, format="csc")
    caps = np.where(np.arange(4000) < 10, 0.8, 2.0)
    assert sdls.solve(G, sdls.Variance(books, upper=caps, relative=True), max_memory=50e6).success


@pytest.mark.filterwarnings("ignore::lowrank_sdls.ConvergenceWarning")
def test_a_contradiction_with_a_bound_that_was_slack():
    G, (caps, _) = capped()
    first = caps.vectors[:, [7]]
    result = sdls.solve(G, [caps, sdls.Variance(2 * first, lower=4, relative=True)])
    assert result.status is sdls.Status.INFEASIBLE and "Variance #7" in result.message


def test_an_easy_sparse_problem_is_never_ordered(monkeypatch):
    rng, n = np.random.default_rng(2), 30_000
    links = sp.coo_array((rng.uniform(-0.1, 0.1, 2 * n), rng.integers(n, size=(2, 2 * n))), (n, n))
    counted, sizes = fill._counted, []
    monkeypatch.setattr(
        fill, "_counted", lambda pattern: sizes.append(pattern.shape[0]) or counted(pattern)
    )
    G = links + links.T + sp.eye_array(n)
    assert sdls.solve(G, sdls.Variance(rng.normal(size=n), equal=0.5, relative=True)).success
    assert max(sizes, default=0) < 1000


def test_empty_rows_of_a_dense_matrix_are_set_aside():
    rng = np.random.default_rng(3)
    live, G = np.sort(rng.choice(900, 200, replace=False)), np.zeros((900, 900))
    half = rng.normal(size=(200, 200))
    G[np.ix_(live, live)] = half + half.T
    result = sdls.nearest_psd(G)
    values, vectors = np.linalg.eigh(G)
    assert result.route == "components"
    assert_allclose(result.X.toarray(), vectors * values.clip(0) @ vectors.T, atol=1e-10)


def test_a_large_fixed_block_takes_the_dense_route():
    fixed = np.ones((410, 410), bool)
    fixed[:400, 400:] = fixed[400:, :400] = False
    assert (
        sdls.diagnose(
            np.eye(410) + 0.1, sdls.Entries(*np.nonzero(np.triu(fixed)), equal=1, relative=True)
        ).route
        == "dense"
    )


def test_overlapping_blocks_are_completed_without_a_step():
    C = np.corrcoef(np.random.default_rng(4).normal(size=(30, 90)))
    (a, b, c), G = (slice(0, 12), slice(12, 16), slice(16, 30)), C.copy()
    G[a, c] = G[c, a] = np.nan
    result = sdls.nearest_correlation(G, entry_weights=~np.isnan(G))
    assert result.nit == 0
    assert_allclose(
        result.X.toarray()[a, c], C[a, b] @ np.linalg.solve(C[b, b], C[b, c]), atol=1e-12
    )


@pytest.mark.parametrize("floor", [0, 0.01])
def test_diagnose_names_the_variables_of_every_null_vector(floor):
    G = np.eye(40) + 0.2
    for i, j in ((3, 8), (20, 31)):
        G[j], G[:, j] = G[i], G[:, i]
        G[j, j] = G[i, j] = G[j, i] = G[i, i]
    assert sorted(sdls.diagnose(G, floor=floor).variables) == [3, 8, 20, 31]
    assert sdls.diagnose(G + np.eye(40)).variables == ()
