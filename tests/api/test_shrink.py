"""The least move towards a valid target."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator

import lowrank_sdls as sdls
from lowrank_sdls._api import shrink as module

from ..problems.general import FORMS, black_box, random_matrix, with_spectrum


@pytest.fixture(params=["proved", "probed"])
def psd(request, monkeypatch):
    """Treat a small matrix as a small one, and as a large one."""
    if request.param == "probed":
        monkeypatch.setattr(module, "FORMABLE", 0)
    return request.param


def least_alpha(G, target, floor):
    mu = min(scipy.linalg.eigvalsh(G - floor, target - floor)[0], 0.0)
    return mu / (mu - 1)


def dense(value, n):
    return (
        value.toarray()
        if hasattr(value, "toarray")
        else np.diag(np.full(n, value))
        if np.ndim(value) < 2
        else value
    )


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_any_matrix_target_and_floor(form, psd):
    for seed in range(15):
        rng, unit, n = np.random.default_rng(seed), [1, 1e-12, 1e12][seed % 3], 40
        given, G = random_matrix(
            rng, n, form, rng.choice(["indefinite", "singular", "definite"]), unit
        )
        target = [
            2 * unit,
            unit * rng.uniform(1, 9, n),
            unit * (np.eye(n) + with_spectrum(rng, n, "definite")),
            unit * sp.diags_array([0.4, 2, 0.4], offsets=[-1, 0, 1], shape=(n, n)),
            sdls.FactorModel(rng.normal(size=(n, 2)) * unit**0.5, unit),
        ][seed % 5]
        floor = unit * [0.0, 0.3, rng.uniform(0, 0.5, n), 1e-9][seed % 4]
        result = sdls.shrink(given, target, floor=floor)
        X, T, low, alpha = result.X.toarray(), dense(target, n), dense(floor, n), result.alpha
        assert (result.success, result.psd) == (True, psd)
        assert -1e-12 <= alpha - least_alpha(G, T, low) <= 1e-6
        assert_allclose(X, alpha * T + (1 - alpha) * G, atol=1e-12 * unit)
        assert np.linalg.eigvalsh(X - low)[0] >= -1e-12 * unit
        assert result.distance == pytest.approx(np.linalg.norm(X - G), abs=1e-12 * unit)


def test_structure_and_labels_are_kept(psd):
    n, names = 50, pd.Index([f"A{i}" for i in range(50)])
    band = sp.diags_array([0.9, 1, 0.9], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    X = sdls.shrink(band, floor=0.1).X.tosparse()
    assert X.nnz == band.nnz and np.all(X.diagonal() == 1)
    G = sdls.FactorModel(pd.DataFrame({"market": 1.0}, names), np.linspace(0, 1, n))
    model = sdls.shrink(
        G, pd.Series(2.0 + np.arange(n), names)[::-1], floor=0.1
    ).X.to_factor_model()
    assert list(model.factor_labels) == ["market"] and model.labels.equals(names)
    assert np.all(np.diff(model.specific_variance) > 0)


def test_a_valid_matrix_and_a_constant_variable_stay(psd):
    G = np.pad(np.ones((3, 3)), (0, 1))
    result = sdls.shrink(G)
    assert (result.alpha, result.distance) == (0, 0)
    assert_array_equal(result.X.toarray(), G)
    G[0, 1] = G[1, 0] = 2
    assert sdls.shrink(G).alpha == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize(
    ("target", "floor", "cause"),
    [
        (None, 1.0, r"G's diagonal.* at \[0\]"),
        ([1, 1, 0.1], 0.2, r"target does not clear the floor: at \[2\]"),
        (np.ones((3, 3)), 0.0, "must be positive definite"),
        (np.eye(3) + 0.5, 1.2, "must be positive definite"),
        (np.eye(2), 0.0, "target"),
        (np.tri(3), 0.0, "target is not symmetric"),
    ],
)
def test_a_target_that_will_not_do(target, floor, cause, psd):
    with pytest.raises(ValueError, match=cause):
        sdls.shrink(2 * np.ones((3, 3)) - np.eye(3), target, floor=floor)


@pytest.mark.parametrize("limit", [{"maxiter": 30}, {"time_limit": 0}])
def test_a_long_band_cut_short_is_still_valid(limit):
    n = 5000
    G = sp.diags_array([0.6, 1, 0.6], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    least = 1 - 1 / (1.2 * np.cos(np.pi / (n + 1)))
    with pytest.warns(sdls.ConvergenceWarning, match="a smaller alpha"):
        result = sdls.shrink(black_box(G), 1.0, **limit)
    assert not result.success and least < result.alpha <= (0.5 if "maxiter" in limit else 1)


@pytest.mark.slow
def test_a_long_band():
    n = 5000
    result = sdls.shrink(sp.diags_array([0.6, 1, 0.6], offsets=[-1, 0, 1], shape=(n, n)))
    assert 0 <= result.alpha - (1 - 1 / (1.2 * np.cos(np.pi / (n + 1)))) <= 1e-6


def test_nags_examples(psd):
    """g02an keeps a leading block, and g02ap weights the entries. From the NAG Library's manual."""
    upper, G, H = np.triu_indices(5, 1), np.eye(5), np.eye(5)
    G[upper] = G.T[upper] = [
        -0.0991,
        0.5665,
        -0.5653,
        -0.3441,
        -0.4273,
        0.8474,
        0.4975,
        -0.1837,
        -0.0585,
        -0.2713,
    ]
    block = sdls.shrink(G, scipy.linalg.block_diag(G[:3, :3], np.eye(2)))
    printed = [
        -0.0991,
        0.5665,
        -0.3826,
        -0.2329,
        -0.4273,
        0.5735,
        0.3367,
        -0.1243,
        -0.0396,
        -0.1836,
    ]
    assert_allclose([block.alpha, *block.X.toarray()[upper]], [0.3232, *printed], atol=1e-4)
    assert_array_equal(block.X.toarray()[:3, :3], G[:3, :3])
    H[0, 1], H[1, 0], H[3, 4], H[4, 3] = 1, 1, 0.5, 0.5
    weighted = sdls.shrink(G, H * G, floor=0.1 * np.linalg.eigvalsh(H * G)[0])
    printed = [
        -0.0991,
        0.3799,
        -0.3791,
        -0.2308,
        -0.2865,
        0.5683,
        0.3336,
        -0.1232,
        -0.0392,
        -0.2266,
    ]
    assert_allclose([weighted.alpha, *weighted.X.toarray()[upper]], [0.3294, *printed], atol=1e-4)


def test_an_error_in_a_product_with_g_is_not_blamed_on_the_target():
    S, calls = sp.diags_array(np.linspace(-1, 1, 1100)), []

    def times(block):
        calls.append(None)
        if len(calls) > 6:
            raise np.linalg.LinAlgError("its own cause")
        return S @ block

    with pytest.raises(np.linalg.LinAlgError, match="its own cause"):
        sdls.shrink(LinearOperator(S.shape, times, matmat=times, dtype=float), 1.0)
