"""The engine for `entry_weights`. Missing entries get the completion of greatest determinant."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._dual.constraints import Box, ConstraintMap, Terms
from ..._dual.driver import Outcome
from ..._dual.methods.proximal_point import Subproblems, solve_weighted
from ..._dual.monitor import Monitor, Status
from ..._dual.problem import Problem, Solution
from ..._operators import Dense
from ..._spectrum.evidence import BY_EIGENVALUES
from ..._support.limits import WEIGHTED_BYTES
from ..._support.linalg import dense
from ..._support.types import Array
from ..task import Engine, Plan, Task
from .completion import by_regression, completed

_SECONDS_PER_ENTRY = 1e-4  # dense weights took a quarter of this up to n = 400, and zeros take more


class EntryWeightsEngine(Engine):
    name = "entry-weights"

    def plan(self, task: Task) -> Plan | None:
        if task.options.entry_weights is None:
            return None
        reason = "entry_weights is set"
        if task.options.eigensolver not in ("auto", "dense"):
            reason += ", which always uses LAPACK's eigensolver"
        memory = max(WEIGHTED_BYTES * task.problem.G.n**2, task.dense_memory)
        seconds = _SECONDS_PER_ENTRY * task.problem.G.n**2
        plan = Plan(self.name, reason, memory, partial(_solve, task), seconds, is_settled=True)
        return task.within_memory(plan)


def _solve(task: Task, monitor: Monitor) -> Outcome:
    problem, face = task.problem.low_rank_if_small(), task.preparation.face
    H, target = dense(task.options.entry_weights), task.preparation.unprojected.toarray()
    steps = Subproblems(problem, H, target, face and face.projector)
    if task.call.given.missing is None:
        return solve_weighted(steps, monitor)
    complete = partial(_completed, problem, steps.squares == 0)
    if face is None and (X := _exact_fit(problem, target, steps.squares == 0)) is not None:
        X = complete(X)
        if np.linalg.eigvalsh(X)[0] > problem.rounding:
            found = Outcome.unsolved(problem, Status.CONVERGED, "newton")
            return replace(found, solution=Solution(Dense(X - target), X), evidence=BY_EIGENVALUES)
    return solve_weighted(steps, monitor, complete)


def _exact_fit(problem: Problem, target: Array, free: Array) -> Array | None:
    """A valid X with all of G's weighted entries, if G has gaps and one is found at once."""
    if not free.any() or free.diagonal().any() or (X := by_regression(target, free)) is None:
        return None
    values = problem.A.measure(Dense(X))
    return X if problem.box.residual(values) <= problem.rounding else None


def _completed(problem: Problem, free: Array, X: Array) -> Array:
    A, box, values = problem.A, problem.box, problem.A.measure(Dense(X))
    box = replace(box.shifted(box.is_soft * (values - box.clip(values))), softness=0.0)
    if (null := problem.null_vectors) is not None:
        each = np.arange(null.shape[1])
        A = ConstraintMap.stack(A.n, [A, Terms.one_each(A.n, null, each, each)])
        box = Box.stack(box, Box.equal(np.zeros(each.size), np.ones(each.size)))
    return completed(X, free, A, box)
