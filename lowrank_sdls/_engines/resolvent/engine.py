"""The route for diagonal plus low rank with any number of negative eigenvalues.

Its time is linear in n. It grows as the square of the number of factors and constraint vectors,
and as the cube of the number of variables that constraints on entries couple.
"""

from dataclasses import replace
from functools import partial

import scipy.sparse as sp

from ..._dual.driver import Outcome, drive
from ..._dual.dual_ascent import DualAscent
from ..._dual.monitor import Monitor, Status
from ..._operators import Operator, Sparse, Split
from ..._operators.parts import linked_parts
from ..._support.limits import FLOPS
from ..._support.linalg import occurring
from ..._support.threads import own_threads
from ..task import Engine, Plan, Task
from .dual import ResolventDual
from .layout import block_of
from .magnified import Magnified
from .path_following import PathFollowing

_POLES, _STEPS = 60, 10  # in a typical run


class ResolventEngine(Engine):
    name = "diagonal-plus-low-rank"

    def plan(self, task: Task) -> Plan | None:
        problem, n, factors = task.problem, task.problem.G.n, task.problem.G.rank()
        if not task.wants_structure:
            return None
        links = 0
        if factors is None:
            if (parts := linked_parts(problem.G)) is None:
                return None
            factors, links = parts.rest.columns.count, sp.triu(parts.sparse.matrix, 1).nnz
        k, block, entries = factors + problem.A.rank, block_of(problem.A).size, problem.A.on_entries
        varying = 0 if entries is None else occurring(n, entries.rows).size
        varying = min(varying + 2 * links, n)
        step = (
            50 * (varying + 5 * links) * k**2
            + 40 * _POLES * k**3
            + 120 * block**2 * (block + 2 * _POLES * k)
        )
        seconds = 0.3 + (25 * n * k**2 + _STEPS * (step + 3e4 * varying)) / FLOPS
        memory = 8.0 * (
            3 * n * k + 40 * n + 110 * varying + 16 * _POLES * k * (k + block) + 30 * block**2
        )
        why = task.fallback_reason or task.negatives.describe()
        reason = f"G is {'block ' * (links > 0)}diagonal plus rank {factors:,} and {why}"
        return task.within_memory(Plan(self.name, reason, memory, partial(_solve, task), seconds))


@own_threads()
def _solve(task: Task, monitor: Monitor) -> Outcome:
    magnified = Magnified.of(task.problem)
    problem, start = (magnified.problem, None) if magnified else (task.problem, task.warm_start.y)
    dual = ResolventDual(problem, *_parted(problem.G))
    outcome = drive(DualAscent(PathFollowing(), dual, start), monitor)
    outcome = magnified.undone(outcome) if magnified else outcome
    if outcome.gave_up(monitor) and task.dense_can_take_over:
        given_up = Outcome.unsolved(task.problem, Status.STALLED, outcome.method)
        return replace(given_up, fallback_reason="the central path made too little progress")
    return outcome


def _parted(G: Operator) -> tuple[Split, Sparse | None]:
    """G without the entries that link variables, and those entries."""
    if (split := G.split()) is not None:
        return split, None
    parts = linked_parts(G)
    assert parts is not None
    own = parts.sparse.diagonal()
    links = Sparse(sp.csr_array(parts.sparse.matrix - sp.diags_array(own)))
    return parts.rest._replace(diagonal=parts.rest.diagonal + own), links
