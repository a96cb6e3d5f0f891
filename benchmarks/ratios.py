"""Whole solves as multiples of the kernel that any method would need."""

import functools

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh
from threadpoolctl import threadpool_limits

import lowrank_sdls as sdls
from tests.reference_data import variance_arguments

from . import problems
from .measure import isolated, measure, megabytes, seconds, side_by_side, solved
from .problems import REFERENCE


def _sparse_seed(seed):
    G, U, targets, is_upper = problem = problems.boyd_xiao(seed=seed)
    arguments = variance_arguments(problem)
    run = solved(lambda: sdls.solve(*arguments, assume_psd=True))
    y, shift = run.value.multipliers[0], eigsh(G, 1)[0][0]
    W = LinearOperator(G.shape, lambda x: G @ x - U @ (y * (x @ U)) + shift * x, dtype=float)
    with threadpool_limits(1):
        baseline = measure(lambda: eigsh(W, int(np.sum(y > 0)), which="SA", tol=1e-6))
    checked = solved(lambda: sdls.solve(*arguments))
    moved = variance_arguments((G, U, 1.001 * targets, is_upper))
    warm = sdls.solve(*moved, assume_psd=True, warm_start=run.value).nmatvec
    warm_checked = sdls.solve(*moved, warm_start=checked.value).nmatvec
    counts = f"{run.value.nmatvec:,} / {warm:,}", f"{checked.value.nmatvec:,} / {warm_checked:,}"
    return baseline.seconds, run.seconds, checked.seconds, run.peak, *counts


@functools.cache
def _sparse_seeds():
    return [isolated(_sparse_seed, seed) for seed in range(4)]


def sparse_in_detail():
    yield (
        "seed",
        "`eigsh`",
        "`assume_psd`",
        "ratio",
        "peak memory",
        "products, cold / warm",
        "default",
        "ratio",
        "products, cold / warm",
    )
    for seed, (base, trusted, checked, peak, counts, checked_counts) in enumerate(_sparse_seeds()):
        first = seconds(trusted), f"{trusted / base:.2f}", megabytes(peak), counts
        yield seed, seconds(base), *first, seconds(checked), f"{checked / base:.2f}", checked_counts


def _row(name, baseline_name, solve, baseline, repeats, input_bytes=None):
    ours, theirs, first = side_by_side(solve, baseline, repeats)
    memory = megabytes(first.peak)
    if input_bytes:
        memory = f"adds {first.added / input_bytes:.1f}× the input"
    return name, seconds(ours), baseline_name, seconds(theirs), f"{ours / theirs:.3g}", memory


def _factor(n):
    model, vectors, _, _ = problem = problems.factor_model(n)
    return _row(
        f"factor model, n = {n:,}",
        "one product with its 100 vectors",
        lambda: sdls.solve(*variance_arguments(problem)),
        lambda: problems.model_times(model, vectors),
        3,
        model[0].nbytes + vectors.nbytes,
    )


def _correlation(name, repeats):
    is_pairwise = name.startswith("pairwise")
    G = (
        problems.pairwise_correlation(3120)
        if is_pairwise
        else np.load(REFERENCE.data / "higham/bccd16.npz")["G"]
    )
    return _row(
        name, "one `eigh`", lambda: sdls.nearest_correlation(G), lambda: np.linalg.eigh(G), repeats
    )


def _calibration():
    data, floor, vectors, targets = REFERENCE.problems.genotype_calibration()

    def solve():
        G = sdls.SampleCovariance(data)
        constraints = [sdls.Trace(equal=G.trace()), sdls.Variance(vectors, equal=targets)]
        return sdls.solve(G, constraints, floor=floor)

    name = "genotype calibration, n = 15,938"
    return _row(name, "one thin SVD", solve, lambda: np.linalg.svd(data, full_matrices=False), 3)


def against_kernels():
    yield "problem", "solve", "baseline", "its time", "ratio", "peak memory"
    base, ours = np.exp(np.log([row[:2] for row in _sparse_seeds()]).mean(axis=0))
    peak = megabytes(max(row[3] for row in _sparse_seeds()))
    name = "Boyd–Xiao, n = 10,000, `assume_psd`"
    yield name, seconds(ours), "one cold `eigsh`", seconds(base), f"{ours / base:.2g}", peak
    yield isolated(_factor, 100_000)
    yield isolated(_factor, 1_000_000)
    yield isolated(_correlation, "pairwise correlations, n = 3,120", 3)
    if REFERENCE:
        yield isolated(_correlation, "`bccd16`, n = 3,250", 5)
        yield isolated(_calibration)
