"""Time and memory at ten times the size, and at ten times the constraints."""

import lowrank_sdls as sdls
from tests.reference_data import variance_arguments

from . import problems
from .measure import isolated, megabytes, seconds, solved


def _variances(family, n, m):
    problem = getattr(problems, family)(n, m)
    run = solved(lambda: sdls.solve(*variance_arguments(problem), assume_psd=True))
    return run.seconds, run.added


def _pattern(copies):
    G = problems.banded(copies)
    run = solved(lambda: sdls.nearest_correlation(G, keep_pattern=True))
    return (
        G.shape[0],
        run.value.nit,
        run.value.distance,
        run.value.certificate.gap,
        run.seconds,
        run.added,
    )


def table():
    yield "G", "n", "m", "time", "factor", "memory added", "factor"
    for name, family, n, m in (
        ("sparse", "boyd_xiao", 10_000, 100),
        ("factor model", "factor_model", 100_000, 100),
    ):
        first = isolated(_variances, family, n, m)
        for size, count in ((n, m), (10 * n, m), (n, 10 * m)):
            time, added = (
                first if (size, count) == (n, m) else isolated(_variances, family, size, count)
            )
            growth = f"{time / first[0]:.1f}", megabytes(added), f"{added / first[1]:.1f}"
            yield name, f"{size:,}", f"{count:,}", seconds(time), *growth


def pattern_table():
    yield "n", "iterations", "distance", "certified gap", "time", "memory added"
    for copies in (1, 10):
        n, nit, distance, gap, time, added = isolated(_pattern, copies)
        yield f"{n:,}", nit, f"{distance:.2f}", f"{gap:.2%}", seconds(time), megabytes(added)
