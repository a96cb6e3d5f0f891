"""The solver for `entry_weights`. Missing entries get the completion of greatest determinant."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._constraints import Box, ConstraintMap, Terms
from ..._core.driver import Outcome
from ..._core.method import Method
from ..._core.monitor import Monitor
from ..._core.problem import Problem
from ..._methods.newton import Newton
from ..._methods.proximal_point import WEIGHTED_BYTES, Subproblems, solve_weighted
from ..._pipeline.solver import Plan, Route, Task, Variant
from ..._support.types import Array, Matrix
from .completion import completed


@dataclass(frozen=True, eq=False)
class EntryWeighting(Variant):
    """Minimise ‖weights ∘ (X − target)‖; X = PXP if there is a projector P."""

    weights: Array
    target: Array
    projector: Matrix | None
    completes: bool = False  # whether the entries without weight should maximise the determinant

    def objection(self, method: Method) -> str | None:
        return None if isinstance(method, Newton) else "entry_weights are solved by Newton's method"


class EntryWeightsRoute(Route):
    name = "entry-weights"

    def plan(self, task: Task) -> Plan | None:
        if not isinstance(task.variant, EntryWeighting):
            return None
        run = partial(_solve, task.problem.with_few_entries_framed(), task.variant)
        reason = "entry_weights is set"
        if task.eigensolver not in ("auto", "dense"):
            reason += ", for which no eigensolver is needed but LAPACK's"
        return self.offer(task, reason, WEIGHTED_BYTES * task.problem.G.n**2, run)


def _solve(problem: Problem, weighting: EntryWeighting, monitor: Monitor) -> Outcome:
    steps = Subproblems(problem, weighting.weights, weighting.target, weighting.projector)
    complete = partial(_completed, problem, steps.squares == 0)
    return solve_weighted(steps, monitor, complete if weighting.completes else None)


def _completed(problem: Problem, free: Array, X: Array) -> Array:
    A, box = problem.A, problem.box
    if (null := problem.null_vectors) is not None:
        each = np.arange(null.shape[1])
        A = ConstraintMap.stack(A.n, [A, Terms.one_each(A.n, null, each, each)])
        box = Box.stack(box, Box.equal(np.zeros(each.size), np.ones(each.size)))
    return completed(X, free, A, box)
