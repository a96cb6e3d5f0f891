"""The plan for a polynomial X. It is taken if it is asked for, or if no exact route fits."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

from ..._dual.driver import Outcome, drive
from ..._dual.monitor import Monitor
from ..._support.limits import DENSE_BYTES, QUICK_EIGENVALUES
from ..._support.threads import own_threads
from ..task import Engine, Plan, Task
from .iteration import PolynomialIteration
from .outliers import STARTS

_OBJECTIVE_RTOL = 1e-2  # unless the caller sets rtol
_BASIS_BYTES = 48  # for each entry of the Krylov basis: itself, its product, and their copies
_LEAST_BLOCKS, _LEAST_VECTORS = 3, 16  # that the basis must have room for
_PROBE_BYTES, _COPIES = 400, 2  # for each variable; and of a stored G


class PolynomialEngine(Engine):
    name = "polynomial"
    is_exact = False

    def plan(self, task: Task) -> Plan | None:
        if task.why_no_polynomial:
            return None
        problem, null = task.low_rank, task.problem.null_vectors
        n, width = problem.G.n, problem.A.rank + STARTS + (0 if null is None else null.shape[1])

        def memory(size: int) -> float:
            tall = (_BASIS_BYTES * size + _PROBE_BYTES) * n
            return float(tall + DENSE_BYTES * size**2 + _COPIES * problem.G.nbytes)

        least = min(max(_LEAST_BLOCKS * width, _LEAST_VECTORS), n)
        sizes = range(least, max(least, QUICK_EIGENVALUES) + 1)
        room = max((size for size in sizes if memory(size) <= problem.memory), default=least)
        peak, run = memory(min(room, 8 * least)), partial(_solve, task, room)
        plan = Plan(self.name, task.fallback_reason, peak, run, is_last=True)
        return task.within_memory(plan, "Use fewer constraint vectors, or raise max_memory.")


def _solve(task: Task, room: int, monitor: Monitor) -> Outcome:
    problem, options = task.low_rank, task.options
    rtol = options.rtol if options.has_rtol else _OBJECTIVE_RTOL
    # The restricted problem is small, and its accuracy is that of the constraints.
    problem = replace(problem, rtol=min(problem.rtol, rtol / 100))
    with own_threads() if problem.G.is_sparse else nullcontext():
        return drive(PolynomialIteration(problem, rtol, room, task.warm_start.y), monitor)
