"""Diagonal plus low rank with many negative eigenvalues, against the dense route."""

import pickle
import tracemalloc
from collections import Counter
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import lowrank_sdls as sdls
from lowrank_sdls._api.run import read_call
from lowrank_sdls._api.solve import with_defaults
from lowrank_sdls._dual.dense_dual import DenseDual
from lowrank_sdls._engines import negatives
from lowrank_sdls._engines.resolvent.dual import ResolventDual
from lowrank_sdls._operators.bins import Bins
from lowrank_sdls._operators.sparse_rows import SparseRows, has_sparse_rows
from lowrank_sdls._spectrum.contour import contour
from lowrank_sdls._support.threads import own_threads
from lowrank_sdls._transforms.audit import promises as audit
from lowrank_sdls._transforms.standard.form import standardize

from ..problems.general import large_case, structured_route_first, verdict
from ..problems.mixed import model_case
from ..reference import Twin
from ..reference_methods import broken_methods

ROUTE = "diagonal-plus-low-rank"


def stressed(n, orders=1.0, k=4, seed=0):
    """A model, its variances, and targets for the means of five groups."""
    rng = np.random.default_rng(seed)
    deviations = 10 ** (orders / 2 * rng.random(n) ** 2)
    loadings = rng.normal(0.2, 0.3, (n, k)) * deviations[:, None]
    G = sdls.FactorModel(loadings, rng.uniform(0.05, 0.6, n) * deviations**2)
    groups = 1.0 * (np.arange(n)[:, None] % 5 == np.arange(5))
    targets = np.sum(groups * (G @ groups), axis=0) * [2.2, 0.5, 1, 0.8, 1.4]
    lower = np.where(np.arange(5) == 3, -np.inf, targets)
    return G, G.diagonal(), sdls.Variance(groups, lower=lower, upper=targets)


@pytest.mark.parametrize("error", [1e-6, 1e-13])
@pytest.mark.parametrize("epsilon", [5.0, 1e-2, 1e-9])
def test_the_contour_keeps_to_its_stated_error(epsilon, error):
    found = contour(epsilon, 40.0, error)
    t = np.random.default_rng(0).choice([-10, 1e6], 20_000) * np.geomspace(1e-14, 1, 20_000)
    exact = (np.hypot(t, epsilon).astype(np.longdouble) - t) / 2
    exact[t > 0] = (epsilon**2 / (2 * (np.hypot(t, epsilon) + abs(t))))[t > 0]
    sums = (found.weights / (t[:, None] - found.poles)).real.sum(axis=1)
    assert np.abs(sums - exact).max() <= found.error + 1e-14 <= 3 * 40 * error


@pytest.mark.parametrize("n", [1, 40, 30_000])
def test_binned_sums_match_plain_ones(n):
    rng = np.random.default_rng(0)
    B, d = rng.normal(size=(n, 20)), rng.normal(size=n) ** 3 * (rng.random(n) < 0.9)
    x, M, rows = rng.normal(size=(n, 2)), rng.normal(size=(2, 20, 20)), np.arange(n)

    def functions(d):
        return np.column_stack([(1 / (d - 1e-3j)).imag * 1e-3, np.hypot(d, 1e-3)])

    def check(found, formula, *operands):
        right = np.einsum(formula, functions(d), *operands, optimize=True)
        assert_allclose(found, right, atol=1e-11 * np.abs(right).max())

    with own_threads():
        bins = Bins.of(B, rows, d, 1e-3, 1e-12, 2)
        check(bins.gram(functions, x[:, 0]), "if,ia,ib->fab", B * x[:, :1], B)
        check(bins.against(functions, x), "if,ia,ib->fab", x, B)
        check(bins.forms(functions, M), "if,ia,fab,ib->i", B, M, B)
        check(bins.times(functions, M), "if,fab,ib->ia", M, B)


@pytest.mark.parametrize("full", [0, 3])
@pytest.mark.parametrize("n", [2, 40, 40_000])
def test_sums_over_sparse_rows_match_plain_ones(n, full):
    rng, k = np.random.default_rng(0), 60
    shares = rng.permutation(np.r_[np.ones(full), 0.0, np.full(k - full - 1, 0.02)])
    B, other = rng.normal(size=(2, n, k)) * (rng.random((2, n, k)) < shares)
    d, w, M = rng.normal(size=n), rng.normal(size=n), rng.normal(size=(2, k, k))
    rows, is_used = np.arange(1, n), np.arange(n) > 0

    def functions(d):
        return np.column_stack([np.sin(d), d**2])

    f, symmetric = functions(d) * is_used[:, None], (M + M.mT) / 2
    with own_threads():
        alone, paired = (SparseRows.of(B, rows, d, other=x) for x in (None, other))
        assert_allclose(alone.gram(functions, w), (f.T * w)[:, None] * B.T @ B, atol=1e-9)
        for sums, right in ((alone, B), (paired, other)):
            forms = np.sum(B @ symmetric * right, axis=2)
            assert_allclose(sums.forms(functions, M), np.sum(f.T * forms, axis=0), atol=1e-11)
    assert has_sparse_rows(B, rows) and not has_sparse_rows(B + 1, rows)


def kinds_of_constraint():
    U = np.random.default_rng(0).normal(size=(120, 3))
    some = [sdls.Diagonal(range(70), equal=1.0)]
    block = [sdls.Entries([0, 1, 2, 100], [5, 5, 7, 3], equal=0.1), sdls.Trace(equal=90)]
    vectors = [sdls.Covariance(U, U[:, ::-1], equal=3.0)]
    return {"vectors": vectors, "diagonal": some, "all": some + block + vectors}


@pytest.mark.parametrize("mu", [1e-3, 1e-10])
@pytest.mark.parametrize("kind", ["vectors", "diagonal", "all"])
def test_the_dual_matches_its_dense_twin(kind, mu):
    job = standardize(read_call(stressed(120)[0], kinds_of_constraint()[kind], with_defaults({})))
    problem = job.problem
    y, h = np.random.default_rng(1).normal(0, 1, (2, problem.A.m))
    dual, dense = ResolventDual(problem, problem.G.split()), DenseDual(problem)
    dual.aim(mu)
    dual.aim(mu, dual.at(y))
    ours, twin = dual.at(y), dense.smoothed(y, mu)
    X = problem.G.toarray() + ours.solution().correction.toarray()
    assert np.linalg.norm(X - twin.solution().array, 2) <= ours.ridge + ours.error
    assert_allclose(ours.values, twin.values, atol=12 * (ours.ridge + ours.error))
    assert ours.objective == pytest.approx(twin.objective, rel=1e-5)
    assert ours.bound(problem.box) <= twin.bound(problem.box) + ours.noise
    assert_allclose(ours.hessian().times(h), twin.hessian().times(h), atol=0.03)
    ahead, behind = (dense.smoothed(y + step * h, mu).values for step in (1e-7, -1e-7))
    assert_allclose(twin.hessian().times(h), (behind - ahead) / 2e-7, atol=1e-5)


def jobs(n):
    G, variances, views = stressed(n)
    kept, some = sdls.Diagonal(equal=variances), np.arange(0, n, 3)
    yield "variances kept", G, [kept, views], {}
    yield "and a floor", G, [kept, views], {"floor": G.specific_variance / 2}
    yield "and weights", G, [kept, views], {"floor": 0.08, "weights": 1 / variances}
    yield "a floor alone", G, [views], {"floor": np.median(G.specific_variance)}
    bounds = sdls.Diagonal(some, lower=0.5 * variances[some], upper=0.6 * variances[some])
    yield "bounds and a trace", G, [bounds, sdls.Trace(equal=0.7 * variances.sum())], {}
    i, j = np.triu_indices(25, 1)
    block = sdls.Entries(i, j, lower=0.7 * np.sqrt(variances[i] * variances[j]))
    yield "a block", G, [kept, block, views], {}
    zeroed = sdls.Diagonal(equal=np.where(np.arange(n) % 100, variances, 0))
    yield "zero variances", G, [zeroed, views], {}
    G, variances, views = stressed(n, orders=7)
    yield "spread", G, [sdls.Diagonal(equal=variances), views], {}
    data = np.random.default_rng(0).normal(size=(15, n)).cumsum(axis=1) > 0
    for name, form in (("samples", np.asarray), ("sparse samples", sp.csr_array)):
        G, weights = sdls.SampleCovariance(form(1.0 * data)), np.linspace(1, 2, n)
        yield name, G, [sdls.Diagonal(equal=0.3)], {"floor": 0.02, "weights": weights}


JOBS = {name: job for name, *job in jobs(1050)}


@pytest.mark.slow
@pytest.mark.parametrize("name", JOBS)
def test_agrees_with_the_dense_route(name):
    G, constraints, options = JOBS[name]
    with structured_route_first():
        result = sdls.solve(G, constraints, **options)
    twin = sdls.solve(G, constraints, method="newton", **options)
    assert (result.route, result.certificate.psd) == (ROUTE, "proved") and result.nit <= 25
    assert result.distance == pytest.approx(twin.distance, rel=1e-6)
    assert result.certificate.dual_bound <= twin.certificate.objective * (1 + 1e-6)
    X, root = result.X.toarray(), np.sqrt(options.get("weights", np.ones(1)))
    measured = np.linalg.norm((X - G.toarray()) * root * root[:, None])
    assert result.distance == pytest.approx(measured, rel=1e-7)
    np.linalg.cholesky(X + np.diag(1e-9 * G.diagonal() - options.get("floor", 0)))
    assert_allclose(result.summary().after, twin.summary().after, rtol=1e-2, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["and weights", "a block", "spread"])
def test_the_methods_of_an_implicit_answer(name, tmp_path):
    G, constraints, options = JOBS[name]
    with structured_route_first():
        result = sdls.solve(G, constraints, **options)
    nothing, X = np.empty(0), result.X
    assert broken_methods(Twin(G.toarray(), nothing, nothing, nothing), X, 1e-6) == []
    if "floor" not in options:
        with pytest.raises(np.linalg.LinAlgError, match="floor"):
            X.logdet()
    assert X.to_factor_model().specific_variance.min() >= 0
    assert_array_equal(X.diagonal(), G.diagonal())
    result.save(tmp_path / "x.npz")
    for copy in (sdls.load(tmp_path / "x.npz"), pickle.loads(pickle.dumps(result))):
        assert_allclose(copy.X @ G.loadings, X @ G.loadings, rtol=1e-12)


@pytest.mark.slow
def test_an_implicit_answer_as_the_next_g_and_as_a_warm_start():
    G, variances, views = stressed(1500, k=2)
    constraints = [sdls.Diagonal(equal=variances), views]
    first = sdls.solve(G, constraints)
    constraints[0] = sdls.Diagonal(equal=0.999 * variances)
    cold, warm = (sdls.solve(G, constraints, warm_start=w) for w in (None, first))
    assert first.route == warm.route == ROUTE and warm.nit < cold.nit
    assert warm.distance == pytest.approx(cold.distance, rel=1e-6)
    with structured_route_first():
        chained = sdls.nearest_psd(first.X, floor=0.1)
    right = np.linalg.norm(np.minimum(np.linalg.eigvalsh(first.X.toarray()) - 0.1, 0))
    assert chained.route == ROUTE and chained.distance == pytest.approx(right, rel=1e-6)


@pytest.mark.slow
def test_memory_is_linear_and_the_count_of_negatives_is_no_limit():
    G, variances, views = stressed(n := 60_000)
    arguments = G, [sdls.Diagonal(equal=variances), views]
    tracemalloc.start()
    result = sdls.solve(*arguments, floor=0.9 * G.specific_variance, max_memory=2e8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    found = sdls.diagnose(*arguments, floor=0.9 * G.specific_variance)
    assert result.route == found.route == ROUTE and peak / 3 < found.memory < 3 * peak < 6e3 * n
    assert np.sum(result.multipliers[0] > 0.1 * G.specific_variance) > 5000
    with pytest.raises(sdls.ProblemTooLargeError, match="Writing a matrix out in factors"):
        result.X.to_factor_model()
    b = np.ones(n)
    assert_allclose(result.X @ result.X.solve(b, rtol=1e-6), b, atol=1e-3)  # by iteration


def test_the_subspace_method_hands_over():
    G, variances, _ = stressed(4000)
    mild = sdls.solve(G, [sdls.Diagonal(equal=1.01 * variances)])
    assert mild.route == "subspace" and mild.X.factors.shape[1] == 0
    u = np.random.default_rng(0).normal(size=4000)
    arguments = G, [sdls.Diagonal(equal=variances), sdls.Variance(u, equal=0.01 * u @ (G @ u))]
    with mock.patch.object(negatives, "count_negatives", return_value=negatives.Count(0, 0)):
        result = sdls.solve(*arguments)
    assert result.route == ROUTE and "proved negative" in result.message


def test_a_contradiction_between_variances_and_a_target():
    G, variances, _ = stressed(5000)
    u = 1.0 * (np.arange(5000) % 2)
    beyond = sdls.Variance(u, equal=1.5 * (u @ np.sqrt(variances)) ** 2)
    with pytest.warns(sdls.ConvergenceWarning, match="contradict"):
        assert sdls.solve(G, [sdls.Diagonal(equal=variances), beyond]).status.name == "INFEASIBLE"


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_floor_and_weights_in_proportion_on_a_sample_covariance(form):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(12, 30_000)) * 10 ** rng.uniform(-2, 2, 30_000)
    G = sdls.SampleCovariance(form(data))
    result = sdls.nearest_psd(G, floor=1e-3 * G.diagonal(), weights=1 / G.diagonal())
    assert result.distance == pytest.approx(1e-3 * np.sqrt(30_000 - 11), rel=1e-6)


def test_many_samples_and_few_targets_go_by_products():
    data = sp.random_array((1200, 4000), density=0.01, rng=0)
    G, U = sdls.SampleCovariance(data), np.random.default_rng(0).normal(size=(4000, 5))
    targets = np.sum(U * (G @ U), axis=0) * np.linspace(0.5, 1.5, 5)
    result = sdls.solve(G, sdls.Variance(U, equal=targets))
    assert (result.route, result.certificate.psd) == ("subspace", "proved")
    assert "_centred" not in vars(G._operator)


@pytest.mark.parametrize("seed", [191, 207])
def test_contradictions_whose_multipliers_make_a_core_singular(seed):
    case = model_case(seed)
    assert verdict(case, case.solve()) == "infeasible"


@pytest.mark.parametrize("seed", [69, 834, 1296])
def test_answers_near_the_rounding_of_the_pole_sums(seed):
    case = model_case(seed)
    assert verdict(case, case.solve()) == "solved"


@pytest.mark.slow
def test_an_implicit_answer_solves_with_a_small_backward_error():
    G, constraints, _ = JOBS["spread"]
    with structured_route_first():
        X = sdls.solve(G, constraints, floor=0.01 * G.specific_variance).X
    deviations = np.sqrt(G.diagonal())
    x = X.solve(deviations)
    assert np.abs(X @ x / deviations - 1).max() <= 1e-8 * np.abs(x * deviations).max()


@pytest.mark.slow
def test_slice_of_the_stress_run_on_models():
    results = [(case, case.solve()) for case in map(model_case, range(120))]
    assert {verdict(*pair) for pair in results} <= {"solved", "infeasible"}
    assert Counter(result.route for _, result in results)[ROUTE] >= 90


@pytest.mark.parametrize("seed", [718, 847])
def test_implicit_answers_at_the_edge_of_their_rounding(seed):
    """A tight rtol beside a tiny specific variance; an X that only the barrier keeps definite."""
    case = model_case(seed)
    assert verdict(case, case.solve()) == "solved"


@pytest.mark.slow
def test_low_rank_views_on_a_tall_model_stay_with_the_subspace_method():
    rng, n = np.random.default_rng(0), 100_000
    G = sdls.FactorModel(rng.normal(0, 0.1, (n, 50)), rng.uniform(0.05, 0.2, n))
    books = sp.random_array((n, 100), density=0.003, rng=0)
    assert sdls.diagnose(G, sdls.Variance(books, equal=1.0)).route == "subspace"


def test_the_audit_need_not_count_again_on_a_tall_model(monkeypatch):
    rng, n = np.random.default_rng(0), 30_000
    loadings = rng.normal(0, 1.7, n) * (np.arange(n) > 10)
    G, book = sdls.FactorModel(loadings, 0.05), rng.random(n)
    check, budgets = audit.check_psd, []
    monkeypatch.setattr(audit, "check_psd", lambda *args: budgets.append(args[3]) or check(*args))
    X = sdls.solve(G, sdls.Variance(book, equal=0.5 * book @ (G @ book)), method="subspace").X
    assert book @ (X @ book) == pytest.approx(0.5 * book @ (G @ book))
    assert [budget.steps for budget in budgets] == [32]


@pytest.mark.parametrize("wish", ["kept", "floor", pytest.param("block", marks=pytest.mark.slow)])
def test_linked_models_agree_with_the_dense_route(wish):
    rng, n = np.random.default_rng(5), 460
    groups = [rng.uniform(0.6, 0.97) * np.ones((size, size)) for size in rng.integers(1, 5, 400)]
    links = sp.block_diag([sp.coo_array(group) for group in groups], format="lil")[:n, :n]
    links.setdiag(1.0)
    scale = sp.diags_array(rng.uniform(0.3, 1, n))
    G = sdls.FactorModel(rng.normal(0.2, 0.3, (n, 3)), sp.csr_array(scale @ links @ scale))
    views = [sdls.Variance(1.0 * (rng.random((n, 3)) < 0.3), equal=[1.4, 0.5, 1], relative=True)]
    views += [sdls.Diagonal(equal=1, relative=True)] * (wish != "floor")
    views += [sdls.Correlation(*np.triu_indices(90, 1), lower=0.3)] * (wish == "block")
    options = {"floor": 0.05 * (wish == "floor")}
    with structured_route_first():
        result = sdls.solve(G, views, **options)
    dense = sdls.solve(G, views, method="newton", **options)
    assert result.route == "diagonal-plus-low-rank" and "block diagonal" in result.message
    assert result.distance == pytest.approx(dense.distance, rel=1e-6)
    X = result.X.toarray()
    assert np.linalg.norm(X - dense.X.toarray()) < 2e-3 * dense.distance
    assert np.linalg.eigvalsh(X)[0] > options["floor"] - 1e-7


@pytest.mark.slow
def test_a_model_without_factors():
    result = (case := large_case(29)).solve()
    assert result.route == ROUTE and verdict(case, result) == "solved"


def test_a_first_solve_does_not_write_x_out(monkeypatch):
    rng, n = np.random.default_rng(0), 4000
    G = sdls.FactorModel(rng.normal(size=(n, 5)), 0.0) + sp.diags_array(rng.normal(size=n))
    result, b = sdls.nearest_psd(G, floor=1e-2), rng.normal(size=n)
    assert result.route == "diagonal-plus-low-rank"
    monkeypatch.setattr("lowrank_sdls._inputs.matrices.adjusted.eigenpairs_above", None)
    assert_allclose(result.X @ result.X.solve(b, rtol=1e-8), b, atol=1e-6)
