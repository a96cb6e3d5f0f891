"""Limits on time and memory hold on every route, and a lack of memory is no verdict."""

import contextlib
import gc
import subprocess
import sys
import threading
import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl
from scipy.sparse.linalg import aslinearoperator

import lowrank_sdls as sdls
from lowrank_sdls._dual.monitor import Monitor
from lowrank_sdls._operators import Operator
from lowrank_sdls._spectrum import ldl
from lowrank_sdls._support import fill, memory, threads
from lowrank_sdls._transforms.audit import promises as audit

from ..problems.routes import ROUTES, band, problem_for

quietly = pytest.mark.filterwarnings("ignore::lowrank_sdls.ConvergenceWarning")


def peak_of(call):
    tracemalloc.start()
    try:
        with contextlib.suppress(sdls.ProblemTooLargeError):
            call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@quietly
@pytest.mark.slow
@pytest.mark.parametrize("name", ROUTES)
def test_memory_is_predicted_and_kept(name):
    G, constraints, options = problem_for(name)
    found = sdls.diagnose(G, constraints, **options)
    assert found.route == name.split(",")[0]
    sdls.solve(G, constraints, **options, maxiter=1)  # which imports what it needs
    peak = peak_of(lambda: sdls.solve(G, constraints, **options))
    assert found.memory / 1.5 < peak < 1.5 * found.memory
    for limit in (0.7 * peak, 0.9 * peak):
        assert (
            peak_of(partial(sdls.solve, G, constraints, **options, max_memory=limit)) < 1.25 * limit
        )


@quietly
@pytest.mark.parametrize("name", ROUTES)
def test_memory_is_released_without_the_cycle_collector(name):
    G, constraints, options = problem_for(name, 0.3)

    def operators():
        return sum(issubclass(type(one), Operator) for one in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        sdls.solve(G, constraints, **options, maxiter=3)
        left = operators()
        gc.collect()
        assert left == operators()
    finally:
        gc.enable()


@pytest.mark.parametrize("options", [{"keep_pattern": True}, {}])
def test_a_refusal_does_not_make_g_dense(options):
    G = band(100_000, 1.0, 0.5)
    weights, G.data[[1, 2]] = G.copy(), np.nan

    def refused():
        with pytest.raises((ValueError, sdls.ProblemTooLargeError), match="NaN"):
            sdls.nearest_correlation(G, entry_weights=weights, **options)

    assert peak_of(refused) < 50e6


@pytest.mark.parametrize("share", [1.0, 0.2])
def test_entries_of_sparse_data_do_not_copy_a_column_each(share):
    rng = np.random.default_rng(0)
    data = sp.random_array((1000, 400), density=0.5, rng=rng, format="csr")
    G, (rows, cols) = sdls.SampleCovariance(data), np.nonzero(rng.random((400, 400)) < share)
    found = []
    assert peak_of(lambda: found.append(G.entries(rows, cols))) < 200e6
    assert np.allclose(found[0], np.cov(data.toarray().T)[rows, cols], rtol=0, atol=1e-14)


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_the_default_heeds_ulimit():
    code = (
        "import resource; from lowrank_sdls._support.memory import default_limit;"
        "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize();"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 10**9, -1)); print(default_limit())"
    )
    assert 0.7e9 < int(subprocess.check_output([sys.executable, "-c", code])) <= 0.81e9


def test_the_default_heeds_memory_high(tmp_path):
    for name, text in {
        "proc/self/cgroup": "0::/job",
        "proc/self/mountinfo": "1 1 0:1 / /cg rw - cgroup2 cgroup2 rw",
        "cg/job/memory.max": "max",
        "cg/job/memory.high": "12345",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory.cgroup_limits(tmp_path)) == [12345]


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails")])
def test_a_factorisation_without_memory_falls_back(error, monkeypatch):
    def fail(*_, **__):
        raise error

    G, u = band(2000, 1.0, 0.45), np.random.default_rng(0).normal(size=2000)
    calls = (
        lambda: sdls.solve(G, sdls.Variance(u, equal=0.1, relative=True), floor=0.05),
        lambda: sdls.nearest_correlation(band(2000, 1.0, 0.7), keep_pattern=True),
    )
    distances = [call().distance for call in calls]
    monkeypatch.setattr(ldl, "splu", fail)
    results = [call() for call in calls]
    assert [result.distance for result in results] == pytest.approx(distances, rel=1e-2)
    assert np.allclose(results[0].X @ results[0].X.solve(u), u)


def test_factors_are_plain_arrays():
    G = band(2000, 1.0, 0.45)
    factors = ldl.Factors.of(G, fill.affordable_ordering(G, np.inf))
    assert all(sp.issparse(v) or isinstance(v, np.ndarray) for v in vars(factors).values())
    for width in (1, 700):  # the second is worth the compiled kernel
        block = np.random.default_rng(0).normal(size=(2000, width))
        assert np.allclose(G @ factors.solve(block), block)


@pytest.fixture
def clock(monkeypatch):
    """Time stands still until `clock.set()`, and is then up."""
    event = threading.Event()
    monkeypatch.setattr(Monitor, "_elapsed", property(lambda self: 100.0 * event.is_set()))
    return event


@quietly
def test_time_limit_does_not_wait_for_an_ordering(clock, monkeypatch):
    released, counted = threading.Event(), fill._counted

    def endless(links):
        if links.shape[0] > 1000:
            clock.set()
            released.wait(60)
        return counted(links)

    monkeypatch.setattr(fill, "_counted", endless)
    result = sdls.nearest_psd(band(3000, 0.5, 0.25) - 1e-4 * sp.eye_array(3000), time_limit=1)
    is_waiting = any(thread.daemon for thread in threading.enumerate())
    released.set()
    assert result.status is sdls.Status.TIME_LIMIT and is_waiting


@quietly
def test_time_limit_ends_a_long_audit(clock, monkeypatch):
    check = audit.check_psd
    monkeypatch.setattr(audit.Audit, "_slack", lambda self: 1.0)
    monkeypatch.setattr(audit, "check_psd", lambda *given: clock.set() or check(*given))
    G = aslinearoperator(band(2000, 1.0, 0.45))
    result = sdls.solve(G, sdls.Variance(np.ones(2000), equal=0.1, relative=True), time_limit=1)
    assert result.status is sdls.Status.TIME_LIMIT and result.certificate.psd == "unverified"
    assert "had converged" in result.message


@quietly
def test_time_limit_covers_reading_an_operators_diagonal():
    result = sdls.nearest_covariance(aslinearoperator(band(50_000, 1.0, 0.45)), time_limit=0)
    assert result.status is sdls.Status.TIME_LIMIT and result.nmatvec < 1000


def test_an_unseen_blas_leaves_the_library_its_cores(monkeypatch):
    monkeypatch.setattr(threadpoolctl.ThreadpoolController, "info", lambda self: [])
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "3")
    with threads.own_threads():
        assert threads.workers() == 3


def test_max_condition_keeps_max_memory():
    n, rng = 12_000, np.random.default_rng(0)
    G = sdls.FactorModel(np.full(n, 0.2), rng.uniform(0.01, 0.2, n))
    assert peak_of(lambda: sdls.nearest_psd(G, max_condition=24_000, max_memory=4e7)) < 5e7


@quietly
@pytest.mark.parametrize("more", [0, 1])
def test_a_run_cut_between_two_rounds_returns_its_last_iterate(more):
    caps = sdls.Variance(np.random.default_rng(3).normal(size=(5, 90)), upper=1.3, relative=True)
    shock = sdls.Diagonal([1], equal=4)
    steps = sdls.solve(np.eye(5), shock).nit + more
    result = sdls.solve(np.eye(5), [shock, caps], maxiter=max(steps, 1))
    assert result.status is sdls.Status.MAX_ITERATIONS and result.certificate.violation > 0
    assert result.distance**2 / 2 == pytest.approx(result.history[-1].objective)
