"""Choosing the engine that will be quickest, and running it or, if it gives up, the next."""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

from .._dual.driver import Outcome
from .._dual.infeasibility import proves
from .._dual.methods.dense_solves import low_rank_contradiction
from .._dual.monitor import Monitor, Status
from .._dual.warm_start import WarmStart
from .._support.memory import ProblemTooLargeError
from .task import Plan, Task

logger = logging.getLogger("lowrank_sdls")

_QUICK = 1.0  # seconds; a plan that is sure to take less is not worth comparing


class Run(NamedTuple):
    """An outcome, and the plan that it came from."""

    plan: Plan
    outcome: Outcome


def choose(task: Task) -> Plan:
    """The quickest exact plan that fits; or else a polynomial X, if that applies and fits.

    Its `reason` says why. If none fits, this is the one that comes nearest, with its `refusal`.
    """
    if task.options.asks_polynomial:
        plan = _last_resort(task, "it was asked for")
        assert plan is not None
        return plan
    exact = _quickest_exact(task)
    if exact.refusal is None:
        return exact
    return _instead_of_exact(task) or exact


def _instead_of_exact(task: Task) -> Plan | None:
    if task.is_part or not task.has_last_resort:
        return None
    limits = "max_memory" if task.seconds_allowed == math.inf else "max_memory and time_limit"
    plan = _last_resort(task, f"no exact route fits {limits}")
    return plan if plan and plan.refusal is None else None


def _last_resort(task: Task, reason: str) -> Plan | None:
    engine = next(engine for engine in task.engines if not engine.is_exact)
    return engine.plan(replace(task, fallback_reason=reason))


def _quickest_exact(task: Task) -> Plan:
    """It is told what the next best would take."""
    plans: list[Plan] = []
    for plan in filter(None, (engine.plan(task) for engine in task.engines if engine.is_exact)):
        is_quick = plan.seconds < _QUICK and plan.refusal is None and plan.against is None
        if plan.is_settled or (is_quick and not plans):
            return plan
        plans.append(plan)
    fitting = [plan for plan in plans if plan.refusal is None]
    if not fitting:
        return min(plans, key=lambda plan: plan.memory)
    best, *others = sorted(fitting, key=lambda plan: plan.seconds)
    return replace(best, run=best.against(others[0].seconds)) if others and best.against else best


def run_engines(task: Task, monitor: Monitor, plan: Plan | None = None) -> Run:
    """An engine that fails from a warm start tries a cold one, before it hands over."""
    while True:
        try:
            outcome = _follow(plan := plan or choose(task), task, monitor)
        except ProblemTooLargeError:  # which may show only as a run goes on
            if plan is None or plan.refusal or (instead := _instead_of_exact(task)) is None:
                raise
            outcome = _follow(plan := instead, task, monitor)
        if outcome.gave_up(monitor) and task.warm_start.y is not None:
            task = replace(task, warm_start=WarmStart())
        elif outcome.fallback_reason:
            task = task.after(plan.route, outcome.fallback_reason, outcome.warm_start)
        else:
            return Run(plan, outcome)
        plan = None


def _follow(plan: Plan, task: Task, monitor: Monitor) -> Outcome:
    if plan.refusal is not None:
        raise ProblemTooLargeError(plan.refusal)
    logger.info("Taking the %s route: %s.", plan.route, plan.reason)
    problem, method = task.problem, task.options.method
    is_first_order = method is not None and method.spectrum == "negative"
    if method and is_first_order and (ray := low_rank_contradiction(problem)) is not None:
        return Outcome.unsolved(problem, Status.INFEASIBLE, method.name, ray)
    outcome = plan.run(monitor)
    # An engine's proof, found on combinations of the variables, does not know each one's own scale.
    is_in_doubt = not task.options.has_own_engine and problem.sizes is not None
    if outcome.ray is None or not is_in_doubt or proves(problem, outcome.ray):
        return outcome
    has_next = task.dense_can_take_over and not plan.is_last
    fallback_reason = "rounding made the constraints look contradictory" if has_next else ""
    return replace(outcome, status=Status.STALLED, ray=None, fallback_reason=fallback_reason)
