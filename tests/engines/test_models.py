"""Answers that stay a factor model: keep_loadings, factors and rank."""

import pickle
import tracemalloc
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator

import lowrank_sdls as sdls
from lowrank_sdls._engines.models.factors import lower_bounds as bounds
from lowrank_sdls._engines.models.loadings import newton_system
from lowrank_sdls._operators import Dense

from ..problems.forms import KEYWORDS, KINDS, LOADINGS, form_case
from ..problems.general import black_box, verdict
from ..reference_data import variance_arguments

EACH = [{"keep_loadings": True}, {"factors": 5}, {"rank": 6}]
each_form = pytest.mark.parametrize("form", EACH, ids=KEYWORDS)


def stress(n=300, k=4, unit=1.0, seed=0):
    """A model, and targets for the variances of three broad books."""
    rng = np.random.default_rng(seed)
    loadings = np.column_stack([rng.normal(1, 0.3, n), rng.normal(0, 0.4, (n, k - 1))])
    G = sdls.FactorModel(loadings * unit**0.5, unit * rng.uniform(0.5, 2, n))
    books = (loadings[:, 1:4] > 0) / n
    return G, books, np.sum(books * (G @ books), axis=0) * [1.2, 0.9, 1.1]


@pytest.mark.parametrize("loadings", sorted(set(LOADINGS)))
@pytest.mark.parametrize("kind", sorted(set(KINDS)))
def test_kept_loadings_agree_with_cvxpy(kind, loadings):
    seed = 7 * KINDS.index(kind) + LOADINGS.index(loadings)
    case = form_case(
        seed, keyword="keep_loadings", n=8, loadings=loadings, twist="none", kinds=[kind]
    )
    assert verdict(case, case.solve()) == "solved"


def test_conjugate_gradients_give_the_answer_of_the_direct_solve(monkeypatch):
    G, books, targets = stress()
    constraints = [sdls.Variance(books, equal=targets), sdls.Diagonal(upper=1.3 * G.diagonal())]
    direct = sdls.solve(G, constraints, keep_loadings=True, floor=0.8 * G.specific_variance)
    monkeypatch.setattr(newton_system, "_MOST_HEAVY", 20)
    result = sdls.solve(G, constraints, keep_loadings=True, floor=0.8 * G.specific_variance)
    assert result.distance == pytest.approx(direct.distance, rel=1e-6) and direct.distance > 1


@pytest.mark.slow
def test_slice_of_the_stress_run_on_forms():
    """Then circling steps, a trace beside a fixed diagonal, and warm starts in other units."""
    cases = map(form_case, [*range(120), 2580, 192, 225, 557, 601, 773, 796, 1159, 2009])
    counts = Counter(verdict(case, case.solve()) for case in cases)
    assert set(counts) == {"solved", "infeasible"}


def in_units(unit, form):
    G, books, targets = stress(unit=unit)
    views = sdls.Variance(books, equal=targets)
    result = sdls.nearest_covariance(G, constraints=views, floor=0.1 * unit, **form)
    return result.X.toarray() / unit, result.distance / unit


@pytest.mark.slow
@pytest.mark.parametrize("form", [*EACH[:2], {"rank": 4}], ids=KEYWORDS)
def test_scaling_changes_only_the_scale(form):
    X, distance = in_units(1.0, form)
    for other, other_distance in (in_units(1e-12, form), in_units(1e12, form)):
        assert other_distance == pytest.approx(distance, rel=1e-6)
        assert np.linalg.norm(other - X) <= 1e-3 * distance


@pytest.mark.slow
def test_only_rounding_can_choose_between_like_minima():
    """Two spare factors have many ways to fit noise. A power of two rounds nothing."""
    (X, distance), exact, rounded = (in_units(u, {"rank": 6}) for u in (1.0, 2.0**40, 1e12))
    assert_allclose(exact[0], X, atol=1e-9)
    assert rounded[1] == pytest.approx(distance, rel=1e-4)


@each_form
def test_correlations_with_a_floor_and_weights(form):
    G, weights = stress(80)[0], np.linspace(1, 3, 80)
    scale = np.sqrt(G.diagonal()) * np.linspace(0.9, 1.1, 80)
    G = sdls.FactorModel(G.loadings / scale[:, None], G.specific_variance / scale**2)
    result = sdls.nearest_correlation(G, floor=0.2, weights=weights, **form)
    X, model = result.X.toarray(), result.X.to_factor_model()
    assert np.all(X.diagonal() == 1) and model.specific_variance.min() >= 0.2
    assert_allclose(model.toarray(), X, atol=1e-12)
    weighted = (X - G.toarray()) * np.sqrt(np.outer(weights, weights))
    assert result.distance == pytest.approx(np.linalg.norm(weighted))
    assert_allclose(result.X.solve(X[0]), np.eye(80)[0], atol=1e-10)


@pytest.mark.slow
@each_form
def test_a_warm_start_begins_near_the_answer_and_survives_a_file(form, tmp_path):
    G, books, targets = stress()

    def solved(targets, start=None):
        views = sdls.Variance(books, equal=targets)
        return sdls.nearest_covariance(G, constraints=views, warm_start=start, **form)

    solved(targets).save(tmp_path / "a.npz")
    cold, warm = solved(1.001 * targets), solved(1.001 * targets, sdls.load(tmp_path / "a.npz"))
    assert warm.distance == pytest.approx(cold.distance, rel=1e-3)
    off = [abs(run.history[0].objective - run.certificate.objective) for run in (warm, cold)]
    assert off[0] < off[1] / 3


def test_labels_survive(tmp_path):
    G, books, targets = stress(40)
    assets, factors = pd.Index([f"A{i}" for i in range(40)]), pd.Index(list("msvq"), name="factor")
    G = sdls.FactorModel(pd.DataFrame(G.loadings, assets, factors), G.specific_variance)
    views = sdls.Variance(pd.DataFrame(books, assets)[::-1], equal=targets)
    result = sdls.solve(G, views, keep_loadings=True)
    result.save(tmp_path / "a.npz")
    again = sdls.solve(result.X, views, keep_loadings=True, floor=1.0)
    for X in (
        result.X,
        sdls.load(tmp_path / "a.npz").X,
        pickle.loads(pickle.dumps(result)).X,
        again.X,
    ):
        model = X.to_factor_model()
        assert model.factor_labels.identical(factors) and model.labels.equals(assets)
        assert_array_equal(model.loadings, G.loadings)
    assert "m" not in sdls.solve(G, views, factors=4).X.to_factor_model().factor_labels
    names = sdls.solve(G, views).X.to_factor_model().factor_labels
    assert list(names[:5]) == [*factors, "added 0"]


def test_a_valid_model_comes_back_as_it_is():
    G, books, targets = stress()
    result = sdls.solve(G, sdls.Variance(books, upper=2 * targets), keep_loadings=True)
    model = result.X.to_factor_model()
    assert_array_equal(model.factor_covariance, G.factor_covariance)
    assert_array_equal(model.specific_variance, G.specific_variance)
    assert result.distance == 0
    assert sdls.solve(G, factors=4).distance <= 1e-7 * np.linalg.norm(G.toarray())


def test_redundant_factors_change_as_little_as_the_matrix():
    """A market beside all the sectors, and a factor of one asset."""
    n, rng = 60, np.random.default_rng(0)
    sectors = np.arange(n)[:, None] % 3 == np.arange(3)
    loadings = np.column_stack([np.ones(n), sectors, np.eye(n)[0]])
    G = sdls.FactorModel(loadings, rng.uniform(1, 2, n), np.eye(5) + 0.2)
    book = sectors[:, 1] / 20
    result = sdls.solve(G, sdls.Variance(book, equal=1.001 * book @ (G @ book)), keep_loadings=True)
    model = result.X.to_factor_model()
    assert_allclose(model.factor_covariance, G.factor_covariance, atol=0.01)
    assert_allclose(model.specific_variance, G.specific_variance, atol=0.01)


def test_the_barrier_leaves_tiny_variances_alone():
    G, books, _ = stress()
    scale = np.where(np.arange(300) < 30, 1e-4, 1.0)
    G = sdls.FactorModel(G.loadings * scale[:, None], G.specific_variance * scale**2)
    books[:30] = 0
    view = sdls.Variance(books[:, 0], equal=1.1 * books[:, 0] @ (G @ books[:, 0]))
    X = sdls.solve(G, view, keep_loadings=True).X
    assert_allclose(X.diagonal()[:30], G.diagonal()[:30], rtol=1e-3)


def test_a_small_change_beside_a_large_market():
    G, books, _ = stress(5000)
    before = books[:, 0] @ (G @ books[:, 0])
    small, large = (
        sdls.solve(G, sdls.Variance(books[:, 0], equal=(1 + step) * before), keep_loadings=True)
        for step in (1e-5, 1e-3)
    )
    assert large.distance == pytest.approx(100 * small.distance, rel=1e-5)


@pytest.mark.slow
def test_a_form_that_is_too_restrictive_is_told_from_a_contradiction():
    G, eye = sdls.FactorModel(np.ones((4, 1)), 1.0), np.eye(4)
    opposed = sdls.Covariance(eye[:, :3], eye[:, [1, 2, 0]], equal=-0.4)
    for form, status, richer in (
        ({"keep_loadings": True}, "INFEASIBLE", "factors=4"),
        ({"factors": 1}, "STALLED", "factors=4"),
        ({"rank": 1}, "STALLED", "rank=4"),
    ):
        with pytest.warns(sdls.ConvergenceWarning, match=f"restrictive.*Some PSD matrix.*{richer}"):
            result = sdls.solve(G, opposed, **form)
        assert result.status.name == status and np.linalg.eigvalsh(result.X.toarray())[0] > -1e-12
        key, count = richer.split("=")
        assert sdls.solve(G, opposed, **{key: int(count)}).success
        with pytest.warns(sdls.ConvergenceWarning, match="^No positive semidefinite matrix"):
            result = sdls.solve(G, [opposed, sdls.Diagonal(equal=0.7)], **form)
        assert result.status.name == "INFEASIBLE"


@each_form
@pytest.mark.parametrize("limit", [{"maxiter": 1}, {"time_limit": 0}])
def test_a_run_that_is_cut_short_says_so(form, limit):
    G, books, targets = stress()
    with pytest.warns(sdls.ConvergenceWarning, match="limit was reached"):
        result = sdls.nearest_covariance(
            G, constraints=sdls.Variance(books, equal=targets), **form, **limit
        )
    assert np.linalg.eigvalsh(result.X.to_factor_model().factor_covariance)[0] >= 0


@each_form
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"keep_pattern": True}, "each name a form"),
        ({"floor": -0.1}, "not negative"),
        ({"method": "newton"}, "method of its own"),
        ({"eigensolver": "lanczos"}, "no eigensolver"),
    ],
)
def test_what_a_form_does_not_take(form, options, cause):
    with pytest.raises(ValueError, match=cause):
        sdls.nearest_covariance(stress(9)[0], **form, **options)


@pytest.mark.parametrize("option", ["floor", "weights"])
def test_only_rank_takes_a_matrix(option, tmp_path):
    """With no constraints, the answer is the floor plus the leading eigenpairs of the rest."""
    model, matrix = stress(9)[0], {option: 0.01 * (np.eye(9) + 0.1)}
    for form in ({"keep_loadings": True}, {"factors": 2}):
        with pytest.raises(ValueError, match=r"not a matrix.*rank takes one"):
            sdls.nearest_psd(model, **form, **matrix)
    floor, root = matrix.get("floor", 0), np.linalg.cholesky(matrix.get("weights", np.eye(9)))
    values = np.linalg.eigvalsh(root.T @ (model.toarray() - floor) @ root)
    result = sdls.nearest_psd(model, rank=2, **matrix)
    assert result.distance == pytest.approx(np.linalg.norm(values[:-2]), rel=1e-6)
    result.save(tmp_path / "a.npz")
    assert np.linalg.matrix_rank(sdls.load(tmp_path / "a.npz").X.toarray() - floor, 1e-9) == 2
    again = sdls.nearest_psd(model, rank=2, warm_start=result, **matrix)
    assert again.distance == pytest.approx(result.distance, rel=1e-6)


@each_form
def test_entries_are_the_covariances_of_unit_vectors(form):
    model, rows, cols, eye = stress(300)[0], [0, 0, 7], [1, 2, 90], np.eye(300)
    bounds = {"equal": [1.1, 0.8, 1.2], "relative": True}
    found, twin = (
        sdls.nearest_covariance(model, constraints=view, **form)
        for view in (
            sdls.Entries(rows, cols, **bounds),
            sdls.Covariance(eye[:, rows], eye[:, cols], **bounds),
        )
    )
    assert found.distance == pytest.approx(twin.distance, rel=1e-4)
    assert_allclose(found.X.entries(rows, cols), bounds["equal"] * model.entries(rows, cols), 1e-6)


@pytest.mark.parametrize(
    ("G", "options", "error", "cause"),
    [
        (np.eye(3), {"keep_loadings": True}, ValueError, "needs a FactorModel"),
        (sdls.SampleCovariance(np.eye(3)), {"keep_loadings": True}, ValueError, "factors=k"),
        (np.eye(3), {"factors": 0}, ValueError, "factors must be between 1 and 3"),
        (np.eye(3), {"rank": 4}, ValueError, "rank must be between 1 and 3"),
        (np.eye(3), {"rank": 1.5}, TypeError, "an integer"),
        (np.eye(3), {"factors": True}, TypeError, "an integer"),
        (np.tri(3), {"rank": 1, "asymmetry": "keep"}, ValueError, "skew"),
        (sp.eye_array(10**5), {"rank": 9000}, sdls.ProblemTooLargeError, "fewer factors"),
    ],
)
def test_bad_requests(G, options, error, cause):
    with pytest.raises(error, match=cause):
        sdls.nearest_psd(G, max_memory=1e9, **options)


@pytest.mark.parametrize("given", [np.asarray, sp.csr_array, black_box])
@pytest.mark.parametrize("n", [60, 1100])
def test_a_limited_rank_without_constraints_is_a_truncated_eigendecomposition(given, n):
    rng = np.random.default_rng(0)
    half = rng.normal(size=(n, 8)) * (rng.random((n, 8)) < 0.2)
    G = half * [9, 6, 4, 1, 0.5, -1, -7, -20] @ half.T + np.diag(rng.random(n))
    values = np.linalg.eigvalsh(G)
    result = sdls.nearest_psd(given((G + G.T) / 2), rank=3)
    assert result.distance == pytest.approx(np.linalg.norm(values[:-3]), rel=1e-6)
    assert result.certificate.dual_bound <= values[:-3] @ values[:-3] / 2
    assert result.certificate.gap < 1e-4


def test_the_bound_from_a_subspace_holds_at_a_poor_one():
    rng = np.random.default_rng(0)
    basis, values = np.linalg.qr(rng.normal(size=(200, 200)))[0], np.linspace(-3, 2, 200) ** 3
    W = Dense(basis * values @ basis.T)
    for Y in (basis[:, :4], basis[:, -5:-1], basis[:, -4:] + 0.02 * rng.normal(size=(200, 4))):
        assert np.all(bounds._leading_from_above(W, Y, rng) >= values[-4:])


@pytest.mark.parametrize("form", [{"factors": 2}, {"rank": 2}])
def test_no_start_of_another_optimiser_does_better_or_beats_the_bound(form):
    rng = np.random.default_rng(1)
    G = np.corrcoef(rng.normal(size=(14, 2)) @ rng.normal(size=(2, 9)) + rng.normal(size=(14, 9)))
    result = sdls.nearest_correlation(G, **form)

    def objective(flat):
        rows = flat.reshape(14, -1)
        Y = (rows / np.linalg.norm(rows, axis=1, keepdims=True))[:, :2]
        return np.sum(np.triu(Y @ Y.T - G, 1) ** 2)

    width = 3 if "factors" in form else 2
    best = min(minimize(objective, rng.normal(size=14 * width)).fun for _ in range(4))
    assert 0.2 * best < result.certificate.dual_bound <= best
    assert result.certificate.objective <= best * (1 + 1e-5)


@pytest.mark.slow
def test_memory_is_linear():
    n, rng = 20_000, np.random.default_rng(0)
    links = sp.triu(sp.random_array((n, n), density=4 / n, rng=rng), 1)
    G, books, targets = stress(n)
    tracemalloc.start()
    fitted = sdls.nearest_correlation(0.3 * (links + links.T) + sp.eye_array(n), factors=3)
    kept = sdls.solve(G, sdls.Variance(books, equal=targets), keep_loadings=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (fitted.route, kept.route) == ("fitted-factors", "kept-loadings") and peak < 2000 * n
    assert sdls.diagnose(G, rank=2).route == "fitted-factors"


# The answers printed by Gao and Sun (2010, table 1), and in the NAG Library's manual.

GAO_AND_SUN = {2: "156.4", 5: "78.83", 10: "38.68", 15: "23.24", 20: "15.71", 25: "11.45"}
GAO_AND_SUN |= {30: "8.795", 35: "7.019", 40: "5.764", 45: "4.841", 50: "4.139", 60: "3.153"}
GAO_AND_SUN |= {70: "2.504", 80: "2.050", 90: "1.718", 100: "1.467", 125: "1.048"}


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "printed"), GAO_AND_SUN.items())
def test_gao_and_suns_table(rank, printed):
    i = np.arange(500)
    G = 0.5 + 0.5 * np.exp(-0.05 * abs(i - i[:, None]))
    result = sdls.nearest_correlation(G, rank=rank)
    X = result.X.toarray()
    assert round(np.linalg.norm(X - G), len(printed.partition(".")[2])) <= float(printed)
    assert np.linalg.matrix_rank(X) == rank and (rank < 5 or result.certificate.gap < 1e-3)


@pytest.mark.parametrize(
    ("form", "printed"),
    [
        ({"rank": 2}, [-0.9021, 0.2448, 0.1975, -0.6392, 0.2448, -0.9021]),
        ({"factors": 2}, [-0.8934, 0.2418, 0.1939, -0.6384, 0.2418, -0.8934]),
    ],
    ids=["g02ak", "g02ae"],
)
def test_nags_examples(form, printed):
    """Their printed matrices are about 1e-3 from optimal."""
    G = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    X = sdls.nearest_correlation(G, **form).X.toarray()
    assert_allclose(X[np.triu_indices(4, 1)], printed, atol=2e-3)


@pytest.mark.slow
def test_the_stressed_stock_model(reference):
    G, views = variance_arguments(reference.problems.sector_stress())
    result = sdls.nearest_covariance(G, constraints=views, factors=32)
    assert result.distance < 50.15 and result.certificate.gap < 0.02
    assert np.sqrt(2 * result.certificate.dual_bound) <= 49.66  # the distance without a form


@pytest.mark.parametrize("keyword", ["factors", "rank"])
@pytest.mark.parametrize("diagonal", [[2.0], [0.0, 0.0], [1.0, 0.0, 2.0], [-1.0, -1.0], [1.0] * 4])
def test_diagonal_matrices_offer_no_gradient_to_follow(keyword, diagonal):
    kept = np.sort(diagonal).clip(0)
    kept[:-1] *= keyword == "factors"
    distance = sdls.nearest_psd(np.diag(diagonal), **{keyword: 1}).distance
    assert distance == pytest.approx(np.linalg.norm(np.sort(diagonal) - kept), abs=1e-7)


def test_only_products_with_g_are_counted():
    G, seen = np.diag(np.arange(1.0, 31)) + 1, []

    def times(block):
        seen.append(block.size // 30)
        return G @ block

    result = sdls.solve(LinearOperator(G.shape, times, matmat=times, dtype=float), factors=1)
    assert result.nmatvec == sum(seen)
