"""keep_pattern on real sparse covariances, and its growth with n."""

import lowrank_sdls as sdls
from tests.reference_data import variance_arguments

from . import problems
from .measure import eigh_seconds, isolated, megabytes, seconds, solved
from .problems import REFERENCE


def _correlation(name, **options):
    return lambda p: (sdls.nearest_correlation, getattr(p, name)(), options)


def _kinship(p):
    G, constraints = variance_arguments(p.kinship())
    return sdls.solve, G, {"constraints": constraints, "floor": 0.01}


JOBS = {  # from the reference problems to a function, G and options
    "genotype correlations of 0.2 and more": _correlation("thresholded_ld"),
    "genotype correlations in a band": _correlation("banded_ld"),
    "the same with `rtol=1e-4`": _correlation("banded_ld", rtol=1e-4),
    "rain gauges within 50 miles": _correlation("station_correlation"),
    "stock correlations of 0.5 and more": _correlation("thresholded_stocks"),
    "a random pattern": _correlation("random_pattern"),
    "five factors plus a thresholded covariance": lambda p: (
        sdls.nearest_covariance,
        sdls.FactorModel(*p.factors_plus_sparse()),
        {},
    ),
    "kinship, 40 variance targets, `floor=0.01`": _kinship,
}


def _figures(function, G, options):
    run = solved(lambda: function(G, keep_pattern=True, **options))
    result, proof = run.value, run.value.certificate
    found = f"{G.shape[0]:,}", result.nit, f"{result.distance:.2f}", f"{proof.gap:.2g}", proof.psd
    return found, run.seconds, run.peak


def _job(name):
    return _figures(*JOBS[name](REFERENCE.problems))


def table():
    yield "G", "n", "iterations", "distance", "gap", "PSD", "time", "`eigh`", "ratio", "peak memory"
    for name in JOBS if REFERENCE else ():
        (found, time, peak), unit = isolated(_job, name), isolated(eigh_seconds)
        yield name, *found, seconds(time), seconds(unit), f"{time / unit:.2f}", megabytes(peak)


def _random(n):
    return _figures(sdls.nearest_correlation, problems.random_pattern(n), {})


def growth_table():
    yield "n", "iterations", "distance", "gap", "PSD", "time", "peak memory"
    for n in (20_000, 200_000):
        found, time, peak = isolated(_random, n)
        yield *found, seconds(time), megabytes(peak)
