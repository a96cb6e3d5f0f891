"""Choosing a route from the table, and running it."""

import logging
from dataclasses import replace

import numpy as np

from .._core.driver import Outcome
from .._core.dual_ascent import converge
from .._core.infeasibility import Infeasible, proves
from .._core.monitor import Monitor, Status
from .._core.problem import Problem
from .._core.warm_start import WarmStart
from .._methods.newton import Newton
from .._solvers.matrix_free.subspace_dual import SubspaceDual
from .._spectrum.eigensolvers import lanczos
from .._support.memory import ProblemTooLargeError
from .._support.types import Array
from .solver import Plan, Setback, Task

logger = logging.getLogger("lowrank_sdls")

_MOST_RECONCILIATIONS = 8


def run(task: Task, monitor: Monitor, plan: Plan | None = None) -> tuple[Outcome, Plan]:
    """Follow the plan. If it fails, try again without any warm start, then by another route."""
    plan = plan or task.plan()
    if plan.refusal is not None:
        raise ProblemTooLargeError(plan.refusal)
    logger.info("Taking the %s route: %s.", plan.route.name, plan.reason)
    cold = replace(task, warm_start=WarmStart()) if task.warm_start.y is not None else None
    try:
        outcome = _follow(plan, task, monitor)
        if cold is None or not outcome.gave_up(monitor):
            return outcome, plan
    except Setback as setback:
        cold = cold or task.after(plan.route, str(setback))
    except ProblemTooLargeError:
        if cold is None:
            raise
    return run(cold, monitor)


def _follow(plan: Plan, task: Task, monitor: Monitor) -> Outcome:
    problem, method = task.problem, task.method
    if (
        method
        and method.spectrum == "negative"
        and (ray := low_rank_contradiction(problem)) is not None
    ):
        return Outcome.unsolved(problem, Status.INFEASIBLE, method.name, ray)
    outcome = plan.run(monitor)
    # A proof found on combinations of the variables does not know each one's own scale.
    if outcome.ray is None or problem.sizes is None or task.variant or proves(problem, outcome.ray):
        return outcome
    if task.dense_can_take_over and plan.route is not task.routes[-1]:
        raise Setback("rounding made the constraints look contradictory")
    return replace(outcome, status=Status.STALLED, ray=None)


def run_reconciling(task: Task, monitor: Monitor) -> tuple[Outcome, Plan]:
    """Run, and run again on wider bounds if they contradict each other within the tolerance.

    Dependent targets often disagree in their last digits. They are widened by little more than
    they disagree, which keeps the objective that of the problem as it was meant.
    """
    problem = task.problem
    given, fraction = problem.box, np.zeros(problem.A.m)
    for _ in range(_MOST_RECONCILIATIONS):
        outcome, plan = run(task, monitor)
        if (ray := outcome.ray) is None:
            break
        excess = -given.support(ray)
        give = np.abs(ray) * given.pressed_size(ray)
        if not excess < problem.rtol / 2 * give.sum():
            break
        if excess < problem.rtol / 2 * (spared := give * ~_on_exact_diagonal(problem)).sum():
            give = spared
        wider = np.minimum(10 * np.maximum(excess / give.sum(), fraction), problem.rtol / 2)
        fraction = np.where(give > 0, wider, fraction)
        task = replace(task, problem=replace(problem, box=given.widened(fraction)))
    return outcome, plan


def _on_exact_diagonal(problem: Problem) -> Array:
    """The constraints that X will be scaled to meet exactly, which would undo any widening."""
    is_exact = np.zeros(problem.A.m, bool)
    if problem.rescaled != "no" and (entries := problem.A.on_entries) is not None:
        is_exact[entries.lone_variances()[0]] = True
    return is_exact


def low_rank_contradiction(problem: Problem) -> Array | None:
    """A proof that the low-rank constraints alone cannot be met, if there is one.

    That is decided on their span, where Newton's method is cheap. A gradient method would take
    hundreds of steps to find it out.
    """
    A = problem.A.with_few_entries_framed()
    is_framed = np.ones(A.m, bool)
    if A.on_entries is not None:
        is_framed = np.diff(A.on_entries.coefficients.indptr) == 0
    if (own := np.flatnonzero(is_framed)).size < 2:
        return None
    few = replace(problem, A=A.take(own), box=problem.box.take(own), initial=problem.initial[own])
    try:
        converge(
            Newton(), SubspaceDual(replace(few, rescaled="no"), lanczos, 0).restricted, None, 1.0
        )
    except Infeasible as proof:
        ray = np.bincount(own, proof.ray, A.m)
        return ray if proves(problem, ray) else None
    return None
