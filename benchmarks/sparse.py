"""The large example of Boyd and Xiao (2005) as it is called, and a real sparse covariance."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh
from threadpoolctl import threadpool_limits

import lowrank_sdls as sdls
from tests.reference_data import variance_arguments

from . import problems
from .measure import eigh_seconds, isolated, measure, megabytes, seconds, solved
from .problems import REFERENCE

CALLS = {
    "default": {},
    "`assume_psd=True`": {"assume_psd": True},
    "`floor=1e-3`": {"floor": 1e-3},
    "`floor=1e-2`": {"floor": 1e-2},
}


def _seed(seed):
    """Seconds for the baseline, and then for each call."""
    G, U, _, _ = problem = problems.boyd_xiao(seed=seed)
    arguments = variance_arguments(problem)
    runs = [solved(lambda o=options: sdls.solve(*arguments, **o)) for options in CALLS.values()]
    start = np.random.default_rng(0).standard_normal(G.shape[0])
    y, shift = runs[0].value.multipliers[0], eigsh(G, 1, v0=start)[0][0]
    W = LinearOperator(G.shape, lambda x: G @ x - U @ (y * (x @ U)) + shift * x, dtype=float)
    with threadpool_limits(1):
        baseline = measure(lambda: eigsh(W, int(np.sum(y > 0)), which="SA", tol=1e-6, v0=start))
    return [baseline.seconds, *(run.seconds for run in runs)]


def table():
    def cells(times):
        return seconds(times[0]), *(f"{seconds(t)}, {t / times[0]:.2f}" for t in times[1:])

    yield "seed", "`eigsh`", *CALLS
    rows = []
    for seed in range(8):
        rows.append(isolated(_seed, seed))
        yield seed, *cells(rows[-1])
    yield "geometric mean", *cells(np.exp(np.log(rows).mean(axis=0)))


def _kinship():
    arguments = variance_arguments(REFERENCE.problems.kinship())
    run = solved(lambda: sdls.solve(*arguments, floor=1e-3))
    X = run.value.X
    used = measure(lambda: (X.logdet(), X.sample(100)))
    return run.value.certificate.psd, run.seconds, used.seconds, max(run.peak, used.peak)


def kinship_table():
    yield "PSD", "solve", "`logdet()` and `sample(100)`", "`eigh`", "their ratio", "peak memory"
    if REFERENCE:
        (psd, time, used, peak), unit = isolated(_kinship), isolated(eigh_seconds)
        yield psd, *map(seconds, (time, used, unit)), f"{used / unit:.2f}", megabytes(peak)
