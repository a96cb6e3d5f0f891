"""Running the chosen route."""

import logging
from dataclasses import replace

from .._dual.problem import Problem
from .._memory import ProblemTooLargeError, format_bytes
from .._methods.driver import Outcome
from .._methods.monitor import Monitor, Status
from .._spectrum.eigensolvers import TooManyNegatives
from . import components, direct, entry_weights, pattern, reduction
from .choice import MINUTES_OF_DENSE, SMALL, WAYS_OUT, Plan, choose, dense_plan, too_many
from .request import Request

logger = logging.getLogger("lowrank_sdls")


def run(problem: Problem, request: Request, monitor: Monitor) -> tuple[Outcome, Plan]:
    if request.pattern is None and (problem.G.n <= SMALL or problem.G.storage != "sparse"):
        problem = replace(problem, A=problem.A.with_few_entries_framed())
    plan = choose(problem, request)
    open_choice = request.eigensolver == "auto" and not _named_subspace(request)
    try:
        outcome = _follow(plan, problem, request, monitor)
    except TooManyNegatives as error:
        plan = dense_plan(problem, f"more than {plan.room:,} eigenvalues proved negative")
        if plan.route is None or not open_choice:
            plan = too_many(problem, f"At least {error.count:,}", error.count)
    else:
        stuck = plan.route == "subspace" and outcome.status in (Status.STALLED, Status.UNVERIFIED)
        second = dense_plan(problem, "the subspace method stalled")
        if not (stuck and open_choice and second.route and problem.G.n < MINUTES_OF_DENSE):
            return outcome, plan
        plan = second
    return _follow(plan, problem, request, monitor), plan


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
