"""What moved, and a universe that moves."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import lowrank_sdls as sdls

from ..engines.test_update import FACTORS, labelled
from ..problems.routes import band


def correlations(M):
    return M / np.sqrt(np.outer(M.diagonal(), M.diagonal()))


@pytest.mark.parametrize("n", [60, 2100])
@pytest.mark.parametrize("call", [sdls.solve, sdls.update_model])
def test_changes_agree_with_the_dense_matrices(call, n):
    model, book = labelled(n)
    result = call(
        model, [sdls.Variance(book, equal=3, relative=True), sdls.Entries("T20", "T31", equal=0.01)]
    )
    changes, G, X = result.changes(top=5), model.toarray(), result.X.toarray()
    ratios, moves = np.sqrt(X.diagonal() / G.diagonal()), np.triu(correlations(X) - correlations(G))
    assert list(changes.volatilities.index) == list(
        model.labels[np.argsort(-np.abs(np.log(ratios)))[:5]]
    )
    largest = np.sort(np.abs(moves), None)[::-1][:5]
    assert_allclose(changes.correlations["change"].abs(), largest, 1e-7 if changes.exact else 0.01)
    (i, j), change = (
        (model.labels.get_loc(name) for name in changes.correlations.index[0]),
        changes.correlations["change"].iloc[0],
    )
    assert moves[i, j] == pytest.approx(change) and changes.exact == (n == 60)
    assert (changes.factor_volatilities is None) == (call is sdls.solve)
    assert "T" in repr(changes) and len(changes.to_frame()) >= 10


def test_changes_of_factors_and_portfolios(tmp_path):
    from matplotlib import pyplot

    model, book = labelled()
    result = sdls.update_model(model, sdls.Variance(sdls.Factor("Size"), equal=4, relative=True))
    assert_allclose(
        result.changes().factor_volatilities.loc["Size"], 0.005**0.5 * np.array([1, 2, 1])
    )
    books = pd.DataFrame({"core": book, "one": pd.Series({"T50": 1.0})}).fillna(0)
    found = result.changes(books)
    assert_allclose(found.volatilities.loc["core", "after"] ** 2, (book * (result.X @ book)).sum())
    assert list(found.correlations.index) == [("core", "one")]
    assert [axes.get_title("left") for axes in result.changes().plot().figure.axes][
        2
    ] == "factor volatilities"
    pyplot.close("all")
    result.save(tmp_path / "a.npz")
    with pytest.raises(ValueError, match=r"load\(path, G=G\)"):
        sdls.load(tmp_path / "a.npz").changes()
    assert repr(sdls.load(tmp_path / "a.npz", G=model).changes()) == repr(result.changes())
    assert "none moved" in repr(sdls.update_model(model).changes())


def test_attribution_splits_each_variance_by_its_source():
    from matplotlib import pyplot

    model, book = labelled()
    views = [sdls.Volatility(book, equal=1.5, relative=True), sdls.Volatility("T50", equal=0.1)]
    result = sdls.update_model(model, views)
    books = pd.DataFrame({"$core$": book, "one": pd.Series({"T50": 1.0})}).fillna(0)
    changes, U = result.changes(books), books.reindex(model.labels, fill_value=0).to_numpy()
    for when, own in (("before", model), ("after", result.X.to_factor_model())):
        exposures, found = own.loadings.T @ U, changes.attribution.loc[books.columns]
        assert_allclose(
            found[f"factor_{when}"], (exposures.T @ own.factor_covariance @ exposures).diagonal()
        )
        assert_allclose(found[f"specific_{when}"], (U.T @ own.specific_variance @ U).diagonal())
    panel = changes.plot().figure.axes[-1]
    assert sum(bar.get_width() for bar in panel.patches) == pytest.approx(found.sum().sum())
    assert "$core$" in [label.get_text() for label in panel.get_yticklabels()]
    pyplot.close("all")
    assert "factor_after" in repr(changes)
    assert sdls.solve(model.toarray()).changes().attribution is None


def test_changes_of_a_large_operator():
    result = sdls.solve(aslinearoperator(band(20_000, 1.0, 0.2)), sdls.Diagonal([7], equal=4))
    assert_allclose(result.changes().volatilities.loc[7], [1, 2, 1])
    assert set(result.changes(top=2).correlations.index) == {(6, 7), (7, 8)}


@pytest.mark.parametrize("n", [10, 3000])
def test_diagnose_names_the_variables_of_the_least_eigenvalue(n):
    G = sp.lil_array(band(n, 1.0, 0.05))
    G[2, 7] = G[7, 2] = 1.5
    assert (
        set(sdls.diagnose(G).variables) == {2, 7}
        and sdls.diagnose(band(n, 1.0, 0.05)).variables == ()
    )
    if n == 10:
        names = list("abcdefghij")
        assert "'h'" in repr(sdls.diagnose(pd.DataFrame(G.toarray(), names, names)))


@pytest.mark.parametrize("options", [{}, {"weights": "inverse"}, {"keep_loadings": True}, None])
def test_a_warm_start_follows_the_labels_as_assets_come_and_go(options):
    call = (
        sdls.update_model
        if options is None
        else lambda *given, **more: sdls.solve(*given, **options, **more)
    )
    model, book = labelled(520, links=0)
    monday, tuesday = (
        model.select(model.labels[:500]),
        model.select(model.labels[:519][::-1].drop(["T77"])),
    )
    books = pd.DataFrame(
        {"core": book, "other": pd.Series(0.1, model.labels[5:25]), "gone": pd.Series({"T77": 0.0})}
    ).fillna(0)
    views = sdls.Variance(books[["core", "other"]], equal=[0.2, 1.5], relative=True)
    earlier = call(monday, views)
    cold, warm = call(tuesday, views), call(tuesday, views, warm_start=earlier)
    assert warm.distance == pytest.approx(cold.distance, rel=1e-6) and warm.nit <= cold.nit
    mild = sdls.Variance(books[["core", "other"]], equal=[1.6, 1.5], relative=True)
    if options is None:
        assert call(tuesday, mild, warm_start=call(monday, mild)).nit < call(tuesday, mild).nit
    useless = sdls.nearest_correlation([[1, 2], [2, 1]])
    assert call(tuesday, views, warm_start=useless).distance == cold.distance


def test_select_keeps_the_structure():
    (model, book), rng = labelled(500), np.random.default_rng(0)
    names, view = ["T9", "T1", "T0", "T400"], sdls.Variance(book, equal=0.5, relative=True)
    data = pd.DataFrame(rng.normal(size=(9, 500)), columns=model.labels)
    kept = sdls.nearest_covariance(
        model, constraints=sdls.Variance(np.ones(500), equal=0.9, relative=True)
    )
    for X in (
        model,
        sdls.SampleCovariance(data),
        sdls.solve(model, view).X,
        sdls.update_model(model, view).X,
        kept.X,
    ):
        part = X.select(names)
        assert type(part) is type(X) and list(part.labels) == names
        assert_allclose(part.toarray(), X.block(names), atol=1e-12)
    assert (
        list(model.select(names).factor_labels) == FACTORS
        and model.select(names).specific_variance[1, 2] > 0
    )
    assert sdls.update_model(sdls.update_model(model, view).X.select(names)).success
    with pytest.raises(ValueError, match="twice"):
        model.select(["T1", "T1"])


def test_models_with_the_same_loadings_blend():
    model, book = labelled()
    stressed = sdls.update_model(model, sdls.Variance(book, equal=2, relative=True)).X
    order, F = FACTORS[::-1], pd.DataFrame(2 * model.factor_covariance, FACTORS, FACTORS)
    shuffled = sdls.FactorModel(
        pd.DataFrame(model.loadings, model.labels, FACTORS)[order][::-1], 0.1, F
    )
    for other in (stressed, stressed.to_factor_model(), shuffled):
        for blend in (0.3 * model + 0.7 * other, 0.7 * other + 0.3 * model):
            assert set(blend.factor_labels) == set(FACTORS) and blend.loadings.shape[1] == 3
            assert_allclose(
                blend.block(model.labels), 0.3 * model.toarray() + 0.7 * other.block(model.labels)
            )


@pytest.mark.parametrize("ddof", [0, 1])
@pytest.mark.parametrize("store", ["dense", "sparse", "dask", "frame"])
def test_weighted_samples_agree_with_numpy(store, ddof, tmp_path):
    import dask.array as da

    rng, weights = np.random.default_rng(0), 0.9 ** np.arange(40)
    data = rng.normal(1, 1, (40, 6)) * (rng.random((40, 6)) < [0.3, 0.5, 0.5, 1, 1, 1])
    wrap = {
        "dense": np.asarray,
        "sparse": sp.csr_array,
        "dask": da.from_array,
        "frame": pd.DataFrame,
    }[store]
    G = sdls.SampleCovariance(
        wrap(data), ddof, weights=pd.Series(weights)[::-1] if store == "frame" else weights
    )
    right = np.cov(data.T, ddof=ddof, aweights=weights)
    for found in (G.toarray(), G.block(range(6))):
        assert_allclose(found, right, atol=1e-14)
    assert_allclose(G.select([4, 1]).toarray(), right[np.ix_([4, 1], [4, 1])])
    result = sdls.solve(G, sdls.Trace(equal=0.5, relative=True))
    result.save(tmp_path / "a.npz")
    assert_array_equal(
        sdls.load(tmp_path / "a.npz", G=G).X.base.diagonal(), result.X.base.diagonal()
    )
    with pytest.raises(ValueError, match="negative"):
        sdls.SampleCovariance(data, weights=-weights)


def test_a_small_variable_of_a_large_operator_is_found_to_have_moved():
    variances = np.ones(2100)
    variances[77] = 1e-8
    G = aslinearoperator(sp.diags_array(variances))
    result = sdls.solve(G, sdls.Variance(variances**0.125, equal=2, relative=True))
    assert result.changes(top=1).volatilities.index[0] == 77


def test_labels_are_plotted_as_text_and_in_full():
    names = [
        "$1 bond_ 5%$",
        "$^ note",
        "A fund with a name that is as long as some really are " * 2,
    ]
    result = sdls.nearest_psd(pd.DataFrame(2 - np.eye(3), names, names))
    figure = result.changes().plot().figure
    figure.canvas.draw()
    drawn = [label for panel in figure.axes for label in panel.get_yticklabels()]
    assert set(names) < {label.get_text() for label in drawn}
    assert min(label.get_window_extent().x0 for label in drawn) >= 0
