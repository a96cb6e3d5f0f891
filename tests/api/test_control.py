"""Limits, callbacks, warm starts, threads, and what a result tells."""

import _thread
import copy
import dataclasses
import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator

import lowrank_sdls as sdls
from lowrank_sdls._dual import quadratic_model as model
from lowrank_sdls._dual.monitor import Monitor


def sparse_problem(n=1000, m=16, seed=0, drift=0.0):
    rng = np.random.default_rng(seed)
    Z = sp.random_array((n, n), density=8 / n, rng=rng, data_sampler=rng.standard_normal)
    G, U = Z.T @ Z, rng.normal(size=(n, m))
    targets = np.sum(U * (G @ U), axis=0) * np.linspace(0.5, 1.5, m) * (1 + drift)
    return G, [
        sdls.Variance(U[:, ::2], equal=targets[::2]),
        sdls.Variance(U[:, 1::2], upper=targets[1::2]),
    ]


def stop_at_second(step):
    if step.nit == 2:
        raise StopIteration


@pytest.mark.parametrize("method", ["subspace", "newton", "quasi-newton"])
@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"maxiter": 2}, "MAX_ITERATIONS"),
        ({"callback": stop_at_second}, "STOPPED"),
        ({"time_limit": 0}, "TIME_LIMIT"),
    ],
)
def test_a_run_that_ends_short_says_so(method, options, status):
    with pytest.warns(sdls.ConvergenceWarning) as caught:
        result = sdls.solve(*sparse_problem(300), method=method, **options)
    assert (result.success, result.status.name, result.certificate.psd) == (
        False,
        status,
        "unverified",
    )
    assert result.nit == (0 if status == "TIME_LIMIT" else 2)
    assert caught[0].filename == __file__
    assert np.isfinite(result.X.toarray()).all()


@pytest.mark.slow
def test_result_and_history():
    seen = []
    G, constraints = sparse_problem()
    result = sdls.solve(G, constraints, callback=seen.append)
    assert tuple(seen) == result.history and seen[-1].nit == result.nit > 2
    assert all(step.dual_bound <= result.certificate.objective for step in seen)
    assert 0 <= result.certificate.gap < 1e-6
    assert isinstance(result.X, LinearOperator) and "CONVERGED" in repr(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.distance = 0
    assert_array_equal(pickle.loads(pickle.dumps(result)).X.toarray(), result.X.toarray())
    X = result.X
    assert_allclose(X.base.toarray(), G.toarray())
    assert_allclose(G + X.factors * X.factor_weights @ X.factors.T, X.toarray(), atol=1e-11)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))])
def test_results_and_models_can_be_copied(clone):
    G = sdls.FactorModel(np.arange(8.0).reshape(4, 2), 1.0)
    result = sdls.solve(G, sdls.Variance(np.ones(4), equal=2.0), floor=0.1)
    logdet, v = result.X.logdet(), np.arange(4.0)
    assert clone(result).X.logdet() == logdet == copy.copy(result.X).logdet()
    for operator in (G, result.X, result.X.root()):
        assert_array_equal(clone(operator) @ v, operator @ v)


def test_summary():
    G = np.diag([1.0, 2.0, 3.0])
    summary = sdls.solve(G, [sdls.Diagonal([0, 1], upper=1.5), sdls.Trace(lower=1)]).summary()
    assert_allclose([summary.before, summary.after], [[1, 2, 6], [1, 1.5, 5.5]])
    assert_allclose(summary.multiplier, [0, 0.5, 0], atol=1e-9)
    assert summary.binds.tolist() == [False, True, False]
    assert "X[1, 1]" in str(summary) and summary.to_frame().shape == (3, 6)


@pytest.mark.slow
def test_progress_bar_and_plot(capsys):
    result = sdls.solve(*sparse_problem(), progress=True)
    assert f"{result.nit}step" in capsys.readouterr().err
    gap, _ = result.plot().get_lines()
    assert len(gap.get_ydata()) == result.nit and gap.get_ydata()[-1] < 1e-6
    assert capsys.readouterr().out == ""


@pytest.mark.slow
@pytest.mark.parametrize("assume_psd", [True, False])
def test_warm_start_halves_the_products(assume_psd):
    earlier = sdls.solve(*sparse_problem(2000, 30), assume_psd=assume_psd)
    moved = sparse_problem(2000, 30, drift=1e-3)
    cold, warm = (sdls.solve(*moved, assume_psd=assume_psd, warm_start=w) for w in (None, earlier))
    assert warm.nmatvec < cold.nmatvec / 2
    assert warm.distance == pytest.approx(cold.distance, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["subspace", "quasi-newton", "newton"])
def test_warm_start_does_not_trust_an_old_probe_for_a_new_matrix(method):
    G, constraints = sparse_problem(500)
    earlier = sdls.solve(G, constraints, method=method)
    G = G - 3e-3 * sp.eye_array(500)
    warm = sdls.solve(G, constraints, method=method, warm_start=earlier)
    assert np.linalg.eigvalsh(warm.X.toarray())[0] > -1e-6 * G.diagonal().mean()
    fewer = sdls.solve(G, constraints[:1], warm_start=earlier)
    assert fewer.distance == pytest.approx(sdls.solve(G, constraints[:1]).distance, rel=1e-6)


def test_chained_updates_grow_neither_in_depth_nor_beyond_their_rank():
    rng, n = np.random.default_rng(0), 800
    X = G = sdls.FactorModel(rng.normal(size=(n, 3)), rng.uniform(1, 2, n))
    U = rng.normal(size=(n, 4))
    for day in range(1, 12):
        targets = np.sum(U * (G @ U), axis=0) * (1 + day / 10)
        X = sdls.solve(X, sdls.Variance(U, equal=targets)).X
        assert X.factors.shape[1] == 4 and len(X._operator.terms()) <= 4
    assert_allclose(np.sum(U * (X @ U), axis=0), targets)


@pytest.mark.slow
def test_concurrent_solves_match_serial_ones_and_leave_no_trace():
    problems = [sparse_problem(600, seed=seed) for seed in range(4)]
    serial = [sdls.solve(*problem) for problem in problems]
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    pools = threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda problem: sdls.solve(*problem), problems))
    assert threadpoolctl.threadpool_info() == pools
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002
    for one, other in zip(serial, together, strict=True):
        assert_allclose(other.X.toarray(), one.X.toarray(), atol=1e-9)
    assert_array_equal(sdls.solve(*problems[0]).X.toarray(), serial[0].X.toarray())


@pytest.fixture
def ctrl_c_is_heard():
    """A process started in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_stops_the_solve_and_cleans_up(eigensolver, ctrl_c_is_heard):
    G, constraints = sparse_problem()
    calls = []

    def multiply(block):
        calls.append(1)
        if len(calls) == 120:
            _thread.interrupt_main()
        return G @ block

    operator = LinearOperator(G.shape, multiply, matmat=multiply, dtype=float)
    sdls.solve(
        G, constraints, method="quasi-newton", eigensolver=eigensolver, rtol=0.1, assume_psd=True
    )
    before = threadpoolctl.threadpool_info(), threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        sdls.solve(operator, constraints, method="quasi-newton", eigensolver=eigensolver)
    assert len(calls) <= 122
    assert (threadpoolctl.threadpool_info(), threading.active_count()) == before


def test_the_time_limit_reaches_a_loop_without_products(monkeypatch):
    solve_system, late = model._solve, []

    def slow(*arguments):
        monkeypatch.setattr(Monitor, "_elapsed", 1e9)
        late.append(None)
        return solve_system(*arguments)

    monkeypatch.setattr(model, "_solve", slow)
    with pytest.warns(sdls.ConvergenceWarning, match="Raise time_limit. The time was spent"):
        result = sdls.solve(*sparse_problem(1000, 60), time_limit=1e6)
    assert result.status.name == "TIME_LIMIT" and len(late) <= 3


def test_a_run_that_is_cut_short_says_what_it_was_doing():
    with pytest.warns(sdls.ConvergenceWarning, match=r"refining \d+ negative eigenvalues"):
        sdls.solve(*sparse_problem(), maxiter=3)
