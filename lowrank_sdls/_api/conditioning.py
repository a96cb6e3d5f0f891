"""Raising the floor until X is well conditioned.

X ⪰ f·I has a condition number of at most λmax/f. So the floor wanted is the root of
λmax(X(f))/κ − f, which a safeguarded secant method finds in a few warm-started solves.
"""

from dataclasses import replace

import numpy as np

from .._core.monitor import Status
from .._operators import Diag, Operator
from .._operators.base import Scaled
from .._pipeline.call import Call
from .._results.result import Result
from .._spectrum.lanczos import growing_runs
from .._support.limits import FORMABLE
from .._support.threads import own_threads
from .job import run, solver_for

_WINDOW = 2e-3  # the floor may be this much above what its X needs
_MOST_SOLVES = 40


def with_floor(call: Call, level: float) -> Call:
    floor = Diag(np.maximum(call.options.floor.diagonal(), level))
    keeps_word = call.options.assume_psd and call.options.floor.diagonal().min() >= level
    return replace(call, options=replace(call.options, floor=floor, assume_psd=keeps_word))


def first_floor(call: Call) -> tuple[float, float]:
    """A guess at the floor, and one that the bounds on variances rule out."""
    constraints, condition = call.constraints, call.options.max_condition or 1.0
    of_identity, signs = constraints.A.measure(Diag(np.ones(call.G.n))), constraints.A.signs()
    is_variance = (signs > 0) & (of_identity > 0)
    ceiling = np.min(constraints.box.upper[is_variance] / of_identity[is_variance], initial=np.inf)
    size = max(greatest_eigenvalue(call.G, call.options.rng), np.abs(call.diagonal).max()) or 1.0
    return float(min(size / condition * (1 + _WINDOW / 2), ceiling / 2)), float(ceiling)


def solve_conditioned(call: Call) -> Result:
    condition, given = call.options.max_condition or 1.0, call.options.floor.diagonal().min()
    level, high = first_floor(call)
    if level <= 0:
        raise ValueError("max_condition needs a definite X, and a variance is bounded by zero")
    low, least, best, last = max(given, 0.0), 1e-12 * level, None, None
    solved: Result | None = None
    margin = 1 + 2 * call.options.rtol  # X may dip below its floor by rtol
    too_high = {Status.INFEASIBLE, Status.STALLED}
    if call.monitor.maxiter is None:  # the method's own limit, met near the greatest feasible floor
        too_high.add(Status.MAX_ITERATIONS)
    for _ in range(_MOST_SOLVES):
        level = max(level, given)
        result, guess = run(solver_for(with_floor(call, level))), np.nan
        if result.success:
            call, solved = replace(call, earlier=result), result
            needed = margin * greatest_eigenvalue(result.X._operator, call.options.rng) / condition
            if needed <= level:
                best, high = (result, level), level
                if level <= max((1 + _WINDOW) * needed, given, least):
                    break
            else:
                low = level
            excess = needed * (1 + _WINDOW / 2) - level
            slope = (excess - last[1]) / (level - last[0]) if last and last[0] != level else -1.0
            guess, last = level - excess / (slope if slope < 0 else -1.0), (level, excess)
        elif result.status in too_high and level > max(given, least):
            high = level
            guess = np.nan if low else max(level / 100, least)
        else:
            return _remarked(result, f"max_condition had set the floor to {level:.6g}.")
        if high <= (1 + _WINDOW / 4) * low:
            break
        is_inside = max(low, guess) < high and (guess > low or low == given)
        level = guess if is_inside and guess > 0 else min((low + high) / 2, 4 * level)
    if best is not None:
        result = replace(best[0], history=tuple(call.monitor.history), nmatvec=call.monitor.nmatvec)
        return _remarked(result, f"max_condition set the floor to {best[1]:.6g}.")
    message = (
        f"No floor was found that brings the condition number down to {condition:g}: the "
        f"constraints allow a floor of about {low:.3g} at most. "
        "Raise max_condition, or loosen them."
    )
    return replace(solved or result, status=Status.STALLED, message=message)


def _remarked(result: Result, sentence: str) -> Result:
    return replace(result, message=f"{result.message} {sentence}")


@own_threads()
def greatest_eigenvalue(operator: Operator, rng: np.random.Generator) -> float:
    """From above, and within a fifth of the window."""
    if operator.n <= FORMABLE:
        return float(np.linalg.eigvalsh(operator.toarray())[-1]) * (1 + 1e-12)
    start = rng.standard_normal((operator.n, 1))
    for T in growing_runs(Scaled(operator, -1.0), start):
        level = T.least() - _WINDOW / 5 * max(abs(T.least()), float(T.beside.max()))
        if T.rules_out(level):
            break
    return -level
