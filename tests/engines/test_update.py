"""`update_model`: a factor model, changed in its own variables."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import lowrank_sdls as sdls
from lowrank_sdls._engines.update.blocks import Blocks

from ..problems.general import verdict
from ..problems.updates import TRAITS, update_case
from ..reference_updates import Family, arrays_of, joint, linked_groups

quietly = pytest.mark.filterwarnings("ignore::lowrank_sdls.ConvergenceWarning")
FACTORS = ["Market", "Size", "Value"]


def labelled(n=60, links=0.9):
    """The first two assets are share classes of one issuer."""
    rng, names = np.random.default_rng(0), [f"T{i}" for i in range(n)]
    loadings = pd.DataFrame(rng.normal([1, 0, 0], 0.4, (n, 3)), names, FACTORS)
    specific = sp.lil_array(sp.diags_array(np.r_[0.04, 0.04, rng.uniform(0.02, 0.1, n - 2)]))
    specific[0, 1] = specific[1, 0] = 0.04 * links
    covariance = pd.DataFrame(np.diag([0.03, 0.004, 0.002]) + 1e-3, FACTORS, FACTORS)
    return sdls.FactorModel(loadings, specific, covariance), pd.Series(
        1 / 12, names[:12], name="core"
    )


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("trait", TRAITS)
def test_stationary_by_finite_differences(trait, seed):
    case = update_case(seed, trait)
    assert verdict(case, case.solve()) == ("solved" if case.feasible else "infeasible")


@pytest.mark.parametrize("seed", [38, 84, 155, 183, 247, 264, 290, 316, 380])
def test_views_that_curve_sharply_or_outnumber_the_unknowns(seed):
    case = update_case(seed)
    assert verdict(case, case.solve()) == "solved"


@pytest.mark.parametrize("prior", [sdls.Prior(), sdls.Prior(0, 1, 0, 0.3), sdls.Prior(assets=0.2)])
def test_against_a_general_solver(prior):
    model, _ = labelled(14)
    (L, F, S), books = arrays_of(model), np.c_[np.ones(14), np.eye(14)[5]]
    A = np.einsum("ik,jk->kij", *[np.pad(books, [(0, 3), (0, 0)])] * 2)
    rescaled = {None: [5], 0: [], 0.2: range(14)}[prior.assets]
    family = Family(L, F, S, prior, linked_groups(S), np.array(rescaled, int))
    x = family.by_slsqp(A, [0.6, 3] * np.tensordot(A, joint(L, F, S)))
    result = sdls.update_model(
        model, sdls.Variance(books, equal=[0.6, 3], relative=True), prior=prior
    )
    assert result.distance == pytest.approx(np.sqrt(2 * family.cost(x)), rel=1e-5)
    assert_allclose(result.X.toarray(), joint(*family.model(x))[:14, :14], rtol=1e-3)


def volatilities(X, model):
    """Of each asset and of the market, as multiples of those in the model."""
    market = np.ones(model.shape[0])
    of_market = market @ (X @ market) / (market @ (model @ market))
    return np.sqrt(np.asarray(X.diagonal() / model.diagonal())), np.sqrt(of_market)


@pytest.mark.parametrize("ratio", [2, 0.05])
def test_a_shock_to_one_name_stays_its_own(ratio):
    model, _ = labelled(500)
    X = sdls.update_model(model, sdls.Volatility("T7", equal=ratio, relative=True)).X
    assets, market = volatilities(X, model)
    assert assets[7] == pytest.approx(ratio) and market == pytest.approx(1, abs=0.1)
    assert_allclose(np.delete(assets, 7), 1, atol=0.1)


def test_a_view_on_a_book_leaves_the_loadings_alone():
    model, _ = labelled(500)
    book = pd.Series(1.0, model.labels[:11])
    views = [
        sdls.Volatility(book, equal=2, relative=True),
        sdls.Variance("T30", upper=50, relative=True),
    ]
    X = sdls.update_model(model, views).X
    assert_array_equal(X.to_factor_model().loadings, model.loadings)
    assert 1.7 < volatilities(X, model)[1] < 2.2


def test_a_merger_links_two_assets_and_leaves_the_market():
    model, _ = labelled(500)
    X = sdls.update_model(model, sdls.Correlation("T7", "T9", equal=0.95)).X
    pair, (assets, market) = X.block(["T7", "T9"]).to_numpy(), volatilities(X, model)
    assert pair[0, 1] / np.sqrt(pair[0, 0] * pair[1, 1]) == pytest.approx(0.95)
    assert X.to_factor_model().specific_variance.nnz == 504
    assert_allclose(np.append(assets, market), 1, atol=0.1)


@pytest.mark.parametrize("ratio", [0.7, 2])
def test_many_names_move_the_market_as_far_as_themselves(ratio):
    model, _ = labelled(1000)
    X = sdls.update_model(model, sdls.Diagonal(range(300), equal=ratio, relative=True)).X
    assert volatilities(X, model)[1] ** 2 == pytest.approx(ratio, rel=0.1)


def test_a_spread_of_zero_fixes_its_part():
    model, _ = labelled()
    view = sdls.Variance("T7", equal=2, relative=True)
    for free, spreads in enumerate([(0, 0, 1, 0), (0, 1, 0, 0), (0, 0, 0, 1)]):
        new = sdls.update_model(model, view, prior=sdls.Prior(*spreads)).X.to_factor_model()
        moved = list(map(np.array_equal, arrays_of(new), arrays_of(model)))
        assert moved == [free != 0, free != 1, free == 1]


def test_a_cash_line_no_factors_and_a_rounded_factor_covariance():
    rng = np.random.default_rng(2)
    L, root = rng.normal(size=(30, 4)) * (np.arange(30) > 0)[:, None], rng.normal(size=(4, 2))
    specific, view = np.r_[0, np.ones(29)], sdls.Diagonal(equal=1.5, relative=True)
    F = (root @ root.T).round(5)
    assert np.linalg.eigvalsh(F)[0] < 0
    for model in (sdls.FactorModel(L, specific, F), sdls.FactorModel(L[:, :0], specific)):
        result = sdls.update_model(model, view)
        assert result.success and np.linalg.eigvalsh(result.X.toarray())[0] > -1e-12
        assert_allclose(result.X.diagonal(), 1.5 * model.diagonal(), rtol=1e-4)
        assert sdls.update_model(result.X, view).success


def test_the_summary_says_when_min_share_binds():
    model, _ = labelled()
    view = sdls.Variance(np.ones(60), equal=0.505, relative=True)
    assert "min_share" not in repr(sdls.update_model(model, view).summary())
    summary = sdls.update_model(model, view, min_share=0.5).summary()
    assert "min_share=0.5 binds, on the factor covariance" in repr(summary)


def test_a_shock_to_thirty_real_stocks_reaches_the_market_and_one_to_one_does_not(reference):
    data = np.load(reference.data / "us_equity_factor_model.npz")
    tickers = data["tickers"]
    model = sdls.FactorModel(pd.DataFrame(data["loadings"], tickers), data["specific_variance"])
    large = (
        "AAPL MSFT XOM CVX JPM GS JNJ PG KO WMT IBM INTC CSCO BA CAT MMM MCD NKE DIS HD PFE MRK "
        "UNH V AXP TRV VZ UTX GE DD"
    )
    book = pd.Series(1.0, tickers[np.isin(tickers, large.split())])
    X = sdls.update_model(model, sdls.Volatility(book, equal=2, relative=True)).X
    assert 1.7 < volatilities(X, model)[1] < 2
    X = sdls.update_model(model, sdls.Volatility("AAPL", equal=2, relative=True)).X
    assert 1 < volatilities(X, model)[1] < 1.1


def test_labels_links_and_loadings_survive_saving(tmp_path):
    model, book = labelled()
    views = [
        sdls.Variance(
            sdls.Factor(["Size", "Value"]),
            equal=pd.Series({"Value": 1.5, "Size": 2}),
            relative=True,
        ),
        sdls.Correlation(sdls.Factor("Size"), book, equal=0.2),
        sdls.Correlation("T0", "T5", upper=0.2),
    ]
    sdls.update_model(model, views).save(tmp_path / "a.npz")
    result = sdls.load(tmp_path / "a.npz")
    new = result.X.to_factor_model()
    assert result.success and result.route == "model-update" and result.certificate.psd == "proved"
    assert list(new.factor_labels) == FACTORS and new.labels.equals(model.labels)
    assert_array_equal(*(np.delete(own.loadings, [0, 5], 0) for own in (new, model)))
    assert_allclose(new.factor_covariance.diagonal()[1:], [0.01, 0.0045])
    assert_allclose(result.summary().after[2:], [0.2, 0.2])
    S = new.specific_variance
    assert S.nnz == 66 and S[0, 1] > 0.85 * np.sqrt(S[0, 0] * S[1, 1])
    assert list(result.multipliers[0].index) == ["Size", "Value"]
    again = sdls.update_model(model, views, warm_start=result)
    assert again.distance == pytest.approx(result.distance)
    first = sdls.update_model(model, views[0])
    assert sdls.update_model(model, views[0], warm_start=first).nit == 0 < first.nit


def test_the_hundredth_update_is_like_the_first():
    (first, book), rng = labelled(), np.random.default_rng(1)
    X, steps = first, []
    for ratio in rng.lognormal(0, 0.1, 100):
        result = sdls.update_model(X, sdls.Variance(book, equal=ratio, relative=True))
        X, steps = result.X, [*steps, result.nit]
    model = X.to_factor_model()
    assert np.shares_memory(model.loadings, first.loadings) and max(steps) <= 4
    assert model.specific_variance.nnz == 62 and list(model.factor_labels) == FACTORS


def test_without_views_nothing_moves():
    model, book = labelled()
    for views in ((), sdls.Variance(book, upper=1.0, relative=True)):
        result = sdls.update_model(model, views)
        assert result.success and result.distance < 1e-14
        assert_allclose(result.X.toarray(), model.toarray(), rtol=1e-14)


@pytest.mark.parametrize("share", [0.0, 0.01])
def test_a_view_on_the_floor(share):
    model, book = labelled()
    views = [
        sdls.Variance(sdls.Factor("Size"), equal=share, relative=True),
        sdls.Variance(book, equal=2, relative=True),
    ]
    result = sdls.update_model(model, views, min_share=share)
    assert_allclose(result.summary().after / result.summary().before, [share, 2], atol=2e-6)


def test_many_views_take_conjugate_gradients_and_keep_the_diagonal_exact():
    model, _ = labelled(900)
    views = [
        sdls.Variance(sdls.Factor("Market"), equal=1.15, relative=True),
        sdls.Diagonal(equal=1, relative=True),
    ]
    result = sdls.update_model(model, views)
    new = result.X.to_factor_model()
    assert_array_equal(result.X.diagonal(), model.diagonal())
    assert_allclose(new.diagonal(), model.diagonal(), rtol=1e-9)
    assert new.factor_covariance[0, 0] == pytest.approx(1.15 * 0.031) and result.nit < 25


def test_sparse_books_stay_sparse_and_need_no_gram_matrix():
    model, _ = labelled(5000)
    books = sp.random_array((5000, 3000), density=0.002, rng=0, format="csc")
    caps = np.where(np.arange(3000) % 10, 1.2, 0.8)
    frame = pd.DataFrame.sparse.from_spmatrix(books[:, :50], model.labels).astype(
        pd.SparseDtype(float, 0.0)
    )
    assert sp.issparse(model._space.columns(frame, "books")[0])
    result = sdls.update_model(
        model, sdls.Variance(books, upper=caps, relative=True), max_memory=50e6
    )
    summary = result.summary()
    assert np.all(summary.after <= caps * summary.before * (1 + 1e-6)) and summary.binds.sum() < 300


@quietly
def test_contradictions_name_the_views():
    model, book = labelled()
    size, both = sdls.Factor("Size"), sdls.Factor(["Size", "Value"])
    views = [
        sdls.Variance(book, equal=1.5, relative=True),
        sdls.Variance(both, upper=0.005),
        sdls.Covariance(size, sdls.Factor("Value"), lower=0.006),
    ]
    result = sdls.update_model(model, views)
    assert result.status is sdls.Status.INFEASIBLE and "core" not in result.message
    assert all(word in result.message for word in ("'Size'", "'Value'", "Covariance", "min_share"))
    result = sdls.update_model(model, sdls.Diagonal("T7", equal=0.01), keep_specific=True)
    assert result.status is sdls.Status.INFEASIBLE
    assert "X['T7', 'T7']" in result.message and "keep_specific" in result.message
    assert_array_equal(result.X.toarray(), model.toarray())
    idle = sdls.FactorModel(np.ones((4, 2)), 1.0, np.diag([1.0, 0.0]))
    assert "no variance" in sdls.update_model(idle, sdls.Variance(sdls.Factor(1), equal=1)).message


@quietly
def test_limits_leave_a_proper_model():
    model, book = labelled()
    views = [sdls.Variance(book, equal=0.05, relative=True), sdls.Trace(equal=1, relative=True)]

    def stop(step):
        raise StopIteration

    for limit in ({"maxiter": 1}, {"time_limit": 0}, {"callback": stop}):
        result = sdls.update_model(model, views, **limit)
        assert not result.success
        np.linalg.cholesky(result.X.to_factor_model().factor_covariance)
    with pytest.raises(sdls.ProblemTooLargeError, match="update_model"):
        sdls.update_model(model, views, max_memory=1000)


@quietly
def test_the_audit_measures_the_finished_model(monkeypatch):
    model, _ = labelled()
    updated = Blocks.updated
    monkeypatch.setattr(Blocks, "updated", lambda self, ts, *rest: updated(self, ts / 1.01, *rest))
    result = sdls.update_model(model, sdls.Variance(np.ones(60), lower=2, relative=True))
    assert result.status is sdls.Status.UNVERIFIED


def test_bad_input_names_the_right_call():
    (model, book), rng = labelled(), np.random.default_rng(0)
    view = sdls.Variance(book, equal=2, relative=True)
    samples = sdls.SampleCovariance(rng.normal(size=(5, 60)))
    for G in (model.toarray(), sp.eye_array(60), samples, sdls.solve(model, view).X):
        with pytest.raises(TypeError, match="weights='inverse'"):
            sdls.update_model(G, view)
    with pytest.raises(TypeError, match="update_model"):
        sdls.solve(model, sdls.Variance(sdls.Factor("Size"), equal=1))
    with pytest.raises(ValueError, match="update_model"):
        sdls.solve(model, view, weights="inverse", keep_loadings=True)
    with pytest.raises(ValueError, match="'Growth' that are not in the model's factors"):
        sdls.update_model(model, sdls.Variance(sdls.Factor("Growth"), equal=1))
    with pytest.raises(ValueError, match="never negative"):
        sdls.update_model(model, sdls.Variance(book, equal=-1))
    with pytest.raises(ValueError, match="min_share"):
        sdls.update_model(model, view, min_share=1)
    with pytest.raises(TypeError, match="must be a Prior"):
        sdls.update_model(model, view, prior={"assets": 0})
    with pytest.raises(ValueError, match="Prior's level"):
        sdls.Prior(level=-1)


def test_the_advice_for_an_indefinite_model_works():
    too_strong, book = labelled(links=1.2)
    with pytest.raises(ValueError, match=r"nearest_covariance\(model, keep_pattern=True\)"):
        sdls.update_model(too_strong)
    repaired = sdls.nearest_covariance(too_strong, keep_pattern=True).X
    assert sdls.update_model(repaired, sdls.Variance(book, equal=2, relative=True)).success
    indefinite = sdls.FactorModel(too_strong.loadings, 0.1, np.diag([1.0, -0.1, 1.0]))
    with pytest.raises(ValueError, match=r"nearest_psd\(model.factor_covariance\)"):
        sdls.update_model(indefinite)
    F = sdls.nearest_psd(indefinite.factor_covariance).X.toarray()
    assert sdls.update_model(sdls.FactorModel(indefinite.loadings, 0.1, F)).success


def test_keep_loadings_warns_when_it_drops_links():
    with pytest.warns(sdls.InputWarning, match="update_model") as caught:
        sdls.solve(labelled()[0], keep_loadings=True)
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sdls.solve(labelled(links=0)[0], keep_loadings=True)


def test_the_optimisers_recipe_takes_a_linked_model():
    import cvxpy as cp

    model, book = labelled(2000)
    X = sdls.update_model(model, sdls.Variance(book, equal=2, relative=True)).X
    R = X.root()
    w, exposure = cp.Variable(2000), cp.Variable(R.left.shape[1])
    risk = cp.sum_squares(cp.multiply(R.scale, w) + R.right @ exposure)
    cp.Problem(cp.Minimize(1e3 * risk), [exposure == R.left.T @ w, cp.sum(w) == 1]).solve()
    assert R.left.shape[1] < 10
    assert risk.value == pytest.approx(1 / X.solve(np.ones(2000)).sum(), rel=1e-5)
