"""The solver for `entry_weights`. Missing entries get the completion of greatest determinant."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._constraints import Box, ConstraintMap, Terms
from ..._core.driver import Outcome
from ..._core.dual_ascent import Method
from ..._core.monitor import Monitor, Status
from ..._core.problem import Problem, Solution
from ..._input.constraint_set import ConstraintSet
from ..._input.options import Options
from ..._methods.newton import Newton
from ..._methods.proximal_point import Subproblems, solve_weighted
from ..._operators import Dense
from ..._pipeline.call import Call
from ..._pipeline.solver import Plan, Solver, Table, Task
from ..._presolve.faces import Confinement
from ..._spectrum.evidence import BY_EIGENVALUES
from ..._support.limits import WEIGHTED_BYTES
from ..._support.linalg import dense
from ..._support.types import Array, Matrix
from .completion import by_regression, completed


class EntryWeights(Solver):
    route = "entry-weights"

    def __init__(self, call: Call, table: Table) -> None:
        super().__init__(call, table)
        if call.given.missing is not None:
            _check_missing(call.given.missing, call.constraints, call.options)

    @staticmethod
    def is_requested(options: Options) -> bool:
        return options.entry_weights is not None

    def confine(self, problem: Confinement, null_vectors: list[Matrix]) -> Confinement:
        """The objective is measured from G itself, and not from its projection."""
        return super().confine(problem, null_vectors)._replace(offset=0.0)

    def objection(self, method: Method, problem: Problem) -> str | None:
        if not isinstance(method, Newton):
            return "entry_weights are solved by Newton's method"
        return super().objection(method, problem)

    def plan(self, task: Task) -> Plan:
        reason, memory = (
            "entry_weights is set",
            max(WEIGHTED_BYTES * task.problem.G.n**2, task.dense_memory),
        )
        if task.options.eigensolver not in ("auto", "dense"):
            reason += ", for which no eigensolver is needed but LAPACK's"
        return task.within_memory(Plan(self.route, reason, memory, partial(self._run, task)))

    def _run(self, task: Task, monitor: Monitor) -> Outcome:
        problem, face = task.problem.low_rank_if_small(), task.form.confined.face
        H, target = dense(task.options.entry_weights), task.form.unprojected.toarray()
        steps = Subproblems(problem, H, target, face and face.projector)
        complete = partial(_completed, problem, steps.squares == 0)
        has_gaps = self.call.given.missing is not None and face is None
        if has_gaps and (X := _exact_fit(problem, target, steps.squares == 0)) is not None:
            X = complete(X)
            if np.linalg.eigvalsh(X)[0] > problem.rounding:
                found = Outcome.unsolved(problem, Status.CONVERGED, "newton")
                return replace(
                    found, solution=Solution(Dense(X - target), X), evidence=BY_EIGENVALUES
                )
        return solve_weighted(steps, monitor, None if self.call.given.missing is None else complete)


def _exact_fit(problem: Problem, target: Array, free: Array) -> Array | None:
    """A valid X with all of G's weighted entries, if G has gaps and one is found at once."""
    if not free.any() or free.diagonal().any() or (X := by_regression(target, free)) is None:
        return None
    values = problem.A.measure(Dense(X))
    return X if problem.box.residual(values) <= problem.rounding else None


def _check_missing(missing: Array, constraints: ConstraintSet, options: Options) -> None:
    first = constraints.space.first_entry
    assert options.entry_weights is not None
    if (weighted := missing & (options.entry_weights.toarray() > 0)).any():
        raise ValueError(
            f"G has NaN at [{first(weighted)}] or its mirror, where entry_weights is not zero. A "
            "missing entry must have zero weight."
        )
    if missing.diagonal().any() and constraints.fixed_diagonal is None:
        raise ValueError(
            f"G has NaN at [{first(np.diag(missing.diagonal()))}], and a missing variance leaves "
            "the determinant without a maximum. Put a number there, or fix the whole diagonal."
        )


def _completed(problem: Problem, free: Array, X: Array) -> Array:
    A, box = problem.A, problem.box
    if (null := problem.null_vectors) is not None:
        each = np.arange(null.shape[1])
        A = ConstraintMap.stack(A.n, [A, Terms.one_each(A.n, null, each, each)])
        box = Box.stack(box, Box.equal(np.zeros(each.size), np.ones(each.size)))
    return completed(X, free, A, box)
