"""The dense route: a full eigendecomposition at every step. It takes any problem that fits."""

import logging
from dataclasses import replace

from .._core.dense_dual import DenseDual
from .._core.driver import Outcome, drive
from .._core.dual_ascent import DualAscent
from .._core.method import Method
from .._core.monitor import Monitor
from .._core.problem import Problem
from .._methods.newton import Newton
from .._pipeline.negatives import MINUTES_OF_DENSE
from .._pipeline.solver import KEEP_PATTERN, Plan, Route, Task
from .._support.memory import format_bytes
from .._support.types import Array

logger = logging.getLogger("lowrank_sdls")

_WORTH_POLISHING = 200


class DenseRoute(Route):
    name = "dense"

    def plan(self, task: Task) -> Plan:
        n, reason = task.problem.G.n, _reason(task)

        def run(monitor: Monitor) -> Outcome:
            if n >= MINUTES_OF_DENSE:
                logger.warning(
                    "Starting a dense solve of size %d, which needs about %s and may take many "
                    "minutes, because %s.%s",
                    *(
                        n,
                        format_bytes(task.dense_memory),
                        reason,
                        f" {KEEP_PATTERN}" * task.pattern_would_do,
                    ),
                )
            return solve_densely(task.framed, task.warm_start.y, monitor, task.method)

        return replace(self.offer(task, reason, task.dense_memory, run), seconds=task.dense_seconds)


def _reason(task: Task) -> str:
    if task.setback is not None:
        return task.setback
    if task.method is not None and task.method.spectrum == "full":
        return f"method={task.method.name!r} needs every eigenpair"
    if task.eigensolver == "dense":
        return "eigensolver='dense'"
    if task.is_small:
        return f"n = {task.problem.G.n} is small"
    rank = task.framed.A.rank
    return task.negatives.describe() + (f", with constraints of rank {rank:,}" if rank else "")


def solve_densely(
    problem: Problem, start: Array | None, monitor: Monitor, method: Method | None = None
) -> Outcome:
    method = method or Newton()
    is_newton = isinstance(method, Newton)
    polish = is_newton and problem.G.n <= _WORTH_POLISHING
    return drive(
        DualAscent(method, DenseDual(problem, mixed=is_newton), start, polish=polish), monitor
    )
