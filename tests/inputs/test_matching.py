"""Wherever two sets of labels meet, they are matched by what they say, and nothing is guessed."""

import io
import pickle

import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import lowrank_sdls as sdls

DAYS = pd.to_datetime(["2024-01-02", "2024-02-01", "2024-01-13"])
VARIANCES = [1.0, 2.0, 3.0]


def diagonal(labels):
    return pd.DataFrame(np.diag(VARIANCES), labels, labels)


def variance_in(G, book):
    return sdls.solve(G, sdls.Variance(book, lower=0)).summary().before[0]


@pytest.mark.parametrize("written", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y"])
def test_dates_in_another_format_are_refused_by_name(written):
    G, text = diagonal(DAYS), DAYS.strftime(written)
    for call in (
        lambda: sdls.nearest_psd(G.set_axis(text, axis=1)),
        lambda: variance_in(G, pd.Series(1.0, text[:1])),
        lambda: variance_in(diagonal(text), pd.Series(1.0, DAYS[:1])),
        lambda: sdls.solve(G, sdls.Diagonal([text[0]], equal=1)),
        lambda: sdls.nearest_psd(G, weights=pd.Series(1.0, text)),
        lambda: sdls.SampleCovariance(G, weights=pd.Series(1.0, text)),
    ):
        with pytest.raises(ValueError, match=r"labels.*ISO 8601"):
            call()


@pytest.mark.parametrize("labels", [DAYS, DAYS.date, DAYS.tz_localize("UTC"), DAYS.to_period("D")])
def test_iso_text_matches_a_date(labels):
    assert variance_in(diagonal(labels), pd.Series({"2024-02-01": 1.0})) == 2


def test_dates_in_a_level_are_not_guessed_either():
    G = diagonal(pd.MultiIndex.from_arrays([list("aab"), DAYS]))
    assert variance_in(G, pd.Series({("a", "2024-02-01"): 1.0})) == 2
    with pytest.raises(ValueError, match="01/02/2024"):
        variance_in(G, pd.Series({("a", "01/02/2024"): 1.0}))


def test_overlapping_intervals_are_labels_like_any_other():
    tenors = pd.IntervalIndex.from_tuples([(0, 2), (1, 5), (1, 10)])
    assert variance_in(diagonal(tenors), pd.Series(1.0, tenors[[2]])) == 3
    with pytest.raises(ValueError, match="not in G"):
        variance_in(diagonal(tenors), pd.Series({0.5: 1.0}))


def test_numbers_in_a_multiindex_are_shown_plainly():
    labels = pd.MultiIndex.from_arrays([[1, 1, 2], [0.5, 1.5, 0.5]])
    result = sdls.solve(diagonal(labels), sdls.Diagonal([(2, 0.5)], equal=9))
    shown = f"{result.summary()} {result.changes()}"
    assert "(2, 0.5)" in shown and "np." not in shown


@pytest.mark.parametrize(("labels", "key"), [(list("abc"), " b "), ([7, 8, 9], "8")])
def test_a_book_as_a_file_leaves_its_labels(labels, key):
    assert variance_in(diagonal(labels), pd.Series({key: 1.0})) == 2


def test_two_spellings_of_one_label_are_refused():
    with pytest.raises(ValueError, match="same one"):
        sdls.nearest_psd(diagonal(list("abc")), weights=pd.Series(1.0, ["a", "b", " b"]))


@pytest.mark.parametrize("index_col", [0, None])
def test_books_whose_columns_were_not_split(index_col):
    books = pd.read_csv(io.StringIO("name;fund\na;1\nb;2"), index_col=index_col)
    with pytest.raises(ValueError, match="sep=';'"):
        variance_in(diagonal(list("abc")), books)


def test_sparse_columns_of_several_types():
    books = pd.DataFrame({"in": [False, True, True], "held": [0.5, 0, 0]}, list("abc"))
    books = books.astype({"in": pd.SparseDtype(bool), "held": pd.SparseDtype(float, 0)})
    assert_allclose(
        sdls.solve(diagonal(list("abc")), sdls.Variance(books, lower=0)).summary().before, [5, 0.25]
    )


@pytest.mark.parametrize("kind", [sdls.Entries, sdls.Correlation])
def test_two_series_of_assets_pair_up_by_label(kind):
    G = pd.DataFrame(np.eye(4), list("abcd"), list("abcd"))
    first, second = pd.Series({"x": "a", "y": "c"}), pd.Series({"y": "d", "x": "b"})
    X = sdls.solve(G, kind(first, second, equal=pd.Series({"y": 0.4, "x": 0.3}))).X
    assert_allclose(X.entries(["a", "c"], ["b", "d"]), [0.3, 0.4])
    assert_allclose(X.entries(first, second), [0.3, 0.4])


def test_an_expression_takes_the_labels_of_its_rows():
    G, B = diagonal(list("abc")), sdls.nearest_psd(pd.DataFrame(np.eye(3), [*"cab"], [*"cab"])).X
    thin, wrapped = aslinearoperator(np.eye(3, 1)), pylops.MatrixMult(np.eye(3, 1))
    for vector in (
        B @ thin,
        (thin.T @ B).T,
        -(B @ thin),
        aslinearoperator(np.eye(3)) @ B @ thin,
        B.aspylops() @ wrapped,
        pylops.Identity(3) @ B.aspylops() @ wrapped,
        (wrapped.H @ B.aspylops()).H,
    ):
        assert variance_in(G, vector) == pytest.approx(3)
    with pytest.raises(ValueError, match="two orders"):
        variance_in(G, B @ thin + sdls.nearest_psd(G).X @ thin)


def test_pandas_on_the_left_of_a_product_is_aligned():
    G = diagonal(list("abc"))
    X, book = pickle.loads(pickle.dumps(sdls.nearest_psd(G).X)), pd.Series({"c": 1.0, "a": 2.0})
    assert book @ X @ book.reindex(G.index, fill_value=0) == 7
    assert (book.to_frame("fund").T @ X).loc["fund"].to_dict() == {"a": 2, "b": 0, "c": 3}
    assert (G @ G).equals(G**2)  # and pandas is otherwise as it was


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, pd.DataFrame])
def test_a_star_with_a_square_array_is_refused(form):
    X, A = sdls.nearest_psd(np.diag(VARIANCES)).X, form(np.ones((3, 3)))
    for product in (lambda: X * A, lambda: A * X, lambda: X.root() * A):
        with pytest.raises(TypeError, match="@"):
            product()
    assert_allclose(A @ X, [VARIANCES] * 3)
    assert_allclose(X * np.ones(3), VARIANCES)


@pytest.mark.parametrize(
    "given",
    [
        lambda G: G,
        lambda G: pd.DataFrame(G).astype("Float64"),
        lambda G: np.ma.masked_invalid(G),
        sp.csr_array,
    ],
)
def test_the_advice_on_missing_entries_works(given):
    G = given(np.array([[1, 0.8, np.nan], [0.8, 1, 0.5], [np.nan, 0.5, 1]]))
    with pytest.raises(ValueError, match="entry_weights=") as caught:
        sdls.nearest_correlation(G)
    known = eval(str(caught.value).split("entry_weights=")[1][:-1], {"G": G, "np": np})
    X = sdls.nearest_correlation(G, entry_weights=known).X
    assert X.toarray()[0, 2] == pytest.approx(0.4)
