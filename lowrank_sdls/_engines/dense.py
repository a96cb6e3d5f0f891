"""The dense route: a full eigendecomposition at every step. It takes any problem that fits."""

import logging
from dataclasses import replace
from functools import partial

from .._dual.driver import Outcome
from .._dual.methods.dense_solves import solve_densely
from .._dual.monitor import Monitor
from .._support.limits import MINUTES_OF_DENSE
from .._support.memory import format_bytes
from .task import Engine, Plan, Task

logger = logging.getLogger("lowrank_sdls")

_EIGH = 5e-11  # seconds for each n³, which is half of what two cores were measured to take
_FEWEST = 3  # eigendecompositions, under constraints


class DenseEngine(Engine):
    name = "dense"

    def plan(self, task: Task) -> Plan:
        reason = _reason(task)
        run = partial(_solve, task, reason)
        plan = Plan(self.name, reason, task.dense_memory, run, task.dense_seconds, is_last=True)
        least = _EIGH * task.problem.G.n**3 * (_FEWEST if task.problem.A.m else 1)
        if least > task.seconds_allowed:
            return replace(plan, refusal=f"The dense route ({reason}) would pass time_limit.")
        return task.within_memory(plan)


def _solve(task: Task, reason: str, monitor: Monitor) -> Outcome:
    if (n := task.problem.G.n) >= MINUTES_OF_DENSE:
        cost = f"needs about {format_bytes(task.dense_memory)} and may take many minutes"
        why = f"{reason}. {task.advice}".rstrip()
        if task.has_last_resort:
            why += " method='polynomial' comes within 1% of the optimum, by products alone."
        logger.warning("Starting a dense solve of size %d, which %s, because %s", n, cost, why)
    return solve_densely(task.low_rank, task.warm_start.y, monitor, task.options.method)


def _reason(task: Task) -> str:
    if task.fallback_reason:
        return task.fallback_reason
    if task.options.method is not None and task.options.method.spectrum == "full":
        return f"method={task.options.method.name!r} needs every eigenpair"
    if task.options.eigensolver == "dense":
        return "eigensolver='dense'"
    if task.is_small:
        return f"n = {task.problem.G.n} is small"
    rank = task.low_rank.A.rank
    return task.negatives.describe() + (f", with constraints of rank {rank:,}" if rank else "")
