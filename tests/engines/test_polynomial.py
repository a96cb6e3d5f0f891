"""X as a polynomial in W: its promises, when it is chosen, and what can be done with it."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import lowrank_sdls as sdls

from ..problems.general import verdict
from ..problems.polynomials import by_products, polynomial_case
from ..problems.spectra import as_operator, eigenvalues

N = 2400  # above every size at which X or W is formed


def cut_off(n, lag=6, memory=0.9):
    lags = np.arange(-lag, lag + 1)
    return sp.diags_array(memory ** np.abs(lags), offsets=lags, shape=(n, n), format="csr")


@pytest.mark.parametrize(
    "seeds", [range(35), pytest.param(range(35, 150), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_seeded_problems_against_dense_eigenvalues(seeds):
    found = {seed: verdict(case := polynomial_case(seed), case.solve()) for seed in seeds}
    assert {seed: it for seed, it in found.items() if it not in ("solved", "infeasible")} == {}


@pytest.mark.parametrize("rtol", [None, 1e-3])
def test_a_known_spectrum_is_repaired_within_the_gap(rtol):
    values = np.random.default_rng(0).normal(0.5, 1, 20_000)
    result = sdls.nearest_psd(as_operator(values), method="polynomial", rtol=rtol)
    # ‖X − G‖² exceeds ‖G₋‖² by ‖X − G₊‖² − 2⟨X, G₋⟩, which random vectors estimate closely.
    probes = np.random.default_rng(1).standard_normal((values.size, 16))
    above, below = (as_operator(part) @ probes for part in (values.clip(0), values.clip(max=0)))
    product, least = result.X @ probes, np.sum(values.clip(max=0) ** 2)
    excess = np.sum((product - above) ** 2 - 2 * product * below) / 16
    assert 0 < excess <= (rtol or 1e-2) * least
    distance = np.sqrt(least + excess)
    assert result.distance == pytest.approx(distance, rel=0.04)
    assert result.certificate.psd == "proved" and "estimates" in result.certificate.evidence


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
def test_the_default_call_takes_it_where_nothing_exact_fits(form):
    G = form(cut_off(12_000))
    result = sdls.nearest_psd(G, max_memory=3e8)
    assert result.success and result.route == sdls.diagnose(G, max_memory=3e8).route == "polynomial"
    assert f"degree {result.X.degree}" in result.message and "max_memory" in result.message
    assert 0 < result.certificate.gap < 0.01


def test_it_stands_in_for_a_dense_solve_that_would_pass_the_time_limit():
    G, limits = cut_off(40_000), {"max_memory": 1e12, "time_limit": 60}
    assert sdls.diagnose(G, max_memory=1e12).route == "dense"
    assert sdls.diagnose(G, **limits).route == sdls.nearest_psd(G, **limits).route == "polynomial"


@pytest.mark.parametrize("shape", ["singular", "smooth"])
def test_it_never_replaces_an_exact_answer_that_fits(shape):
    values = eigenvalues(np.random.default_rng(0), 8000, shape, 12, 1.0)
    result = sdls.nearest_psd(as_operator(values), max_memory=3e8)
    assert result.route == "subspace" and result.X.degree is None
    assert result.distance == pytest.approx(np.linalg.norm(values.clip(max=0)))


@pytest.mark.parametrize("singular", [False, True])
def test_a_valid_matrix_comes_back_as_it_is(singular):
    G = sp.diags_array([-1.0, 3.0 - singular, -1.0], offsets=[-1, 0, 1], shape=(N, N))
    result = sdls.nearest_psd(G, method="polynomial")
    assert (result.distance, result.X.degree) == (0, 1) and not (result.X.tosparse() != G).nnz


def test_max_condition_holds():
    with by_products():
        result = sdls.nearest_psd(cut_off(1100, 20), method="polynomial", max_condition=100)
    values = np.linalg.eigvalsh(result.X.toarray())
    assert 90 < values[-1] / values[0] <= 100


def test_products_are_counted_and_follow_the_degree():
    G, seen = cut_off(N), []
    counting = sp.linalg.LinearOperator(
        G.shape, None, matmat=lambda x: seen.append(x.shape[1]) or G @ x, dtype=float
    )
    book = sdls.Variance(np.ones(N), equal=0.9, relative=True)
    result = sdls.solve(counting, book, method="polynomial")
    assert result.nmatvec == sum(seen)
    result.X @ np.ones(N)
    assert sum(seen) - result.nmatvec == result.X.degree


@pytest.fixture(scope="module", params=["plain", "views and weights"])
def labelled(request):
    """A result with labels, its G, and its X as an array."""
    rng, names = np.random.default_rng(0), pd.Index([f"s{i}" for i in range(N)])
    G = sdls.FactorModel(pd.DataFrame(rng.normal(0, 0.3, (N, 2)), names), cut_off(N))
    options = {"floor": 0.02}
    if request.param != "plain":
        weights, books = rng.uniform(0.5, 2, N), rng.normal(size=(N, 3))
        view = sdls.Variance(books, equal=[0.5, 1, 2], relative=True)
        options = {"floor": 0.02 / weights, "weights": weights, "constraints": view}
    result = sdls.solve(G, method="polynomial", **options)
    return result, G, result.X.toarray()


def test_methods_agree_with_the_array(labelled):
    (result, _, array), rng = labelled, np.random.default_rng(1)
    X, b = result.X, pd.Series(rng.normal(size=N), result.X.labels)
    assert_allclose(X.solve(b[::-1]), np.linalg.solve(array, b), atol=1e-7)
    assert X.logdet(rtol=0.02) == pytest.approx(np.linalg.slogdet(array)[1], rel=0.02)
    R = X.root()
    assert_allclose(R @ (R.T @ b[::-1]), array @ b, atol=1e-9)
    assert_allclose(X.block(["s7", "s5"]), array[np.ix_([7, 5], [7, 5])])
    assert_allclose(X.entries([3, 3, 3, 9], [1, 2, 3, 9]), array[[3, 3, 3, 9], [1, 2, 3, 9]])
    assert_allclose(X.select(["s1", "s2"]).diagonal(), array.diagonal()[1:3])
    assert_allclose(X.sample(400, rng=0).var(axis=0).mean(), array.diagonal().mean(), rtol=0.05)
    scales = rng.uniform(1, 2, N)
    assert_allclose((3 * X.transform(scales)).solve(scales * b), X.solve(b) / scales / 3, atol=1e-7)


def test_changes_are_true(labelled):
    result, _, array = labelled
    moved = result.changes(top=3).volatilities
    assert len(moved) == 3
    assert_allclose(moved.after**2, array.diagonal()[result.X.labels.get_indexer(moved.index)])


def test_it_survives_a_file_and_a_pickle(labelled, tmp_path):
    (result, G, array), b = labelled, np.arange(N)
    result.save(tmp_path / "x.npz")
    for copy in (sdls.load(tmp_path / "x.npz"), pickle.loads(pickle.dumps(result))):
        assert copy.X.degree == result.X.degree and copy.X.labels.equals(G.labels)
        assert_allclose(copy.X @ b, array @ b)


def test_a_saved_operator_needs_g_again(tmp_path):
    G, b = aslinearoperator(cut_off(N)), np.ones(N)
    options = {"weights": np.linspace(1, 2, N), "floor": 0.01, "method": "polynomial"}
    result = sdls.solve(G, sdls.Variance(b, upper=0.5, relative=True), **options)
    result.save(tmp_path / "x.npz")
    assert_allclose(sdls.load(tmp_path / "x.npz", G=G).X @ b, result.X @ b)
    with pytest.raises(ValueError, match="different G"):
        sdls.load(tmp_path / "x.npz", G=2 * G)


def test_a_singular_optimum_is_not_inverted():
    with pytest.raises(np.linalg.LinAlgError, match="floor"):
        sdls.nearest_psd(cut_off(N), method="polynomial").X.solve(np.ones(N))


def test_a_soft_view_goes_about_its_fraction_of_the_way():
    G, book = cut_off(400), np.ones(400)
    view = sdls.Variance(book, equal=0.5, relative=True, confidence=0.5)
    with by_products():
        rough, exact = (sdls.solve(G, view, method=method) for method in ("polynomial", "auto"))
    assert rough.summary().after == pytest.approx(exact.summary().after, rel=1e-3)


def test_a_run_that_is_cut_short_is_psd(capsys):
    with pytest.warns(sdls.ConvergenceWarning, match="iteration limit"):
        result = sdls.nearest_psd(
            cut_off(N, 30, 0.95), method="polynomial", maxiter=1, progress=True
        )
    assert np.linalg.eigvalsh(result.X.toarray())[0] > -1e-10 and result.certificate.gap > 0.01
    assert "gap=" in capsys.readouterr().err


def test_a_gap_that_is_out_of_reach_is_given_up():
    with pytest.warns(sdls.ConvergenceWarning, match="a larger rtol"):
        result = sdls.nearest_psd(cut_off(N, 30, 0.95), method="polynomial", rtol=1e-10)
    assert result.status is sdls.Status.STALLED and result.certificate.gap < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": sdls.Diagonal(equal=1)}, "keep_pattern=True takes them"),
        ({"constraints": sdls.Diagonal(np.arange(N - 1), equal=1)}, "keep_pattern=True takes them"),
        ({"G": aslinearoperator(cut_off(10**6)), "constraints": sdls.Trace(equal=1)}, "transform"),
        ({"keep_pattern": True}, "another form"),
        ({"weights": "inverse"}, "Pass a vector as weights"),
    ],
)
def test_what_it_refuses(options, message):
    with pytest.raises(ValueError, match=message):
        sdls.solve(**{"G": cut_off(N), "method": "polynomial"} | options)


def test_the_advice_for_a_fixed_diagonal_works():
    X = sdls.nearest_psd(aslinearoperator(cut_off(N)), method="polynomial").X
    scaled = X.transform(np.sqrt(4.0 / X.sample(1000, rng=0).var(axis=0)))
    assert_allclose(scaled.entries(np.arange(50), np.arange(50)), 4, rtol=0.2)
