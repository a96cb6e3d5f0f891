"""The route for diagonal plus low rank with any number of negative eigenvalues.

Its time is linear in n. It grows as the square of the number of factors and constraint vectors,
and as the cube of the number of variables that constraints on entries couple.
"""

from dataclasses import replace
from functools import partial

from ..._core.driver import Outcome, drive
from ..._core.dual_ascent import DualAscent
from ..._core.monitor import Monitor, Status
from ..._pipeline.solver import Plan, Route, Task
from ..._support.limits import DENSE_FOR_MODELS, FLOPS
from ..._support.linalg import occurring
from ..._support.threads import own_threads
from .dual import ResolventDual
from .layout import block_of
from .path_following import PathFollowing

_POLES, _STEPS = 60, 10  # in a typical run


class ResolventRoute(Route):
    name = "diagonal-plus-low-rank"

    def plan(self, task: Task) -> Plan | None:
        problem, n, factors = task.problem, task.problem.G.n, task.problem.G.rank()
        if factors is None or not task.wants_structure:
            return None
        k, block, entries = factors + problem.A.rank, block_of(problem.A).size, problem.A.on_entries
        varying = 0 if entries is None else occurring(n, entries.rows).size
        step = 50 * varying * k**2 + 40 * _POLES * k**3 + 120 * block**2 * (block + 2 * _POLES * k)
        seconds = 0.3 + (25 * n * k**2 + _STEPS * (step + 3e4 * varying)) / FLOPS
        memory = 8.0 * (
            3 * n * k + 40 * n + 110 * varying + 16 * _POLES * k * (k + block) + 30 * block**2
        )
        beaten = task.dense_seconds < seconds and (n < DENSE_FOR_MODELS or max(k, block) > n / 4)
        if task.dense_fits and (beaten or memory > problem.memory):
            return None
        reason = (
            f"G is diagonal plus rank {factors:,} and {task.setback or task.negatives.describe()}"
        )
        return task.within_memory(Plan(self.name, reason, memory, partial(_solve, task), seconds))


@own_threads()
def _solve(task: Task, monitor: Monitor) -> Outcome:
    split = task.problem.G.split()
    assert split is not None
    dual = ResolventDual(task.problem, split)
    outcome = drive(DualAscent(PathFollowing(), dual, task.warm_start.y), monitor)
    if outcome.gave_up(monitor) and task.dense_can_take_over:
        given_up = Outcome.unsolved(task.problem, Status.STALLED, outcome.method)
        return replace(given_up, setback="the central path made too little progress")
    return outcome
