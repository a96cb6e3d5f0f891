"""Thousands of seeded problems, each judged from outside. The generators are in tests/."""

import multiprocessing
from collections import Counter, defaultdict

from threadpoolctl import threadpool_limits

from tests.problems.everyday_use import user_case
from tests.problems.forms import form_case
from tests.problems.general import large_case, stress_case, verdict
from tests.problems.mixed import mixed_case, model_case
from tests.problems.patterns import pattern_case
from tests.problems.polynomials import polynomial_case
from tests.problems.soft import soft_case, soft_form_case
from tests.problems.sparse import sparse_case
from tests.problems.spectra import spectrum_case
from tests.problems.updates import update_case
from tests.problems.views import view_case

FAMILIES = {
    "one at a time": (stress_case, 3000),
    "mixed": (mixed_case, 5000),
    "models": (model_case, 1500),
    "patterns": (pattern_case, 1500),
    "sparse": (sparse_case, 1000),
    "spectra": (spectrum_case, 1000),
    "polynomials": (polynomial_case, 1000),
    "forms": (form_case, 1500),
    "views": (view_case, 1000),
    "large": (large_case, 300),
    "soft": (soft_case, 1000),
    "soft, under forms": (soft_form_case, 500),
    "updates": (update_case, 1500),
    "everyday use": (user_case, 1000),
}
HONEST = ("solved", "infeasible", "not converged")


def _one(job):
    family, seed = job
    with threadpool_limits(1):
        case = FAMILIES[family][0](seed)
        return case.options.get("method", "auto"), verdict(case, case.solve())


def table():
    yield (
        "difficulties",
        "method",
        "problems",
        "solved",
        "proved infeasible",
        "did not converge",
        "wrong",
    )
    jobs = [(family, seed) for family, (_, count) in FAMILIES.items() for seed in range(count)]
    counts, wrong = defaultdict(Counter), []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for (family, seed), (method, found) in zip(jobs, pool.imap(_one, jobs, 8), strict=True):
            counts[family, f"`{method}`"][found if found in HONEST else "wrong"] += 1
            wrong += [] if found in HONEST else [f"{family}, seed {seed}: {found}"]
    for row, count in [*sorted(counts.items()), (("all", ""), sum(counts.values(), Counter()))]:
        yield *row, count.total(), *(count[key] for key in (*HONEST, "wrong"))
    if wrong:
        raise SystemExit("\n".join(wrong))
