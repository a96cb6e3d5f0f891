"""Thousands of seeded problems, each judged from outside. See tests/random_problems.py."""

import multiprocessing
from collections import Counter, defaultdict

from threadpoolctl import threadpool_limits

from tests.random_problems import stress_case, verdict

PROBLEMS = 3000
HONEST = ("solved", "infeasible", "not converged")


def _one(seed):
    with threadpool_limits(1):
        case = stress_case(seed)
        return case.options.get("method", "auto"), verdict(case, case.solve())


def table():
    yield "method", "problems", "solved", "proved infeasible", "did not converge", "wrong"
    counts, wrong = defaultdict(Counter), []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for seed, (method, found) in enumerate(pool.imap(_one, range(PROBLEMS), 8)):
            counts[f"`{method}`"][found if found in HONEST else "wrong"] += 1
            wrong += [] if found in HONEST else [f"seed {seed}: {found}"]
    for method, count in [*sorted(counts.items()), ("all", sum(counts.values(), Counter()))]:
        yield method, count.total(), *(count[key] for key in (*HONEST, "wrong"))
    if wrong:
        raise SystemExit("\n".join(wrong))
