"""The process around a solve: its threads, its memory limit, and libraries that misbehave."""

import os
import subprocess
import sys
import threading
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import lowrank_sdls as sdls
from lowrank_sdls._operators import Sparse, strips
from lowrank_sdls._support import eigen, memory, threads
from lowrank_sdls._support.threads import own_threads

from ..problems.general import black_box, with_spectrum

PRELUDE = """
import threading, numpy as np, scipy.sparse as sp, threadpoolctl, lowrank_sdls as sdls
half = sp.random_array((4000, 4000), density=0.015, rng=1) / 200
G = half + half.T + sp.eye_array(4000)
views = sdls.Variance(np.random.default_rng(1).normal(size=(4000, 3)), equal=500.0)
def solve(**options): return sdls.solve(G, views, **options).success
def blas(): return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
"""


def output(code, **variables):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"} | variables
    command = [sys.executable, "-c", PRELUDE + code]
    return subprocess.check_output(command, env=environment, text=True, timeout=300).split()


@pytest.mark.slow
def test_with_the_compiler_turned_off():
    assert output("print(solve())", NUMBA_DISABLE_JIT="1") == ["True"]


def test_a_kernel_that_fails_at_its_first_call(monkeypatch):
    from lowrank_sdls._operators import strip_kernels as kernel

    def full_disk(*arguments):
        raise OSError("No space left on device")

    monkeypatch.setattr(kernel, "sparse_rows", full_disk)
    monkeypatch.setattr(strips, "_kernel", strips._kernel.__wrapped__)
    matrix, block = (
        sp.random_array((1000, 1000), density=0.5, rng=0, format="csr"),
        np.ones((1000, 3)),
    )
    with own_threads():
        assert_allclose(Sparse(matrix).matmat(block), matrix @ block)


@pytest.mark.slow
def test_after_the_main_thread_has_ended():
    code = (
        "threading.Thread(target=lambda: (threading.main_thread().join(), print(solve()))).start()"
    )
    assert output(code) == ["True"]


@pytest.mark.slow
def test_blas_threads_come_back_and_the_callers_limits_work():
    code = """
before, inside, done = blas(), [threading.Event(), threading.Event()], threading.Event()
def first(): solve(callback=lambda _: (inside[0].set(), inside[1].wait(60))); done.set()
threading.Thread(target=first).start()
inside[0].wait(60)
solve(callback=lambda _: (inside[1].set(), done.wait(60)))  # begins second, and ends last
print(blas() == before)
solve()
def limited():
    with threadpoolctl.threadpool_limits(1):
        print(blas() == {1}, solve(), blas() == {1})
other = threading.Thread(target=limited); other.start(); other.join()
print(blas() == before)
"""
    assert output(code) == ["True"] * 5


@pytest.mark.parametrize(
    ("groups", "mount", "files"),
    [
        (
            "0::/slurm/job/step",
            "1 2 0:1 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw",
            {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": "3000"},
        ),
        (
            "5:cpu:/other\n4:memory:/pod/box",
            "1 2 0:1 /pod /sys/fs/cgroup/memory rw shared:1 - cgroup cgroup rw,memory",
            {"memory/box/memory.limit_in_bytes": "3000", "memory/memory.limit_in_bytes": "9000"},
        ),
        (
            "4:memory:/pod/box",
            "1 2 0:1 /pod/box /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory",
            {
                "memory/memory.limit_in_bytes": "9000",
                "memory/memory.stat": "cache 1\nhierarchical_memory_limit 3000",
            },
        ),
    ],
)
def test_the_memory_limit_is_that_of_our_own_control_group(groups, mount, files, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mount}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert min(memory.cgroup_limits(tmp_path)) == 3000
    assert list(memory.cgroup_limits(tmp_path / "elsewhere")) == []


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_workspace_too_large_for_lapack_is_avoided(dtype, monkeypatch):
    n, drivers, by_lapack = eigen._LARGEST_DIVIDE_AND_CONQUER, [], eigen._by_lapack
    assert 2 * n**2 + 6 * n + 1 < 2**31 <= 2 * (n + 1) ** 2 + 6 * (n + 1) + 1
    monkeypatch.setattr(eigen, "_LARGEST_DIVIDE_AND_CONQUER", 2)
    monkeypatch.setattr(eigen, "_by_lapack", lambda a, d: drivers.append(d) or by_lapack(a, d))
    assert_allclose(eigen.eigh(np.diag([3, 1, 2]).astype(dtype))[0], [1, 2, 3])
    assert drivers == ["evr"]


@pytest.mark.parametrize("hidden", [False, True])
def test_a_symmetric_operator_with_float32_parts(hidden):
    import pylops

    rng = np.random.default_rng(0)
    L = rng.normal(size=(50, 4)).astype(np.float32)
    part = pylops.MatrixMult(L * np.float32([1.1, 2.3, 0.7, 1.9]) @ L.T, dtype="float32")
    if hidden:
        part = pylops.FunctionOperator(lambda x: L @ (L.T @ x.astype(np.float32)), 50, 50)
    G = part + pylops.Diagonal(rng.uniform(-1, 1, 50))
    twin = sdls.nearest_psd(G @ np.eye(50), asymmetry="average")
    assert sdls.nearest_psd(G).distance == pytest.approx(twin.distance, rel=1e-5)


def test_primme_runs_or_the_result_says_that_it_did_not(eigensolver, monkeypatch):
    calls = []
    if eigensolver == "primme":
        import primme

        eigsh = primme.eigsh
        monkeypatch.setattr(primme, "eigsh", lambda *a, **k: calls.append(1) or eigsh(*a, **k))
    G, u = with_spectrum(np.random.default_rng(0), 200, "definite"), np.ones(200)
    for ratio in (2.0, 0.01):
        view = sdls.Variance(u, equal=ratio * u @ G @ u)
        result = sdls.solve(black_box(G), view, eigensolver=eigensolver)
        assert result.distance == pytest.approx(sdls.solve(G, view).distance)
        assert ("No eigensolver" in result.message) == (eigensolver == "primme" and ratio > 1)
    assert bool(calls) == (eigensolver == "primme")


@pytest.mark.parametrize("eigensolver", ["primme"], indirect=True)
def test_an_interrupt_that_primme_wraps_is_still_an_interrupt(eigensolver, monkeypatch):
    def interrupted(*arguments, **options):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    monkeypatch.setattr("primme.eigsh", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sdls.nearest_psd(black_box(np.diag(np.linspace(-0.01, 1, 500))), eigensolver=eigensolver)


def test_a_serial_blas_beside_numpys_does_not_take_the_threads_away(monkeypatch):
    """The real BLAS must not be set to these counts. OpenBLAS 0.3.28 crashes after a fork if it
    was given more threads than it started with."""
    pools = [{"num_threads": 1}, {"num_threads": 3}]
    monkeypatch.setattr(threads.ThreadpoolController, "limit", lambda self, **_: nullcontext())
    monkeypatch.setattr(threads.ThreadpoolController, "info", lambda self: pools)
    with own_threads():
        assert threads.workers() == 3


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_within_a_solve_does_not_wait_for_its_parents_threads():
    code = """
import os, signal
from lowrank_sdls._support.threads import own_threads, parallel_map
with own_threads():
    parallel_map(abs, [1, 2])
    if not os.fork():
        signal.alarm(20)
        os._exit(parallel_map(abs, [-1, -2]) != [1, 2])
    print(os.wait()[1])
"""
    assert output(code) == ["0"]


def test_a_solve_goes_on_while_another_waits_in_a_product():
    G, waits = 2 - np.eye(3), []

    def times(block):
        if all(waits):
            other = threading.Thread(target=sdls.nearest_psd, args=[G], daemon=True)
            other.start(), other.join(20)
            waits.append(not other.is_alive())
        return G @ block

    sdls.nearest_psd(LinearOperator((3, 3), times, matmat=times, dtype=float))
    assert len(waits) > 2 and all(waits)
