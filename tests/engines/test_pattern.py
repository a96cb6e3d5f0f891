"""keep_pattern: against CVXPY when small, and against its own certificate when large."""

import logging
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import spsolve
from threadpoolctl import threadpool_limits

import lowrank_sdls as sdls
from lowrank_sdls._engines.pattern import cone, panels
from lowrank_sdls._engines.pattern import engine as pattern_route
from lowrank_sdls._engines.pattern import iteration as solver
from lowrank_sdls._engines.pattern import panel_kernels as kernel
from lowrank_sdls._engines.pattern.triangle import Triangle
from lowrank_sdls._support import fill
from lowrank_sdls._support.threads import own_threads

from ..problems.everyday_use import correlations
from ..problems.general import KINDS, random_pattern_case, verdict
from ..problems.patterns import pattern_case
from ..reference import Twin

unconverged = pytest.mark.filterwarnings("ignore::lowrank_sdls.ConvergenceWarning")


def thresholded(n, seed=0, level=0.45):
    """Sample correlations of a process with clusters, with the small ones dropped."""
    rng = np.random.default_rng(seed)
    data = rng.standard_normal((80, n))
    for j, memory in enumerate(rng.uniform(0.6, 1, n - 1) ** 0.3):
        data[:, j + 1] = memory * data[:, j] + np.sqrt(1 - memory**2) * data[:, j + 1]
    C = np.triu(np.corrcoef(data[:, rng.permutation(n)], rowvar=False), 1)
    return sp.csr_array((C + C.T) * (np.abs(C + C.T) >= level) + np.eye(n))


def assert_valid(result, G, floor=0.0, gap=1e-2):
    X, G = result.X.toarray(), G.toarray()
    scale = np.sqrt(np.maximum(np.abs(np.diag(G)), np.diag(X)) + 1e-300)
    assert not X[(G == 0) & ~np.eye(len(G), dtype=bool)].any()
    assert np.linalg.eigvalsh((X - floor * np.eye(len(X))) / scale / scale[:, None])[0] > -1e-12
    assert not result.success or result.certificate.gap <= gap


@pytest.mark.slow
@pytest.mark.parametrize("as_large", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_small_patterns_agree_with_cvxpy_to_six_digits(seed, as_large):
    case = random_pattern_case(seed, n=24 if seed < 3 else None)
    case.as_large, case.options["rtol"] = as_large, 1e-6
    assert verdict(case, case.solve()) == "solved"


@pytest.mark.parametrize("as_large", [False, True])
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_each_kind_of_constraint_agrees_with_cvxpy(seed, kind, as_large):
    case = pattern_case(seed, kinds=[kind, kind], twist="none", plain=True)
    case.as_large, case.options["rtol"] = as_large, 1e-5
    assert verdict(case, case.solve()) == "solved"


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5, *range(10, 70), 80, 128, 152, 299])
def test_any_mixture_keeps_the_promises(seed):
    case = pattern_case(seed)
    assert verdict(case, case.solve()) == ("solved" if case.feasible else "infeasible")


@unconverged
@pytest.mark.parametrize(
    "options",
    [{}, {"maxiter": 0}, {"maxiter": 1}, {"time_limit": 0}, {"rtol": 1e-4}, {"floor": 0.05}],
)
def test_large_pattern_is_valid_at_any_tolerance(options):
    G = thresholded(700)
    result = sdls.nearest_correlation(G, keep_pattern=True, **options)
    assert result.success == options.keys().isdisjoint({"maxiter", "time_limit"})
    assert result.method == "dual-momentum" and result.certificate.psd == "proved"
    assert_valid(result, G, options.get("floor", 0), options.get("rtol", 1e-2))
    assert_array_equal(result.X.tosparse().diagonal(), 1)
    assert result.distance == pytest.approx(sp.linalg.norm(result.X.tosparse() - G), rel=1e-12)


def test_the_two_methods_agree(monkeypatch):
    G = thresholded(70)
    exact = sdls.nearest_correlation(G, keep_pattern=True).certificate
    monkeypatch.setattr(pattern_route, "SMALL_PATTERN", 0)
    found = sdls.nearest_correlation(G, keep_pattern=True).certificate
    assert found.dual_bound < exact.objective < found.objective < 1.01 * exact.objective


@pytest.mark.slow
def test_newton_takes_over_at_a_moderate_size(monkeypatch):
    G = sp.diags_array([0.6, 1.0, 0.6], offsets=[-1, 0, 1], shape=(110, 110))
    first = sdls.nearest_correlation(G, keep_pattern=True)
    monkeypatch.setattr(solver, "_MAXITER", 1)
    second = sdls.nearest_correlation(G, keep_pattern=True)
    assert (first.method, second.method) == ("dual-momentum", "newton")
    assert first.distance == pytest.approx(second.distance, rel=1e-6)


def test_a_pattern_that_fills_in_is_probed(monkeypatch):
    monkeypatch.setattr(cone.Cone, "ordering", None)
    G = thresholded(700)
    result = sdls.nearest_correlation(G, keep_pattern=True)
    assert result.certificate.psd == "probed"
    assert_valid(result, G)


def test_a_hub_is_narrow_and_a_dense_block_is_wide():
    n, rng = 3000, np.random.default_rng(0)
    G = sp.lil_array(sp.eye_array(n) / 2)
    G[0, 200:] = 0.1
    G[1:101, 1:101] = np.triu(rng.uniform(-0.6, 0.6, (100, 100)), 1) + np.eye(100) / 2
    result = sdls.nearest_correlation(sp.csr_array(G + G.T), keep_pattern=True)
    widths = result._warm_start.multiplier.members.sum(axis=0)
    assert widths[1:101].min() > 2 >= widths[200:].max() and not widths[101:200].any()
    assert 0.9 < np.linalg.norm(result.X.entries(0, np.arange(200, n))) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("function", [sdls.nearest_covariance, sdls.nearest_psd])
@pytest.mark.parametrize("orders", [2, 6, 12])
def test_variances_in_mixed_units(orders, function):
    scale = sp.diags_array(10 ** (orders / 2 * np.random.default_rng(0).random(600)))
    G = scale @ thresholded(600) @ scale
    result = function(G, keep_pattern=True)
    assert_valid(result, G)
    X, C = correlations(result.X.toarray()), correlations(G.toarray())
    assert np.all(np.abs(X).sum(axis=1) - 1 >= 0.05 * (np.abs(C).sum(axis=1) - 1) - 1e-9)


@pytest.mark.parametrize("function", [sdls.nearest_covariance, sdls.nearest_psd])
@pytest.mark.parametrize("variance", [1e-2, 1e-8])
@pytest.mark.parametrize(("beside", "right", "error"), [(0.45, 0.45, 1e-12), (0.7, 0.5, 0.011)])
def test_small_variables_keep_their_correlations(function, variance, beside, right, error):
    bands = [sp.diags_array([b, 1, b], offsets=[-1, 0, 1], shape=(600, 600)) for b in (0.7, beside)]
    result = function(sp.block_diag([bands[0], variance * bands[1]], "csr"), keep_pattern=True)
    assert_allclose(correlations(result.X.toarray()).diagonal(1)[650:-50], right, atol=error)


def test_a_valid_singular_matrix_is_left_alone():
    Z = sp.random_array((500, 800), density=0.005, rng=0)
    result = sdls.nearest_covariance(Z.T @ Z, keep_pattern=True)
    assert result.distance < 1e-12 and result.nit == 0


@pytest.mark.slow
@pytest.mark.parametrize("density", [0.02, 1.0])
def test_large_pattern_with_every_kind_of_constraint(density):
    n, rng = 1100, np.random.default_rng(0)
    G = thresholded(n)
    U, V = rng.standard_normal((2, n, 3)) * (rng.random((2, n, 3)) < density)
    A, (rows, cols) = sp.random_array((n, n), density=0.01, rng=1), sp.triu(G, 1).nonzero()
    own = np.sum(U * U, axis=0)
    constraints = [
        sdls.Variance(U, equal=0.8 * own),
        sdls.Covariance(U, V, lower=0.05 * own),
        sdls.LowRank(V, np.ones(3), upper=0.9 * np.sum(V * V)),
        sdls.Trace(equal=n),
        sdls.Linear(A, equal=1.0),
        sdls.Entries(rows, cols, lower=0.0),
    ]
    result = sdls.solve(G, constraints, keep_pattern=True)
    X = result.X.toarray()
    assert_valid(result, G)
    assert_allclose([*np.sum(U * (X @ U), 0), np.trace(X), (A * X).sum()], [*0.8 * own, n, 1], 1e-6)
    assert np.all(np.sum(U * (X @ V), 0) > 0.05 * own * (1 - 1e-6)) and X.min() > -1e-6
    assert np.sum(V * (X @ V)) < 0.9 * np.sum(V * V) * (1 + 1e-6)


def test_large_pattern_with_fixed_entries_and_null_vectors():
    G = thresholded(800).tolil()
    G[400, 400] = 0
    rows, cols = (index[::150] for index in sp.triu((G > 0.45) > (G > 0.7), 1).nonzero())
    fixed = sp.coo_array((np.ones(rows.size - 1, bool), (rows[1:], cols[1:])), G.shape)
    pegged = sdls.Entries(rows[0], cols[0], equal=1.0)
    result = sdls.nearest_covariance(G, fixed=fixed, constraints=[pegged], keep_pattern=True)
    X = result.X.toarray()
    assert_valid(result, G)
    assert_allclose(X[fixed.coords], G.toarray()[fixed.coords], rtol=1e-6)
    assert_allclose(X[rows[0]], X[cols[0]], atol=1e-5)
    assert not X[400].any()


def contradictions(n):
    ones, unit, pair = np.ones(n), sdls.Diagonal(equal=1), np.eye(n)[:, [0, 50]].sum(axis=1)
    return {
        "a chain": [unit, sdls.Entries([0, 1, 2, 3], [1, 2, 3, 0], equal=[0.9, 0.9, 0.9, -0.9])],
        "more than a band allows": [unit, sdls.Variance(ones, lower=12 * n)],
        "the same under a trace": [sdls.Trace(equal=n), sdls.Variance(ones, lower=12 * n)],
        "variables kept apart": [unit, sdls.Variance(pair, equal=3.0)],
        "a trace against the diagonal": [unit, sdls.Trace(equal=n + 1)],
    }


@pytest.mark.parametrize("name", contradictions(600))
def test_large_contradictions_are_proved(name):
    G = sp.diags_array([0.5] * 5 + [1] + [0.5] * 5, offsets=range(-5, 6), shape=(600, 600))
    with pytest.warns(sdls.ConvergenceWarning, match=r"contradict each other: .*constraints\[1\]"):
        result = sdls.solve(G, contradictions(600)[name], keep_pattern=True)
    assert result.status is sdls.Status.INFEASIBLE


@pytest.mark.parametrize("unweighted", [0, 0.2])
def test_entry_weights_stay_sparse(unweighted):
    G, rng = thresholded(700), np.random.default_rng(0)
    H = sp.triu(G, 1)
    H.data = rng.uniform(0.5, 2, H.nnz) * (rng.random(H.nnz) >= unweighted)
    H = H + H.T
    result = sdls.nearest_correlation(G, entry_weights=H, keep_pattern=True, max_memory=3e7)
    plain = sdls.nearest_correlation(G, keep_pattern=True)
    weighted, other = (sp.linalg.norm(H * (r.X.tosparse() - G)) for r in (result, plain))
    assert_valid(result, G)
    assert result.distance == pytest.approx(weighted) and weighted < 0.98 * other


@pytest.mark.slow
@pytest.mark.parametrize("n", [60, 700])
def test_warm_start_by_label_and_from_a_file(n, tmp_path):
    G, order = thresholded(n), np.random.default_rng(0).permutation(n)

    def solve(G, order, **options):
        model = sdls.FactorModel(pd.DataFrame(np.zeros((n, 1)), index=order), G[order][:, order])
        return sdls.nearest_correlation(model, keep_pattern=True, **options)

    solve(G, np.arange(n)).save(tmp_path / "first")
    cold = solve(1.002 * G, order)
    warm = solve(1.002 * G, order, warm_start=sdls.load(tmp_path / "first"))
    assert warm.nit <= 0.7 * cold.nit and warm.distance == pytest.approx(cold.distance, rel=5e-3)


@pytest.mark.parametrize("n", [40, 700])
@pytest.mark.filterwarnings("ignore::lowrank_sdls.InputWarning")
def test_factors_are_kept_and_the_sparse_part_repaired(n):
    loadings, S = np.random.default_rng(0).standard_normal((n, 3)), thresholded(n)
    G = sdls.FactorModel(loadings, S, np.diag([3.0, 2.0, 1.0]))
    result, alone = (sdls.nearest_covariance(M, keep_pattern=True) for M in (G, S))
    model = result.X.to_factor_model()
    assert_array_equal(model.loadings, loadings)
    assert_array_equal(model.factor_covariance, G.factor_covariance)
    assert_array_equal(result.X.diagonal(), G.diagonal())
    assert abs(model.specific_variance - alone.X.tosparse()).max() < 1e-9
    assert_allclose(model.toarray(), result.X.toarray(), atol=1e-13)
    with pytest.warns(sdls.ConvergenceWarning, match="keeps G's factors"):
        assert (
            sdls.solve(G, sdls.Diagonal(equal=1), keep_pattern=True).status
            is sdls.Status.INFEASIBLE
        )


@pytest.mark.parametrize("method", ["auto", "subspace", "newton", "quasi-newton"])
def test_factors_plus_sparse_on_the_other_routes(method):
    n, rng = 450, np.random.default_rng(0)
    loadings, S, book = (
        rng.standard_normal((n, 3)),
        thresholded(n) + 4 * sp.eye_array(n),
        rng.random(n),
    )
    G, array = sdls.FactorModel(loadings, S), loadings @ loadings.T + S.toarray()
    view = sdls.Variance(book, equal=0.2 * book @ array @ book)
    X, twin = sdls.solve(G, view, method=method).X, sdls.solve(array, view, method="newton").X
    assert_allclose(X.toarray(), twin.toarray(), atol=1e-3)
    assert_allclose(X.to_factor_model().toarray(), X.toarray(), atol=1e-11)
    assert (X.to_factor_model().specific_variance != S).nnz == 0


@pytest.mark.parametrize(
    ("specific", "message"),
    [
        (sp.eye_array(4), r"shape \(4, 4\); expected \(3, 3\)"),
        (sp.csr_array(np.tri(3)), "not symmetric"),
        (-sp.eye_array(3), r"negative at \[0\]"),
        (sp.eye_array(3) * np.nan, "NaN"),
    ],
)
def test_a_bad_sparse_part_is_refused(specific, message):
    with pytest.raises(ValueError, match=message):
        sdls.FactorModel(np.ones((3, 1)), specific)


TRIDIAGONAL = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(9, 9))


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"constraints": [sdls.Entries(0, 8, equal=0.1)]}, r"outside G's pattern.*X\[0, 8\]"),
        ({"weights": np.eye(9) + 0.1}, "would not separate"),
        ({"floor": np.full((9, 9), 0.01)}, "lie on G's pattern"),
        ({"floor": sp.csr_array(np.full((9, 9), 0.01))}, "lie on G's pattern"),
        ({"method": "newton"}, "method of its own"),
        ({"entry_weights": sp.csr_array(1 - np.eye(9))}, r"entry_weights\[0, 0\] is zero"),
        ({"G": sdls.FactorModel(np.ones(9), TRIDIAGONAL, [[-0.1]])}, "negative weight"),
        ({"G": sdls.SampleCovariance(np.eye(9))}, "needs a sparse G"),
    ],
)
def test_what_keep_pattern_refuses(options, pattern):
    with pytest.raises(ValueError, match=pattern):
        sdls.nearest_psd(**{"G": TRIDIAGONAL, "keep_pattern": True} | options)


def test_it_is_recommended_only_where_it_works(caplog):
    G = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(9000, 9000))
    with pytest.raises(sdls.ProblemTooLargeError, match="keep_pattern=True will work"):
        sdls.nearest_correlation(G, max_memory=1e8)
    assert sdls.nearest_correlation(G, max_memory=1e8, keep_pattern=True).success
    refusal = sdls.diagnose(G, sdls.Diagonal(equal=1), floor=G @ G / 9, max_memory=1e8).reason
    assert "keep_pattern" not in refusal
    with (
        mock.patch("lowrank_sdls._engines.dense.solve_densely", side_effect=KeyboardInterrupt),
        caplog.at_level(logging.WARNING, "lowrank_sdls"),
        pytest.raises(KeyboardInterrupt),
    ):
        sdls.nearest_psd(G, max_memory=1e11)
    assert "many minutes" in caplog.text and "keep_pattern=True will work" in caplog.text
    assert "method='polynomial'" in caplog.text


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("compiled", [False, True])
def test_passes_against_dense_arithmetic(dtype, compiled, monkeypatch):
    n, rng, G = 900, np.random.default_rng(0), thresholded(900, level=0.2)
    assert panels._kernel(np.dtype(dtype)) is kernel
    if not compiled:
        monkeypatch.setattr(panels, "_kernel", lambda _: None)
    triangle, members = Triangle.of(G), rng.random((3, n)) < [[1], [0.5], [0.1]]
    R, V = (panels.Panels.of(members, rng.normal(size=(members.sum(), 32)), dtype) for _ in "RV")

    def written_out(panels):
        return np.hstack([panels.values[slot] for slot in panels.slots]).astype(float)

    position, old, (steps, momenta) = written_out(R), written_out(V), rng.random((2, n))
    push = -steps[:, None] * (G @ position) * members.T.repeat(32, axis=1)
    new, motion = momenta[:, None] * old + push, panels.Motion(R, V)
    with threadpool_limits(2), own_threads():
        z, sums = (
            panels.sample(triangle, R, R),
            motion.advance(G.astype(dtype), steps, momenta, 0.3),
        )
    close = {"rtol": 300 * np.finfo(dtype).eps, "atol": 3000 * np.finfo(dtype).eps}
    assert_allclose(z, (position @ position.T)[triangle.rows, triangle.cols], **close)
    assert_allclose(written_out(motion.position), position + new + 0.3 * push, **close)
    assert_allclose(sums, np.sum([old * old, old * new, new * new], axis=2), **close)


@pytest.mark.slow
def test_a_solve_without_the_compiler(monkeypatch):
    monkeypatch.setattr(
        kernel, "sampled_product", mock.Mock(side_effect=OSError("No space left on device"))
    )
    monkeypatch.setattr(panels, "_kernel", panels._kernel.__wrapped__)
    G = thresholded(550)
    assert_valid(sdls.nearest_correlation(G, keep_pattern=True), G)


@unconverged
def test_a_run_that_diverges_still_ends_valid(monkeypatch):
    step = solver.Ascent.step

    def overflowing(self):
        step(self)
        self._motion.position.values[1:] *= np.float32(1e30 if self.age == 30 else 1)

    monkeypatch.setattr(solver.Ascent, "step", overflowing)
    G = thresholded(550)
    result = sdls.nearest_correlation(G, keep_pattern=True)
    assert result.status is sdls.Status.STALLED
    assert_valid(result, G)


def test_a_sparse_floor_agrees_with_cvxpy():
    floor = 0.2 * sp.diags_array([0.4, 1.0, 0.4], offsets=[-1, 0, 1], shape=(9, 9))
    G = TRIDIAGONAL.toarray()
    twin = Twin(G, [], np.empty(0), np.empty(0), floor.toarray(), pattern=G != 0)
    X = sdls.nearest_psd(TRIDIAGONAL, floor=floor, keep_pattern=True).X
    assert_allclose(X.tosparse().toarray(), twin.by_cvxpy()[0], atol=1e-4)


def cut_off(n, lag=50):
    lags = np.arange(-lag, lag + 1)
    return sp.diags_array(0.95 ** np.abs(lags), offsets=lags, shape=(n, n), format="csr")


@pytest.mark.parametrize("shuffled", [False, True])
def test_an_ill_conditioned_band_takes_few_steps(shuffled):
    """Plain steps take over 500 here."""
    order = np.random.default_rng(0).permutation(800) if shuffled else np.arange(800)
    G = cut_off(800)[order][:, order]
    result = sdls.nearest_correlation(G, keep_pattern=True)
    X = result.X.toarray()
    assert result.nit <= 6 and np.linalg.eigvalsh(X)[0] > 0 and not X[G.toarray() == 0].any()
    assert result.distance == pytest.approx(np.linalg.norm(X - G)) and result.certificate.gap < 0.01


def test_a_band_that_is_cut_short_is_near_the_optimum():
    G = cut_off(800)
    with pytest.warns(sdls.ConvergenceWarning):
        early = sdls.nearest_correlation(G, keep_pattern=True, maxiter=1)
    np.linalg.cholesky(early.X.toarray())
    assert early.distance < 1.5 * sdls.nearest_correlation(G, keep_pattern=True).distance


@pytest.mark.parametrize("floor", [1e-4, 1e-8])
def test_a_laplacian_is_made_definite(floor):
    """The cone's multiplier is a multiple of 11ᵀ, so every stored entry rises by the same."""
    steps = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(23, 24))
    G = sp.csr_array(sp.kronsum(steps.T @ steps, steps.T @ steps))
    result = sdls.nearest_psd(G, floor=floor, keep_pattern=True)
    assert np.linalg.eigvalsh(result.X.toarray())[0] >= floor * (1 - 1e-6)
    assert result.distance == pytest.approx(floor * 24**2 / np.sqrt(G.nnz), rel=0.01)


def test_a_sum_rule_holds_on_a_large_pattern():
    n, rng = 520, np.random.default_rng(0)
    links = sp.diags_array([rng.uniform(-0.3, 1, n - k) for k in (1, 8, 64)], offsets=[1, 8, 64])
    G = sp.diags_array((links + links.T).sum(axis=1) + rng.normal(0, 0.02, n)) - links - links.T
    result = sdls.solve(G, sdls.Variance(np.ones(n), equal=0), keep_pattern=True, maxiter=30)
    assert np.abs(result.X @ np.ones(n)).max() < 1e-5
    assert np.linalg.eigvalsh(result.X.toarray())[0] > -1e-9


def springs(n, noise):
    """A chain with springs between first and second neighbours, whose constants have errors."""
    links = sp.diags_array([1.0, 0.25], offsets=[1, 2], shape=(n, n))
    G = sp.csr_array(sp.diags_array((links + links.T).sum(axis=1)) - links - links.T)
    G.data += np.random.default_rng(0).normal(0, noise, G.nnz)
    return (G + G.T) / 2


def test_a_sum_rule_on_a_long_chain_is_the_least_squares_fit():
    """With slight errors the cone is slack, and each link takes a share of its rows' sums."""
    n, G = 20_000, springs(20_000, 0.01)
    result = sdls.solve(G, sdls.Variance(np.ones(n), equal=0), keep_pattern=True, max_memory=5e8)
    pattern, sums = sp.csc_array(abs(G).sign()), G.sum(axis=1)
    system = (sp.diags_array(pattern.sum(axis=1)) + pattern) / 2
    assert result.success and np.abs(result.X @ np.ones(n)).max() < 1e-9
    assert result.distance**2 == pytest.approx(sums @ spsolve(sp.csc_array(system), sums))


def test_a_sum_rule_on_a_chain_with_springs_that_push():
    n, G = 2100, springs(2100, 1.0)
    result = sdls.solve(G, sdls.Variance(np.ones(n), equal=0), keep_pattern=True)
    assert result.success and result.certificate.gap < 0.01
    assert np.abs(result.X @ np.ones(n)).max() < 1e-9
    assert np.linalg.eigvalsh(result.X.toarray())[0] > -1e-9


def test_the_first_solve_with_x_reuses_the_order(monkeypatch):
    line = sp.diags_array([0.55, 1.0, 0.55], offsets=[-1, 0, 1], shape=(120, 120))
    X = sdls.nearest_correlation(sp.kron(line, line, "csr"), keep_pattern=True, floor=0.1).X
    sizes, spilu = [], fill.spilu
    monkeypatch.setattr(
        fill, "spilu", lambda A, *a, **k: sizes.append(A.shape) or spilu(A, *a, **k)
    )
    assert_allclose(X @ X.solve(np.ones(120**2)), 1)
    assert X.shape not in sizes
