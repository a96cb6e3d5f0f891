"""Factor models and sample covariances with many negative eigenvalues, on the reference data."""

import numpy as np

import lowrank_sdls as sdls
from tests.reference_data import variance_arguments

from .measure import eigh_seconds, isolated, megabytes, seconds, solved
from .problems import REFERENCE


def _kept(problem, share=0.0):
    """With its variances kept, and a floor at a share of the specific ones."""
    G, constraints = variance_arguments(problem)
    return G, [sdls.Diagonal(equal=G.diagonal()), *constraints], share * G.specific_variance


def _floored(problems, n):
    G, constraints = variance_arguments(problems.factor_stress(n))
    return G, constraints, np.quantile(G.specific_variance, 0.05)


def _reset(problems, n, targets):
    G, constraints = variance_arguments(problems.factor_stress(n))
    rng = np.random.default_rng(0)
    some = rng.choice(n, 3 * n // 100, replace=False)
    reset = sdls.Diagonal(some, equal=G.diagonal()[some] * rng.uniform(0.5, 1.5, some.size))
    return G, [reset, *constraints * targets], 0.0


def _genotypes(problems, n):
    data = problems.genotype_calibration()[0][:, :n]
    return sdls.SampleCovariance(data / data.std(axis=0, ddof=1)), [sdls.Diagonal(equal=1)], 0.05


def _block(problems, n):
    model, rows, cols, lower = problems.block_stress()
    G = sdls.FactorModel(*model)
    return G, [sdls.Diagonal(equal=G.diagonal()), sdls.Entries(rows, cols, lower=lower)], 0.0


JOBS = {  # a function of the reference problems and n; and n
    "stocks, 12 sector targets, variances kept": (lambda p, n: _kept(p.sector_stress()), 5050),
    "the same, floor at half the specific variances": (
        lambda p, n: _kept(p.sector_stress(), 0.5),
        5050,
    ),
    "stocks, 55,278 correlations bounded below": (_block, 5050),
    "genotype correlations, 378 samples, `floor=0.05`": (_genotypes, 15_938),
    "variances over six orders, kept": (lambda p, n: _kept(p.spread_stress(n)), 20_000),
    "factor model, 20 books, variances kept": (lambda p, n: _kept(p.factor_stress(n, m=20)), 10**5),
    "factor model, 100 books, floor above 5% of specific variances": (_floored, 10**5),
    "factor model, 3% of variances reset": (lambda p, n: _reset(p, n, False), 10**5),
    "the same with its 100 books": (lambda p, n: _reset(p, n, True), 10**5),
}


def _run(name, n):
    G, constraints, floor = JOBS[name][0](REFERENCE.problems, n)
    run = solved(lambda: sdls.solve(G, constraints, floor=floor))
    return run.value.nit, run.seconds, run.peak


def table():
    yield "job", "n", "steps", "time", "`eigh`", "ratio", "peak memory"
    for name, (_, n) in JOBS.items() if REFERENCE else ():
        (steps, time, peak), unit = isolated(_run, name, n), isolated(eigh_seconds)
        yield (
            name,
            f"{n:,}",
            steps,
            seconds(time),
            seconds(unit),
            f"{time / unit:.2f}",
            megabytes(peak),
        )


def growth_table():
    yield "job", "from n", "to", "steps", "time", "factor"
    for name in list(JOBS)[4:7] if REFERENCE else ():
        n = min(JOBS[name][1], 20_000)
        (steps, time, _), (more, longer, _) = (isolated(_run, name, size) for size in (n, 10 * n))
        times = f"{seconds(time)} → {seconds(longer)}", f"{longer / time:.1f}"
        yield name, f"{n:,}", f"{10 * n:,}", f"{steps} → {more}", *times
