"""The default call on matrices with thousands of negative eigenvalues, and where products go."""

import traceback
from collections import Counter
from unittest import mock

import numpy as np
import scipy.fft
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import lowrank_sdls as sdls
from lowrank_sdls._dual.monitor import Monitor

from .measure import eigh_seconds, isolated, measure, megabytes, solved

PURPOSES = {  # by the innermost of these functions that is running
    "add_short_runs": "distance",
    "density": "fit",
    "_meeting_constraints": "constraints",
    "polynomial_draft": "constraints",
    "outliers": "outliers",
}


def _operator(n, times):
    return LinearOperator((n, n), times, matmat=times, dtype=float)


def _series(row):
    """The circulant matrix with this first row."""
    spectrum = scipy.fft.rfft(row).real
    return _operator(
        row.size, lambda x: scipy.fft.irfft(spectrum * scipy.fft.rfft(x.T), row.size).T
    )


def _lags(n):
    return np.minimum(np.arange(n), n - np.arange(n))


def banded(rng, n=30_000):
    """A damped oscillation's autocorrelation, cut off at lag 40."""
    lags = np.arange(-40, 41)
    values = 0.93 ** np.abs(lags) * np.cos(lags / 6)
    return sp.diags_array(values, offsets=lags, shape=(n, n), format="csr")


def thresholded(rng, n=20_000):
    """Sample correlations of moving sums, without those below 0.3."""
    totals = np.cumsum(rng.normal(size=(n + 20, 200)), axis=0)
    data = totals[20:] - totals[:-20]
    data /= np.linalg.norm(data, axis=1)[:, None]
    above = [np.sum(data[lag:] * data[:-lag], axis=1) for lag in range(1, 25)]
    upper = sp.diags_array([r * (np.abs(r) > 0.3) for r in above], offsets=range(1, 25))
    return sp.csr_array(upper + upper.T + sp.eye_array(n))


def network(rng, n=100_000):
    """A correlation of 0.25 along each of 16 random links to a variable."""
    links = sp.triu(sp.random_array((n, n), density=16 / n, rng=rng), 1) != 0
    return sp.csr_array(0.25 * (links + links.T) + sp.eye_array(n))


def rounded(rng, n=50_000):
    """A smooth series' autocorrelation, stored to two decimals."""
    return _series(np.exp(-((_lags(n) / 12) ** 2)).round(2))


def smooth(rng, n=50_000):
    return _series(1 / (1 + (_lags(n) / 8) ** 2))


def hessian(rng, n=15_000):
    """JᵀDJ with weights D of both signs, and a few rows of J that are far longer than the rest."""
    J = sp.random_array((n, n), density=8 / n, rng=rng, data_sampler=rng.standard_normal)
    weights = rng.normal(1, 1, n) * np.where(np.arange(n) < 30, 300, 1)
    J, adjoint = sp.csr_array(J), sp.csr_array(J.T)
    return _operator(n, lambda x: adjoint @ (weights * (J @ x).T).T)


def _targets(n, rng):
    sectors = sp.kron(sp.eye_array(20), np.ones((n // 20, 1)))
    return sdls.Variance(sectors, equal=2 ** rng.uniform(-1, 1, 20), relative=True)


JOBS = {  # a maker of G, whether there are targets, and options
    "an autocorrelation cut off at lag 40, sparse": (banded, False, {}),
    "thresholded sample correlations, sparse": (thresholded, False, {}),
    "the same with 20 targets": (thresholded, True, {}),
    "a random network, sparse": (network, False, {}),
    "an autocorrelation rounded to two decimals, by FFT": (rounded, False, {}),
    "the same with `floor=0.01`": (rounded, False, {"floor": 0.01}),
    "a smooth series with `max_condition=1e3`, by FFT": (smooth, False, {"max_condition": 1e3}),
    "a Hessian with 30 outliers, by products": (hessian, False, {}),
}


def _one(name):
    (make, has_targets, options), rng, purposes = JOBS[name], np.random.default_rng(0), Counter()
    G, count = make(rng), Monitor.count
    views = _targets(G.shape[0], rng) if has_targets else ()

    def counting(monitor, columns):
        running = (frame.f_code.co_name for frame, _ in traceback.walk_stack(None))
        purposes[next(filter(None, map(PURPOSES.get, running)), "other")] += columns
        count(monitor, columns)

    with mock.patch.object(Monitor, "count", counting):
        run = solved(lambda: sdls.solve(G, views, max_memory=4e9, time_limit=600, **options))
    draw = measure(lambda: run.value.X.sample(1, rng=0)).seconds
    return G.shape[0], run.value.X.degree, purposes, run._replace(value=None), draw


def table():
    """Times are in units of one `eigh` at n = 4,000."""
    columns, unit = ("outliers", "fit", "distance", "constraints", "other"), isolated(eigh_seconds)
    yield "G", "n", "degree", "time", "one sample", "peak memory", *columns
    for name in JOBS:
        n, degree, purposes, run, draw = isolated(_one, name)
        times = f"{run.seconds / unit:.2f}", f"{draw / unit:.3f}"
        counts = (f"{purposes[each]:,}" for each in columns)
        yield name, f"{n:,}", degree, *times, megabytes(run.peak), *counts
