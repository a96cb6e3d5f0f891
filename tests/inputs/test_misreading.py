"""Input that is probably not what its caller meant: warnings, and errors that name the cure."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import lowrank_sdls as sdls

NAMES = list("abcde")
UPPER = np.triu(np.random.default_rng(3).uniform(-0.9, 0.9, (5, 5)).round(2), 1)
TABLE = pd.DataFrame(UPPER + UPPER.T + np.eye(5), NAMES, NAMES)


def with_cell(value):
    table = TABLE.copy()
    table.loc["b", "d"] = table.loc["d", "b"] = value
    return table


@pytest.mark.parametrize("store", [lambda G: G, lambda G: sp.csr_array(np.asarray(G))])
@pytest.mark.parametrize(
    ("G", "words"),
    [
        (100 * TABLE, "in percent.*G / 100"),
        ((127 * TABLE).round().astype(np.int8), "int8.*G / 127"),
        (100 * TABLE - 99 * np.eye(5), "divide them by 100"),
        (100 * TABLE - 100 * np.eye(5), "divide them by 100"),
        (TABLE * np.outer(*[np.linspace(0.1, 0.3, 5)] * 2), "nearest_covariance"),
    ],
)
def test_a_table_on_another_scale(G, words, store):
    with pytest.raises(ValueError, match=words + r".*solve\(G, Diagonal\(equal=1\)\)"):
        sdls.nearest_correlation(store(G))
    with warnings.catch_warnings(action="ignore", category=sdls.InputWarning):
        assert sdls.solve(store(G), sdls.Diagonal(equal=1)).success


def test_a_model_or_an_operator_on_another_scale():
    model = sdls.FactorModel(np.full(80, 0.1), 0.04)
    for G in (model, aslinearoperator(model.toarray())):
        with pytest.raises(ValueError, match="nearest_covariance"):
            sdls.nearest_correlation(G)


def test_the_advice_on_negative_specific_variances_works():
    with pytest.raises(ValueError, match=r"FactorModel\(loadings, 0\) \+"):
        sdls.FactorModel([1.0, 0.0], [1.0, -2.0])
    assert sdls.nearest_psd(
        sdls.FactorModel([1.0, 0.0], 0) + sp.diags_array([1.0, -2.0])
    ).distance == pytest.approx(2)


@pytest.mark.parametrize("value", [75, -999])
def test_a_stray_cell(value):
    with pytest.warns(sdls.InputWarning, match=f"is {value}") as caught:
        sdls.nearest_correlation(with_cell(value))
    assert len(caught) == 1 and caught[0].filename == __file__


def test_deliberate_input_stays_quiet():
    rng = np.random.default_rng(0)
    noise = np.triu(rng.uniform(-1, 1, (30, 30)))
    noise, valid = noise + np.triu(noise, 1).T, np.corrcoef(rng.normal(size=(30, 60)))
    examples = [valid + size * noise for size in (0.01, 0.1, 1, 10)]
    examples += [1 + noise - np.diag(noise.diagonal()), valid + np.diag(2e4 * noise[0])]
    examples += [2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1), TABLE - np.eye(5)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for G in examples:
            sdls.nearest_correlation(G)
        sdls.nearest_covariance(100 * TABLE)
        sdls.nearest_correlation(with_cell(999), entry_weights=with_cell(0) != 0)


def test_highams_matrices_stay_quiet(reference):
    for path in sorted((reference.data / "higham").glob("*.npz")):
        G = np.load(path)["G"]
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            sdls.nearest_correlation(G[:100, :100], asymmetry="average")


@pytest.mark.parametrize("triangle", ["lower", "upper"])
def test_one_triangle(triangle):
    is_kept = np.tri(5, dtype=bool) if triangle == "lower" else np.tri(5, dtype=bool).T
    half, right = TABLE.where(is_kept, 0.0), sdls.nearest_correlation(TABLE).X.toarray()
    with pytest.raises(ValueError, match=f"asymmetry='{triangle}'"):
        sdls.nearest_correlation(half)
    with pytest.raises(ValueError, match=f"asymmetry='{triangle}'"):
        sdls.nearest_correlation(half, asymmetry="average")
    others = (
        TABLE.where(is_kept),
        TABLE.where(is_kept, 7.0),
        TABLE.astype(object).where(is_kept, "-"),
    )
    for G in (half, half.to_numpy().tolist(), sp.coo_array(half.to_numpy()), *others):
        assert_allclose(sdls.nearest_correlation(G, asymmetry=triangle).X.toarray(), right)
    assert sdls.shrink(half, asymmetry=triangle).alpha == sdls.shrink(TABLE).alpha
    with pytest.raises(ValueError, match="different orders"):
        sdls.nearest_correlation(half.iloc[:, ::-1], asymmetry=triangle)


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("Correlations,,,,,\n" + TABLE.to_csv(index_label="name"), {"header": 1}),
        ("Report,,,,,\nDate,today,,,,\n" + TABLE.to_csv(index_label="name"), {"header": 2}),
        (TABLE.assign(name=NAMES).to_csv(index=False), {"index_col": "name"}),
    ],
)
def test_the_advice_on_a_table_works(text, cure):
    ((key, value),) = cure.items()
    with pytest.raises(ValueError, match=f"{key}={value!r}"):
        sdls.nearest_correlation(pd.read_csv(io.StringIO(text), index_col=0))
    assert sdls.nearest_correlation(
        pd.read_csv(io.StringIO(text), **{"index_col": 0} | cure)
    ).success


def test_text_frames_and_masks():
    import dask.array as da

    with pytest.raises(TypeError, match=r"astype\(float\)"):
        sdls.nearest_psd(TABLE.astype(str))
    X = sdls.nearest_correlation(TABLE).X
    assert_allclose((TABLE.iloc[::-1, ::-1] - X).toarray(), TABLE - X.toarray(), atol=1e-15)
    assert_allclose((TABLE + X).toarray(), TABLE + X.toarray())
    masked = da.from_array(np.ma.masked_greater(TABLE.to_numpy(), 0.99), chunks=2)
    for make in (sdls.SampleCovariance, lambda loadings: sdls.FactorModel(loadings, 1.0)):
        with pytest.raises(ValueError, match="masked"):
            make(masked)
