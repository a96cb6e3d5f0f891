"""Relative bounds, correlations, inverse weights, sums of models and max_condition."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import lowrank_sdls as sdls

from ..problems.general import outer, verdict
from ..problems.views import view_case
from ..reference import Twin

NAMES = pd.Index(list("abcdef"))


def model(n=6, k=2, seed=0):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(0.3, 1, (n, k))
    return sdls.FactorModel(
        pd.DataFrame(loadings, NAMES) if n == 6 else loadings, rng.uniform(0.5, 2, n)
    )


def correlation(X, u, v):
    return u @ X @ v / np.sqrt((u @ X @ u) * (v @ X @ v))


@pytest.mark.slow
def test_slice_of_the_stress_run_on_views():
    counts = Counter(verdict(case, case.solve()) for case in map(view_case, range(100)))
    assert set(counts) <= {"solved", "not converged"} and counts["solved"] >= 95


def test_a_completion_that_is_definite_only_by_rounding():
    case = view_case(40145)
    assert verdict(case, case.solve()) == "solved"


# Relative bounds


def test_multiples_of_negative_values_and_of_zero():
    G = np.array([[2.0, -1, 0], [-1, 2, 0], [0, 0, 1]])

    def entry(i, j, **bounds):
        return sdls.solve(G, sdls.Entries(i, j, **bounds, relative=True)).X.toarray()[i, j]

    assert entry(0, 1, equal=1.5) == pytest.approx(-1.5)
    assert entry(0, 1, lower=1.2, upper=1.5) == pytest.approx(-1.2)
    assert entry(0, 2, equal=1) == entry(0, 2, upper=2) == entry(0, 2, equal=0) == 0
    with pytest.raises(ValueError, match=r"X\[0, 1\] is negative in G \(-1\).*both sides"):
        entry(0, 1, upper=0.5)
    with pytest.raises(ValueError, match=r"X\[0, 2\] is zero in G"):
        entry(0, 2, equal=2)
    with pytest.raises(TypeError, match="relative must be True or False"):
        sdls.Trace(equal=1, relative="yes")


def test_a_multiple_counts_a_kept_skew_part_and_kept_factors():
    G = np.array([[2.0, 1.0], [0.5, 2.0]])
    result = sdls.solve(G, sdls.Entries(0, 1, equal=1.5, relative=True), asymmetry="keep")
    assert result.X.toarray()[0, 1] == pytest.approx(1.5)
    G = sdls.FactorModel(np.ones((3, 1)), sp.eye_array(3) + 0.1 * np.ones((3, 3)))
    views = [sdls.Trace(equal=1.5, relative=True), sdls.Correlation(0, 1, equal=0.7)]
    X = sdls.solve(G, views, keep_pattern=True).X.toarray()
    assert_allclose([X.trace(), X[0, 0], X[0, 1]], [1.5 * 6.3, 3.15, 0.7 * 3.15], rtol=1e-6)


# Correlations


@pytest.mark.parametrize(
    "options", [{}, {"weights": "inverse"}, {"factors": 3}, {"keep_loadings": True}]
)
def test_a_correlation_of_books_holds_or_takes_their_variances(options, tmp_path):
    G, books = model(), pd.DataFrame({"x": {"a": 1, "b": 1}, "y": {"c": 1, "f": 2}}).fillna(0)
    u, v = books.reindex(NAMES).fillna(0).to_numpy().T
    before = G.toarray()
    views = [
        sdls.Correlation(books["x"], books["y"], equal=0.2),
        sdls.Variance(books["y"] / 3, equal=2, relative=True),
    ]
    result = sdls.solve(G, views, **options)
    X, table = result.X.toarray(), result.summary().to_frame()
    alone = sdls.solve(G, views[1], **options).X.toarray()
    assert_allclose([u @ X @ u, v @ X @ v], [u @ alone @ u, 2 * v @ before @ v], rtol=1e-5)
    assert correlation(X, u, v) == pytest.approx(0.2, rel=1e-5)
    assert list(table.index) == ["constraints[0] Correlation 'x'", "constraints[1] Variance 'y'"]
    assert_allclose(list(table.iloc[0, :4]), [correlation(before, u, v), 0.2, 0.2, 0.2], rtol=1e-5)
    result.save(tmp_path / "a.npz")
    again = sdls.solve(G, views, warm_start=sdls.load(tmp_path / "a.npz"), **options)
    assert (
        again.distance == pytest.approx(result.distance, rel=1e-5) and len(again.multipliers) == 2
    )


def test_kept_loadings_under_a_correlation_of_two_assets():
    G, eye = model(), np.eye(6)
    before = G.toarray()
    result = sdls.solve(G, sdls.Correlation("a", "b", equal=0.3), keep_loadings=True)
    X = result.X.toarray()
    assert result.success and correlation(X, eye[0], eye[1]) == pytest.approx(0.3, rel=1e-5)
    assert_allclose(X.diagonal()[:2], before.diagonal()[:2], rtol=1e-6)


def test_held_variances_agree_with_cvxpy_and_the_multiplier_is_a_price():
    G, eye = model().toarray(), np.eye(6)
    u, v = np.array([1.0, 1, 0, 0, -1, 0]), eye[3]
    U = np.column_stack([u, v])
    held = np.diag(U.T @ G @ U)
    bounds = np.append(held, 0.95 * np.sqrt(held.prod()))
    twin = Twin(G, np.vstack([outer(U, U), outer(U[:, :1], U[:, 1:])]), bounds, bounds)
    result, further = (sdls.solve(G, sdls.Correlation(u, 3, lower=rho)) for rho in (0.95, 0.9501))
    assert result.certificate.objective == pytest.approx(twin.by_cvxpy()[1], rel=1e-6)
    slope = (further.certificate.objective - result.certificate.objective) / 1e-4
    assert -result.multipliers[0][0] == pytest.approx(slope, rel=1e-2)


@pytest.mark.parametrize("options", [{}, {"factors": 4}])
def test_correlations_of_assets_by_label(options):
    G = model()
    wanted = pd.Series({("a", "c"): 0.1, ("a", "b"): 0.6})
    views = [sdls.Diagonal(equal=1), sdls.Correlation("a", ["b", "c"], equal=wanted)]
    result = sdls.solve(G, views, **options)
    assert_allclose(result.X.entries("a", ["b", "c"]), [0.6, 0.1], rtol=1e-6)
    assert result.multipliers[1].index.tolist() == [("a", "b"), ("a", "c")]


def test_relative_and_pegged_correlations():
    G, eye = model().toarray(), np.eye(6)
    X = sdls.solve(G, sdls.Correlation(0, 1, equal=0.5, relative=True)).X.toarray()
    assert correlation(X, eye[0], eye[1]) == pytest.approx(correlation(G, eye[0], eye[1]) / 2)
    for left, right in ((0, 1), (eye[0], eye[1]), ([1, 0, 0, 0, 0, 0], 1)):
        X = sdls.solve(G, sdls.Correlation(left, right, equal=-1)).X.toarray()
        assert_allclose([correlation(X, eye[0], eye[1]), X[0, 0]], [-1, G[0, 0]], rtol=1e-6)


@pytest.mark.parametrize(
    ("view", "cause"),
    [
        (sdls.Correlation(0, 1, equal=1.2), r"cannot be 1.2, outside \[-1, 1\]"),
        (sdls.Correlation(0, 1, equal=3, relative=True), "cannot be 1.5"),
        (sdls.Correlation(0, 2, lower=0.1), "variance is not positive"),
        (sdls.Correlation([0, 0, 1], [1, 2, 2], equal=0), "weights or assets"),
        (sdls.Correlation(0, 5, equal=0), "out of range"),
    ],
)
def test_correlations_that_make_no_sense(view, cause):
    with pytest.raises(ValueError, match=cause):
        sdls.solve([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 0]], view)


def test_a_held_correlation_is_named_in_a_contradiction():
    views = [sdls.Correlation("a", "b", equal=0.1), sdls.Entries("a", "b", equal=1, relative=True)]
    with pytest.warns(
        sdls.ConvergenceWarning, match=r"contradict.*\[0\] Correlation.*\[1\] Entries"
    ):
        sdls.solve(model(), views)


# Inverse weights


# Sums and multiples


def test_models_add_and_scale():
    G, links = model(), sp.diags_array([0.1, 0.1], offsets=[-1, 1], shape=(6, 6))
    H = sdls.FactorModel(pd.DataFrame({"oil": np.arange(6.0)}, NAMES)[::-1], 1.0)
    g, h = G.toarray(), H.to_frame().loc[NAMES, NAMES].to_numpy()
    for found, expected, factors in [
        (0.25 * G, g / 4, 2),
        (G * np.float64(2) / 8, g / 4, 2),
        (G + H, g + h, 3),
        (G - 0.25 * G, 0.75 * g, 2),
        (G + links, g + links, 2),
        (links + G, g + links, 2),
        (G - H, g - h, None),
        (-G, -g, None),
        (np.eye(6) - G, np.eye(6) - g, None),
    ]:
        assert_allclose(found.toarray(), expected, atol=1e-14)
        assert found.labels.equals(NAMES)
        assert factors is None or found.loadings.shape == (6, factors)
    assert list((G + H).factor_labels) == [0, 1, "oil"]
    assert sdls.diagnose(G - H).structure == "diagonal plus rank 3"
    assert_array_equal(G.toarray(), g)
    with pytest.raises(ValueError, match=r"has shape \(7, 7\)"):
        G + model(7)


def test_a_share_of_a_large_model_as_its_floor(tmp_path):
    G, books = model(50_000, 5), np.random.default_rng(0).normal(size=(50_000, 3))
    result = sdls.solve(G, sdls.Variance(books, equal=[0.3, 0.5, 2], relative=True), floor=0.25 * G)
    tests = np.column_stack([books, result.X.factors])
    assert np.all(
        np.sum(tests * (result.X @ tests), 0) >= 0.25 * (1 - 1e-6) * np.sum(tests * (G @ tests), 0)
    )
    with pytest.raises(ValueError, match="the floor alone gives"):
        sdls.solve(G, sdls.Variance(books, equal=0.2, relative=True), floor=0.25 * G)


# The condition number


def test_the_advice_on_a_stack_works():
    rng = np.random.default_rng(0)
    for count in (3, 200):
        stack = np.triu(rng.uniform(-1, 1, (count, 4, 4)), 1)
        stack = stack + stack.mT + np.eye(4)
        with pytest.raises(ValueError, match="block_diag") as caught:
            sdls.nearest_correlation(stack)
        joined, parted = str(caught.value).partition("pass ")[2][:-1].split(", and get the stack")
        result = sdls.nearest_correlation(eval(joined, {**vars(sp), "stack": stack}))
        back = eval(parted.removeprefix(" back as "), {"np": np, "result": result})
        assert_allclose(back[1], sdls.nearest_correlation(stack[1]).X.toarray(), atol=1e-5)
