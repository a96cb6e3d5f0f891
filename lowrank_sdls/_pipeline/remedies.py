"""Running a task, and what is tried when that fails.

A remedy looks at the latest attempt, and returns the one that stands: the same, if it does not
apply. Its own retries have the benefit of the remedies before it in the list.
"""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from .._constraints import ConstraintMap
from .._core.driver import Outcome
from .._core.infeasibility import proves
from .._core.monitor import Halt, Monitor, Status
from .._core.problem import MARGIN, Problem
from .._core.warm_start import WarmStart
from .._methods.dense_solves import contradiction_on_span, low_rank_contradiction
from .._presolve.findings import Contradiction
from .._support.caching import cached_property
from .._support.irreducible import irreducible
from .._support.memory import ProblemTooLargeError
from .._support.types import Array
from .audit import OUT_OF_TIME, Audit
from .solver import Plan, Task

logger = logging.getLogger("lowrank_sdls")

_MOST_RECONCILIATIONS = 7
_QUICK_SPAN = 40  # vectors or variables, on which a solve takes hundredths of a second
_CANCELLED = 0.1  # ‖A*y‖/‖y‖ below this marks a dependence, as each A_i has norm one
_LAST_DIGITS = np.logspace(-14, -10, 5)
_NO_HARM = Contradiction, Halt, ProblemTooLargeError  # in a retry, if there is an answer already


@dataclass(frozen=True, eq=False)
class Attempt:
    task: Task
    plan: Plan
    outcome: Outcome

    @cached_property
    def audit(self) -> Audit:
        solver = self.task.solver
        with solver.call.monitor.finishing():
            for audit in solver.audits(self.task.form, self.outcome):
                if self.outcome.status is not Status.CONVERGED or audit.failure is None:
                    break
        return audit

    @property
    def status(self) -> Status:
        is_refuted = self.outcome.status is Status.CONVERGED and self.audit.failure is not None
        return Status.UNVERIFIED if is_refuted else self.outcome.status

    @property
    def failed_its_audit(self) -> bool:
        if self.status is self.outcome.status:
            return False
        return self.audit.failure != OUT_OF_TIME and not self.audit.breaks_idle_bounds


Retry: TypeAlias = Callable[[Task], Attempt]
Remedy: TypeAlias = Callable[[Task, Attempt, Retry], Attempt]


def attempt(
    task: Task, monitor: Monitor, remedies: Sequence[Remedy], plan: Plan | None = None
) -> Attempt:
    plan = plan or task.plan()
    if plan.refusal is not None:
        raise ProblemTooLargeError(plan.refusal)
    logger.info("Taking the %s route: %s.", plan.route, plan.reason)
    latest = Attempt(task, plan, _follow(plan, task, monitor))
    for place, remedy in enumerate(remedies):
        latest = remedy(task, latest, partial(attempt, monitor=monitor, remedies=remedies[:place]))
    return latest


def _follow(plan: Plan, task: Task, monitor: Monitor) -> Outcome:
    problem, method = task.problem, task.options.method
    is_first_order = method is not None and method.spectrum == "negative"
    if method and is_first_order and (ray := low_rank_contradiction(problem)) is not None:
        return Outcome.unsolved(problem, Status.INFEASIBLE, method.name, ray)
    outcome = plan.run(monitor)
    # A route's proof, found on combinations of the variables, does not know each one's own scale.
    is_in_doubt = task.routes and problem.sizes is not None
    if outcome.ray is None or not is_in_doubt or proves(problem, outcome.ray):
        return outcome
    has_next = task.dense_can_take_over and plan.route != task.routes[-1].name
    setback = "rounding made the constraints look contradictory" if has_next else ""
    return replace(outcome, status=Status.STALLED, ray=None, setback=setback)


def without_the_warm_start(task: Task, latest: Attempt, retry: Retry) -> Attempt:
    if task.warm_start.y is None or not latest.outcome.gave_up(task.solver.call.monitor):
        return latest
    return retry(replace(task, warm_start=WarmStart()))


def by_the_next_route(task: Task, latest: Attempt, retry: Retry) -> Attempt:
    while latest.outcome.setback:
        outcome = latest.outcome
        latest = retry(latest.task.after(latest.plan.route, outcome.setback, outcome.warm_start))
    if latest.outcome.refusal:
        raise ProblemTooLargeError(latest.outcome.refusal)
    return latest


def with_reconciled_bounds(task: Task, latest: Attempt, retry: Retry) -> Attempt:
    """Widen bounds that are proved to contradict each other, but only within the tolerance.

    Dependent targets often disagree in their last digits. They are widened by little more than
    they disagree, which keeps the objective that of the problem as it was meant.
    """
    problem = task.problem
    given, fraction = problem.box, np.zeros(problem.A.m)
    for _ in range(_MOST_RECONCILIATIONS):
        if (ray := latest.outcome.ray) is None:
            break
        excess = -given.support(ray)
        room = np.abs(ray) * given.active_size(ray)
        if not excess < problem.rtol / 2 * room.sum():
            break
        if excess < problem.rtol / 2 * (spared := room * ~_on_exact_diagonal(problem)).sum():
            room = spared
        wider = np.minimum(10 * np.maximum(excess / room.sum(), fraction), problem.rtol / 2)
        fraction = np.where(room > 0, wider, fraction)
        latest = retry(replace(task, problem=replace(problem, box=given.widened(fraction))))
    return latest


def _on_exact_diagonal(problem: Problem) -> Array:
    """The constraints that X will be scaled to meet exactly, which would undo any widening."""
    is_exact = np.zeros(problem.A.m, bool)
    if problem.rescaled != "no" and (entries := problem.A.on_entries) is not None:
        is_exact[entries.lone_variances()[0]] = True
    return is_exact


def with_room_for_rounding(task: Task, latest: Attempt, retry: Retry) -> Attempt:
    """Widen the bounds in their last digits, if y ran off along a dependence of the A_i.

    Rounding in their targets or values then leaves the dual without a maximum, though it is too
    slight to prove a contradiction. The first width that passes is the one needed.
    """
    problem, y = task.problem, latest.outcome.y
    has_failed = latest.failed_its_audit or latest.outcome.gave_up(task.solver.call.monitor)
    if not (has_failed and y @ problem.A.gram(y) < _CANCELLED**2 * (y @ y)):
        return latest
    involved = np.abs(y) > _CANCELLED**2 * np.abs(y).max()
    with suppress(*_NO_HARM):
        for room in _LAST_DIGITS[problem.rtol * MARGIN > _LAST_DIGITS]:
            wider = replace(problem, box=problem.box.widened(room * involved))
            again = retry(replace(task, problem=wider, warm_start=WarmStart()))
            if again.status is Status.CONVERGED:
                return again
    return latest


def at_the_smallest_scale(task: Task, latest: Attempt, retry: Retry) -> Attempt:
    """Take the rounding levels from the smallest variable, and start from any negative directions
    that the audit found. Then solve densely, if that is quick."""
    if not (latest.failed_its_audit and task.solver.retries_finely):
        return latest
    with suppress(*_NO_HARM):
        fine = task.solver.prepare(latest.audit.diagonal)
        warm = latest.outcome.warm_start.moved(fine.form.to_standard(latest.audit.y), slice(None))
        if (missed := latest.audit.missed_directions) is not None and warm.vectors is not None:
            warm = replace(warm, vectors=np.hstack([warm.vectors, missed]))
        again = retry(replace(fine, warm_start=warm))
        needs_dense = again.status is not Status.CONVERGED and again.audit.draft.array is None
        if needs_dense and fine.routes and fine.dense_can_take_over:
            why = "rounding spoilt a cheaper route's answer"
            again = retry(replace(fine, routes=fine.routes[-1:], setback=why))
        if again.status is Status.CONVERGED:
            return again
    return latest


def with_the_fewest_to_blame(task: Task, latest: Attempt, retry: Retry) -> Attempt:
    """Cut a proof of infeasibility down until it needs all its constraints, and any floor."""
    outcome, problem = latest.outcome, latest.task.problem
    if outcome.ray is None or outcome.headline:  # a proof for a form of X alone cannot be repeated
        return latest
    ray = outcome.ray

    def contradictory_part(chosen: Array) -> Array | None:
        nonlocal ray
        if (found := _refutation(problem.with_only(chosen))) is None:
            return None
        ray = np.bincount(chosen, found, ray.size)
        return np.flatnonzero(ray)

    with suppress(*_NO_HARM):
        if task.form.at_floor.any() and task.form.needs_floor(ray):
            given, problem = problem, replace(problem, box=problem.box.shifted(task.form.at_floor))
            if contradictory_part(np.flatnonzero(ray)) is None:
                problem = given
        irreducible(
            np.argsort(np.abs(ray), kind="stable")[-np.count_nonzero(ray) :], contradictory_part
        )
    return replace(latest, outcome=replace(outcome, ray=ray))


def _refutation(problem: Problem) -> Array | None:
    """A proof that these constraints contradict each other, if there is one and it is quick."""
    A = ConstraintMap.of(problem.A.n, problem.A.m, [part.low_rank() for part in problem.A.parts])
    return contradiction_on_span(replace(problem, A=A)) if A.rank <= _QUICK_SPAN else None


REMEDIES: tuple[Remedy, ...] = (
    without_the_warm_start,
    by_the_next_route,
    with_reconciled_bounds,
    with_room_for_rounding,
    at_the_smallest_scale,
    with_the_fewest_to_blame,
)
REMEDIES_FOR_A_PART = REMEDIES[:2]
"""The others change the whole problem, or need its audit."""
