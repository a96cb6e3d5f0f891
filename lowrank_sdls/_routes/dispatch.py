"""Running the chosen route."""

import logging
import math
from dataclasses import replace

import numpy as np

from .._dual.problem import Problem
from .._memory import ProblemTooLargeError, format_bytes
from .._methods.driver import Outcome
from .._methods.monitor import Monitor, Status
from .._spectrum.eigensolvers import TooManyNegatives
from . import components, direct, entry_weights, pattern, reduction
from .choice import MINUTES_OF_DENSE, SMALL, WAYS_OUT, Plan, choose, dense_plan, too_many
from .request import Request

logger = logging.getLogger("lowrank_sdls")

_MOST_RECONCILIATIONS = 8
_PRODUCTS_PER_ROW = 20  # by then the dense route would have been cheaper


def run_reconciling(problem: Problem, request: Request, monitor: Monitor) -> tuple[Outcome, Plan]:
    """Run, and run again on wider bounds if they contradict each other within the tolerance.

    Dependent targets often disagree in their last digits. They are widened by little more than
    they disagree, which keeps the objective that of the problem as it was meant.
    """
    given, fraction = problem.box, np.zeros(problem.A.m)
    for _ in range(_MOST_RECONCILIATIONS):
        outcome, plan = run(problem, request, monitor)
        if (ray := outcome.ray) is None:
            break
        sizes = np.where(ray > 0, given.upper_size, given.lower_size)
        needed = -given.support(ray) / (np.abs(ray) @ sizes)
        if not needed < problem.rtol / 2:
            break
        wider = np.minimum(np.maximum(10 * needed, 10 * fraction), problem.rtol / 2)
        fraction = np.where(ray != 0, wider, fraction)
        problem = replace(problem, box=given.widened(fraction))
    return outcome, plan


def run(problem: Problem, request: Request, monitor: Monitor) -> tuple[Outcome, Plan]:
    if request.pattern is None and (problem.G.n <= SMALL or problem.G.storage != "sparse"):
        problem = replace(problem, A=problem.A.with_few_entries_framed())
    plan = choose(problem, request)
    if plan.route not in ("subspace", "partial"):
        return _follow(plan, problem, request, monitor), plan
    # A matrix-free route rests on a guess about the spectrum, so the dense one stands by.
    n, open_choice = problem.G.n, request.eigensolver == "auto" and not _named_subspace(request)
    second = dense_plan(problem, "the subspace method made too little progress")
    can_retry = open_choice and request.method is None and second.route and n < MINUTES_OF_DENSE
    try:
        with monitor.allowing(_PRODUCTS_PER_ROW * n if can_retry else math.inf):
            outcome = _follow(plan, problem, request, monitor)
        gave_up = outcome.status is Status.MAX_ITERATIONS and monitor.maxiter is None
        if not (can_retry and (gave_up or outcome.status in (Status.STALLED, Status.UNVERIFIED))):
            return outcome, plan
    except TooManyNegatives as error:
        second = dense_plan(problem, f"more than {plan.room:,} eigenvalues proved negative")
        if second.route is None or not open_choice:
            second = too_many(problem, f"At least {error.count:,}", error.count)
    return _follow(second, problem, request, monitor), second


def _named_subspace(request: Request) -> bool:
    return request.method is not None and request.method.spectrum == "subspace"


def _follow(plan: Plan, problem: Problem, request: Request, monitor: Monitor) -> Outcome:
    if plan.route is None:
        raise ProblemTooLargeError(f"{plan.reason}. {WAYS_OUT}")
    if plan.route == "dense" and problem.G.n >= MINUTES_OF_DENSE:
        logger.warning(
            "Starting a dense solve of size %d, which needs about %s and may take many minutes, "
            "because %s. For a sparse G, keep_pattern=True is far cheaper.",
            *(problem.G.n, format_bytes(plan.memory), plan.reason),
        )
    else:
        logger.info("Taking the %s route: %s.", plan.route, plan.reason)
    method = request.method
    if (
        method is not None
        and method.spectrum == "negative"
        and (ray := direct.contradiction(problem)) is not None
    ):
        return Outcome.before_starting(problem, Status.INFEASIBLE, method.name, ray)
    match plan.route:
        case "dense":
            return direct.dense(problem, request, monitor)
        case "subspace" | "partial":
            return direct.matrix_free(problem, request, monitor, plan.room)
        case "scalar-plus-low-rank":
            return reduction.solve(problem, request, monitor)
        case "components":
            return components.solve(problem, request, monitor, lambda *part: run(*part)[0])
        case "pattern":
            return pattern.solve(problem, request, monitor)
        case _:
            return entry_weights.solve(problem, request, monitor)
