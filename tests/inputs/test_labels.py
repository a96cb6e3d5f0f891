"""pandas objects are aligned by label, never by position."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lowrank_sdls as sdls

from ..problems.general import with_spectrum

NAMES = list("abcdef")
rng = np.random.default_rng(0)
ARRAY = with_spectrum(rng, 6, "repeated")
G = pd.DataFrame(ARRAY, NAMES, NAMES)


def shuffled(value):
    value = value.sample(frac=1, random_state=1)
    return value.sample(frac=1, axis=1, random_state=2) if value.ndim == 2 else value


def assert_same(labelled, plain):
    frame = labelled.X.to_frame()
    assert_allclose(frame.loc[NAMES, NAMES], plain.X.toarray(), atol=1e-8)


def test_portfolios_bounds_floor_and_weights():
    books = pd.DataFrame({"long": [1, 1, 1, 0, 0, 0], "pair": [1, 0, -1, 0, 0, 0]}, NAMES)
    caps, vector = (
        pd.Series({"pair": 0.3, "long": 0.5}),
        pd.Series(np.linspace(0.01, 0.06, 6), NAMES),
    )
    result = sdls.solve(
        shuffled(G),
        sdls.Variance(books.iloc[[2, 0, 1]], upper=caps),  # the others are omitted
        floor=shuffled(vector),
        weights=vector[::-1],
    )
    plain = sdls.solve(
        ARRAY,
        sdls.Variance(books.values, upper=[0.5, 0.3]),
        floor=vector.values,
        weights=vector.values,
    )
    assert_same(result, plain)
    assert_allclose(result.multipliers[0][["long", "pair"]], plain.multipliers[0], atol=1e-8)
    assert_allclose(result.X.diagonal()[NAMES], plain.X.diagonal())
    assert "'pair'" in str(result.summary())
    assert_allclose((result.X @ shuffled(vector))[NAMES], plain.X @ vector.values)
    assert_allclose(
        result.X.solve(shuffled(books)).loc[NAMES, books.columns],
        plain.X.solve(books.values),
        rtol=1e-6,
    )
    assert_allclose(result.X.block(["c", "a"]).loc["a", "c"], plain.X.toarray()[0, 2])


def test_entries_masks_and_matrices():
    views = pd.Series({("b", "e"): 0.2, ("a", "c"): 0.1})
    labelled = [
        sdls.Diagonal(["f", "a"], equal=pd.Series({"a": 1.0, "f": 2.0})),
        sdls.Entries(["a", "b"], ["c", "e"], equal=views),
        sdls.Linear(shuffled(G), upper=3.0),
        sdls.Covariance({"a": 1.0}, pd.Series({"d": 1.0, "b": 2.0}), equal=0.1),
    ]
    plain = [
        sdls.Diagonal([5, 0], equal=[2, 1]),
        sdls.Entries([0, 1], [2, 4], equal=[0.1, 0.2]),
        sdls.Linear(ARRAY, upper=3.0),
        sdls.Covariance([1, 0, 0, 0, 0, 0], [0, 2, 0, 1, 0, 0], equal=0.1),
    ]
    assert_same(sdls.solve(G, labelled), sdls.solve(ARRAY, plain))
    mask, H = G.abs() < 0.1, G.abs()
    assert_same(
        sdls.nearest_correlation(G, fixed=shuffled(mask), entry_weights=shuffled(H)),
        sdls.nearest_correlation(ARRAY, fixed=mask.values, entry_weights=H.values),
    )


def test_integer_labels_are_labels():
    numbered = pd.DataFrame(np.eye(3), [2, 0, 1], [2, 0, 1])
    assert sdls.solve(numbered, sdls.Diagonal([2], equal=5)).X.diagonal()[2] == pytest.approx(5)


def test_models_and_nullable_dtypes():
    loadings = pd.DataFrame(rng.normal(size=(6, 2)), NAMES, ["value", "size"])
    specific = pd.Series(np.arange(1, 7), NAMES)
    covariance = pd.DataFrame([[1, 0.5], [0.5, 2]], loadings.columns, loadings.columns)
    model = sdls.FactorModel(
        loadings.convert_dtypes(), shuffled(specific).astype("Int64"), covariance.iloc[::-1]
    )
    assert_allclose(model.to_frame(), loadings @ covariance @ loadings.T + np.diag(specific))
    X = sdls.solve(model, sdls.Variance({"a": 1, "b": -1}, equal=0.1)).X
    assert list(X.to_factor_model().labels) == NAMES
    data = pd.DataFrame(rng.normal(size=(9, 6)), columns=NAMES)
    pd.testing.assert_frame_equal(
        sdls.SampleCovariance(data.astype("Float64")).to_frame(), data.cov()
    )


def test_warm_start_follows_labels():
    def solve(frame, **options):
        return sdls.nearest_correlation(frame, method="subspace", **options)

    assert solve(shuffled(G), warm_start=solve(G)).nit == 1


@pytest.mark.parametrize(
    ("attempt", "pattern"),
    [
        (
            lambda: sdls.solve(G, sdls.Variance({"a": 1, "zz": 1}, equal=1)),
            "'zz' that are not in G",
        ),
        (
            lambda: sdls.solve(G, sdls.Variance(pd.Series([1, 1], ["a", "a"]), equal=1)),
            "duplicated labels: 'a'",
        ),
        (lambda: sdls.solve(G, sdls.Diagonal(["zz"], equal=1)), "'zz'"),
        (
            lambda: sdls.solve(G, sdls.Variance(G, equal=pd.Series({"a": 1.0}))),
            "lacks the labels 'b'",
        ),
        (lambda: sdls.solve(G, sdls.Variance(G[["c"]], equal=-1)), "Variance 'c' cannot be -1"),
        (lambda: sdls.solve(ARRAY, sdls.Variance(G, equal=1)), "has no labels"),
        (lambda: sdls.nearest_psd(G.rename(columns={"a": "zz"})), "'zz'"),
        (lambda: sdls.nearest_psd(G.rename(index={"a": "b"})), "duplicated labels: 'b'"),
        (
            lambda: sdls.nearest_psd(G, weights=pd.Series(1.0, NAMES[1:])),
            "weights lacks the labels 'a'",
        ),
        (
            lambda: sdls.nearest_psd(G.astype("Float64").mask(ARRAY[1, 2] == ARRAY)),
            r"NaN at \['b', 'c'\]",
        ),
        (lambda: sdls.SampleCovariance(G.assign(sector="x")), "column 'sector'"),
    ],
)
def test_errors_name_the_label(attempt, pattern):
    with pytest.raises((ValueError, TypeError), match=pattern):
        attempt()


@pytest.mark.parametrize("dtype", [object, "Int64", "category", float])
def test_integer_labels_of_any_dtype_are_labels(dtype):
    index = pd.Index([2, 0, 1]).astype(dtype)
    X = sdls.solve(pd.DataFrame(np.eye(3), index, index), sdls.Diagonal([2], equal=5)).X
    assert_allclose(X.diagonal(), [5, 1, 1])


@pytest.mark.parametrize("keys", [["US"], [("US", 1, "x")], [("US", 1), ("EU", 1, "x")]])
def test_labels_of_the_wrong_depth(keys):
    index = pd.MultiIndex.from_product([["US", "EU"], [1, 2]])
    frame = pd.DataFrame(np.eye(4), index, index)
    for wrong in (sdls.Diagonal(keys, equal=2), sdls.Variance(dict.fromkeys(keys, 1), equal=2)):
        with pytest.raises(ValueError, match="depth"):
            sdls.solve(frame, wrong)
    assert sdls.solve(frame, sdls.Diagonal(("EU", 1), equal=2)).X.diagonal().idxmax() == ("EU", 1)


def test_every_product_sum_and_root_aligns_by_label():
    X, Y = (sdls.nearest_psd(frame).X for frame in (G, shuffled(G)))
    w = shuffled(pd.Series(np.arange(6.0), NAMES))
    right, R = X.to_frame() @ w, X.root()
    products = [
        X.matvec(w),
        X.rmatvec(w),
        X.matmat(w.to_frame())[0],
        X.aspylops() @ w,
        (3 * X / 3).T @ w,
        (2 * X - Y) @ w,
        -(-1 * X) @ w,
        X**1 @ w,
        R @ (R.T @ w),
        (R @ R.T) @ w,
    ]
    for product in products:
        pd.testing.assert_series_equal(product, right, check_names=False)
    pd.testing.assert_series_equal((X @ Y) @ w, X @ right)
    assert list(sdls.nearest_psd(X + Y).X.labels) == NAMES
    with pytest.raises(ValueError, match=r"lacks the labels|not in G"):
        X + sdls.nearest_psd(G.rename(index=str.upper, columns=str.upper)).X
