"""Matrices as `pandas.read_csv` returns them."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lowrank_sdls as sdls

VALUES = np.array([[1, 0.8, -0.7], [0.8, 1, 0.4], [-0.7, 0.4, 1]])


def csv(columns, rows=None, order=(0, 1, 2), separator=","):
    lines = [[columns[j] for j in order], *VALUES[:, order].astype(str).tolist()]
    if rows is not None:
        lines = [[label, *line] for label, line in zip(["", *rows], lines, strict=True)]
    return "\n".join(map(separator.join, lines))


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **{"index_col": 0} | options)


IDS, PADDED, TENORS = ["30", "10", "20"], ["007", "010", "001"], ["0.50", "1", "2.5"]
DAYS = ["2024-01-31", "2024-02-29", "2024-03-29"]


@pytest.mark.parametrize(
    ("frame", "labels"),
    [
        (read(csv(IDS, IDS, order=(2, 0, 1))), [30, 10, 20]),
        (read(csv(PADDED, PADDED)), [7, 10, 1]),
        (read(csv(TENORS, TENORS)), [0.5, 1, 2.5]),
        (read(csv(DAYS, DAYS, order=(1, 0, 2)), parse_dates=True), list(pd.to_datetime(DAYS))),
        (read(csv("xyz", "xyz", separator=", ", order=(0, 2, 1))), list("xyz")),
        (read(csv(["A", "e\u0301", "C"], "aéc")), list("aéc")),
        (read(csv("xyz"), index_col=None), list("xyz")),
        (read(csv("xyz", "xyz"), header=None, skiprows=1), list("xyz")),
        (pd.DataFrame(VALUES + 1e-16 * np.tri(3)).astype(pd.SparseDtype(float, 0)), [0, 1, 2]),
    ],
)
def test_rows_and_columns_that_plainly_agree(frame, labels):
    X = sdls.nearest_correlation(frame, entry_weights=frame * 0 + 1).X
    assert list(X.labels) == labels
    assert_allclose(X.toarray(), sdls.nearest_correlation(VALUES).X.toarray(), atol=1e-4)


@pytest.mark.parametrize(
    ("text", "options", "cause", "cure"),
    [
        (csv("xyz", "xyz"), {"index_col": None}, "index_col=0", {}),
        (csv(IDS, IDS), {"index_col": None}, "index_col=0", {}),
        (csv("xyz"), {}, "without index_col", {"index_col": None}),
        (csv("xyz", "xyz", separator=";"), {}, "sep=';'", {"sep": ";"}),
        (
            csv("xyz", "xyz", separator=";").replace(".", ","),
            {"sep": ";"},
            "'1,0' at 'x'.*decimal=','",
            {"sep": ";", "decimal": ","},
        ),
        (csv(*[["EU", "NA", "JP"]] * 2), {}, "keep_default_na", {"keep_default_na": False}),
    ],
)
def test_the_message_names_a_cure_that_works(text, options, cause, cure):
    with pytest.raises((ValueError, TypeError), match=cause):
        sdls.nearest_correlation(read(text, **options))
    assert sdls.nearest_correlation(read(text, **cure)).success


def test_labels_that_differ_and_a_missing_triangle():
    with pytest.raises(ValueError, match=r"only the rows have 'z'.*only the columns have 'w'"):
        sdls.nearest_psd(read(csv("xyw", "xyz")))
    with pytest.raises(ValueError, match="Only its rows have 'total'"):
        sdls.nearest_psd(read(csv("xyz", "xyz") + "\ntotal,1,2,3"))
    frame = read(csv(IDS, IDS)).where(np.tri(3, dtype=bool))
    with pytest.raises(ValueError, match="Only its lower triangle") as caught:
        sdls.nearest_psd(frame)
    assert_allclose(eval(str(caught.value).split("mirror it with ")[1]), VALUES)


def test_asymmetry_that_cancellation_left():
    points, noise = np.linspace(0, 1, 60), 1e-15 * np.random.default_rng(0).normal(size=(60, 60))
    G = 1e-7 * np.exp(-np.abs(points - points[:, None]))
    assert sdls.nearest_psd(G + noise).success
    with pytest.raises(ValueError, match="not symmetric"):
        sdls.nearest_psd(G + 1e4 * noise)
