"""The automatic choice of a route, with its reason and its cost in memory."""

from dataclasses import dataclass, replace

import numpy as np

from .._dual.count import BYTES_PER_PAIR, capacity
from .._dual.dense import DENSE_BYTES
from .._dual.problem import Problem
from .._memory import format_bytes
from .._methods import METHODS, Method
from .._methods.model import start_without_cone
from .._spectrum.estimates import census
from . import components, reduction
from .request import Request

SMALL = 400
"""Up to this size one eigendecomposition takes milliseconds, and nothing beats the dense route."""

MINUTES_OF_DENSE = 6000
"""From this size a dense solve takes minutes on a laptop."""

_FEW = 100

WAYS_OUT = (
    "If G is sparse, keep_pattern=True gives the nearest matrix on its pattern, at a cost "
    "linear in n. Otherwise lower the floor, solve a smaller part, or raise max_memory."
)


@dataclass(frozen=True)
class Plan:
    """`route` is None when nothing fits."""

    route: str | None
    reason: str
    memory: float
    room: int = 0  # for negative eigenpairs, on the matrix-free routes


def choose(problem: Problem, request: Request) -> Plan:
    n, method, eigensolver = problem.G.n, request.method, request.eigensolver
    if request.pattern is not None:
        return Plan("pattern", "keep_pattern is set", 0)
    if request.entry_weighting is not None:
        return _if_fits(problem, Plan("entry-weights", "entry_weights is set", 250.0 * n**2))
    if method is not None and method.spectrum == "full":
        return dense_plan(problem, f"method={method.name!r} needs every eigenpair")
    if method is not None and method.spectrum == "subspace":
        return _matrix_free(problem, "subspace", "it was asked for", _expected_count(problem))
    if eigensolver == "dense":
        return dense_plan(problem, "eigensolver='dense'")
    free = "subspace" if method is None else "partial"
    if eigensolver != "auto":
        return _matrix_free(problem, free, f"{eigensolver=}", _expected_count(problem))

    dense_fits = DENSE_BYTES * n**2 <= problem.memory
    if n <= SMALL and dense_fits:
        return dense_plan(problem, f"n = {n} is small")
    if method is None and (rank := reduction.reduced_size(problem)) is not None:
        reason = (
            f"G − floor is a multiple of I plus low rank, which leaves a problem of size {rank}"
        )
        plan = Plan("scalar-plus-low-rank", reason, 32.0 * n * rank + DENSE_BYTES * rank**2)
        if plan.memory <= problem.memory:
            return plan
    if method is None and (labels := components.labels(problem)) is not None:
        sizes = np.bincount(labels)
        reason = f"the problem falls into {sizes.size:,} parts, the largest of size {sizes.max():,}"
        return _if_fits(problem, Plan("components", reason, components.batch_memory(sizes)))

    count = _expected_count(problem)
    reason = f"about {count:,} of {n:,} eigenvalues are negative"
    if dense_fits and problem.A.rank + 3 * count > n / 4:
        return dense_plan(
            problem,
            f"{reason}, with constraints of rank {problem.A.rank:,}" if problem.A.rank else reason,
        )
    plan = _matrix_free(problem, free, reason, count)
    if dense_fits and plan.route is None:
        return dense_plan(problem, reason)
    return replace(plan, room=min(plan.room, n // 6)) if dense_fits else plan


def _if_fits(problem: Problem, plan: Plan) -> Plan:
    if plan.memory <= problem.memory:
        return plan
    need, limit = format_bytes(plan.memory), format_bytes(problem.memory)
    reason = f"The {plan.route} route ({plan.reason}) needs about {need}, and the limit is {limit}"
    return Plan(None, f"{reason} (max_memory)", plan.memory)


def dense_plan(problem: Problem, reason: str) -> Plan:
    return _if_fits(problem, Plan("dense", reason, float(DENSE_BYTES * problem.G.n**2)))


def _matrix_free(problem: Problem, route: str, reason: str, count: int) -> Plan:
    n, room = problem.G.n, capacity(problem)
    basis = min(problem.A.rank + 3 * count, n)
    memory = float(BYTES_PER_PAIR * n * max(count, 1) + DENSE_BYTES * basis**2)
    if count > room:
        return too_many(problem, f"About {count:,}", count)
    return _if_fits(problem, Plan(route, reason, memory, room))


def too_many(problem: Problem, how_many: str, count: int) -> Plan:
    n = problem.G.n
    low_rank, dense = BYTES_PER_PAIR * n * count, DENSE_BYTES * n**2
    reason = (
        f"{how_many} of {n:,} eigenvalues are negative. The matrix-free routes have room for "
        f"{capacity(problem):,} and would need {format_bytes(low_rank)}; the dense route needs "
        f"{format_bytes(dense)}; the limit is {format_bytes(problem.memory)} (max_memory)"
    )
    return Plan(None, reason, float(min(low_rank, dense)))


def _expected_count(problem: Problem) -> int:
    """The negative eigenvalues of W at the multipliers that ignore the cone."""
    y, n = start_without_cone(problem), problem.G.n
    W, pushed = problem.shifted(y), 0
    if problem.A.is_low_rank:  # their share is known, which leaves only G's to estimate
        W, pushed = problem.G, min(problem.A.adjoint(-y).negative_bound() or 0, n)
        if problem.negatives is not None and problem.negatives <= _FEW:
            return min(problem.negatives + pushed, n)
    tau = problem.psd_tolerance(abs(problem.trace))
    if n < MINUTES_OF_DENSE and DENSE_BYTES * n**2 <= problem.memory:  # a poor guess costs little
        if W.storage == "dense" and 1e-15 < problem.norm < 1e15 and (rough := W.single()):
            tau = max(tau, 1e-6 * problem.norm)
            return pushed + census(rough, tau, problem.rng, 16, np.float32).negatives
        return pushed + census(W, tau, problem.rng, 60).negatives
    # A wrong guess would mean a refusal, or an hour's work. So look until the answer is plain.
    many = min(capacity(problem), n // 12)
    for steps in (30, 120, 480, 1920):
        found = census(W, tau, problem.rng, steps)
        if found.negatives <= many / 4 or found.at_least > many:
            return pushed + found.negatives
        if steps * n > 10**8:
            break
    return pushed + found.at_least


def objection(method: Method, problem: Problem, request: Request) -> str | None:
    """Why a named method does not apply, if it does not."""
    if request.pattern is not None:
        return "keep_pattern has a method of its own"
    if request.entry_weighting is not None and method.name != "newton":
        return "entry_weights are solved by Newton's method"
    if method.spectrum == "full" and request.eigensolver not in ("auto", "dense"):
        return f"it needs every eigenpair, which eigensolver={request.eigensolver!r} does not give"
    return method.objection(problem)


def check_method(problem: Problem, request: Request) -> None:
    if request.method is None or (why := objection(request.method, problem, request)) is None:
        return
    names = [name for name, other in METHODS.items() if not objection(other, problem, request)]
    raise ValueError(
        f"method={request.method.name!r} does not apply: {why}. "
        f"These do: {', '.join(map(repr, ['auto', *names]))}."
    )
