"""Whole solves as multiples of the kernel that any method would need."""

import numpy as np

import lowrank_sdls as sdls
from tests.reference_data import variance_arguments

from . import problems
from .measure import isolated, megabytes, seconds, side_by_side
from .problems import REFERENCE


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
    yield isolated(_factor, 100_000)
    yield isolated(_factor, 1_000_000)
    yield isolated(_correlation, "pairwise correlations, n = 3,120", 3)
    if REFERENCE:
        yield isolated(_correlation, "`bccd16`, n = 3,250", 5)
        yield isolated(_calibration)
