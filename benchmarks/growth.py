"""Time and memory at ten times the size, and at ten times the constraints."""

import lowrank_sdls as sdls
from tests.reference_data import variance_arguments

from . import problems
from .measure import isolated, megabytes, seconds, solved


def _variances(family, n, m):
    problem = getattr(problems, family)(n, m)
    run = solved(lambda: sdls.solve(*variance_arguments(problem), assume_psd=True))
    return run.seconds, run.added


def table():
    yield "G", "from n; m", "to", "time", "factor", "memory added", "factor"
    for name, family, n in (
        ("sparse", "boyd_xiao", 10_000),
        ("factor model", "factor_model", 100_000),
    ):
        for sizes in (((n, 100), (10 * n, 100)), ((n, 30), (n, 300))):
            (time, added), (more_time, more) = (
                isolated(_variances, family, *size) for size in sizes
            )
            times = f"{seconds(time)} → {seconds(more_time)}", f"{more_time / time:.1f}"
            memory = f"{megabytes(added)} → {megabytes(more)}", f"{more / added:.1f}"
            yield name, *(f"{size:,}; {count}" for size, count in sizes), *times, *memory
