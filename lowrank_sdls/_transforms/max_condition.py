"""Raising the floor until X is well conditioned.

X ⪰ f·I has a condition number of at most λmax/f. So the floor wanted is the root of
λmax(X(f))/κ − f, which a safeguarded secant method finds in a few warm-started solves.
"""

from dataclasses import replace

import numpy as np

from .._dual.monitor import Halt, Status
from .._inputs.call import Call, Earlier
from .._operators import Diag, Operator, add
from .._operators.base import Scaled
from .._spectrum.check import Budget, check_psd, has_cholesky
from .._spectrum.lanczos import growing_runs
from .._spectrum.squared import squared_and_rest
from .._support.limits import FORMABLE
from .._support.threads import own_threads
from .answer import Answer, Solve

_WINDOW = 2e-3  # the floor may be this much above what its X needs
_MOST_SOLVES, _MOST_FAILURES = 40, 4  # a usual search takes two to ten solves, and none fails


def with_floor(call: Call, level: float) -> Call:
    floor = Diag(np.maximum(call.options.floor.diagonal(), level))
    still_psd = call.options.assume_psd and call.options.floor.diagonal().min() >= level
    return replace(call, options=replace(call.options, floor=floor, assume_psd=still_psd))


def first_floor(call: Call) -> tuple[float, float]:
    """A guess at the floor, and one that the bounds on variances rule out."""
    constraints, condition = call.constraints, call.options.max_condition or 1.0
    of_identity, signs = constraints.A.measure(Diag(np.ones(call.G.n))), constraints.A.signs()
    is_variance = (signs > 0) & (of_identity > 0)
    ceiling = np.min(
        constraints.box.hard.upper[is_variance] / of_identity[is_variance], initial=np.inf
    )
    size = max(greatest_eigenvalue(call.G, call.options.rng), np.abs(call.diagonal).max()) or 1.0
    return float(min(size / condition * (1 + _WINDOW / 2), ceiling / 2)), float(ceiling)


def with_max_condition(call: Call, inner: Solve) -> Answer:
    try:
        return _search(call, inner)
    except Halt as halt:
        why = halt.why or "The time was spent finding the floor for max_condition."
        raise Halt(halt.status, why) from None


def _search(call: Call, inner: Solve) -> Answer:
    condition, given = call.options.max_condition or 1.0, call.options.floor.diagonal().min()
    # A form's floor is on its specific variances, and X may be far better conditioned than they.
    if call.options.form.keyword or _is_conditioned(call.G, call):
        answer = inner(call)
        if answer.status is Status.INFEASIBLE or (
            answer.status is Status.CONVERGED and _is_conditioned(answer.draft.operator, call)
        ):
            return answer.with_sentence(f"max_condition left the floor at {given:.6g}.")
    level, high = first_floor(call)
    if level <= 0:
        raise ValueError("max_condition needs a definite X, and a variance is bounded by zero")
    low, least, best, last = max(given, 0.0), 1e-12 * level, None, None
    solved: Answer | None = None
    failures: list[tuple[Answer, float]] = []  # which prove nothing about the floor
    margin = 1 + 2 * call.options.rtol  # X may dip below its floor by rtol
    for _ in range(_MOST_SOLVES):
        level = max(level, given)
        try:
            answer, guess = inner(with_floor(call, level)), np.nan
            if answer.status is Status.CONVERGED:
                needed = margin * _greatest(answer.draft.operator, call) / condition
        except Halt:
            if best is None:
                raise
            break
        if answer.status is Status.CONVERGED:
            model = answer.draft.base.split() if call.options.form.is_model else None
            call = replace(call, earlier=Earlier(answer.y, answer.warm_start, model))
            solved = answer
            if needed <= level:
                best, high = (answer, level), level
                if level <= max((1 + _WINDOW) * needed, given, least):
                    break
            else:
                low = level
            excess = needed * (1 + _WINDOW / 2) - level
            slope = (excess - last[1]) / (level - last[0]) if last and last[0] != level else -1.0
            guess, last = level - excess / (slope if slope < 0 else -1.0), (level, excess)
        elif answer.status is Status.INFEASIBLE and level > max(given, least):
            high = level
            guess = np.nan if low else max(level / 100, least)
        elif call.monitor.gave_up(answer.status):
            if len(failures := [*failures, (answer, level)]) == _MOST_FAILURES:
                break
            guess = (low + level) / 2 if len(failures) % 2 else min(4 * level, (level + high) / 2)
        elif best is None:
            return answer.with_sentence(f"max_condition had set the floor to {level:.6g}.")
        else:
            break
        if high <= (1 + _WINDOW / 4) * low:
            break
        is_inside = max(low, guess) < high and (guess > low or low == given)
        level = guess if is_inside and guess > 0 else min((low + high) / 2, 4 * level)
    if best is not None:
        answer = best[0]
        if best[1] > max((1 + _WINDOW) * needed, given, least, (1 + _WINDOW) * low):
            answer = answer.with_sentence(
                "The search was cut short, so a lower floor may serve too."
            )
        return answer.with_sentence(f"max_condition set the floor to {best[1]:.6g}.")
    if failures and (solved is None or needed < high):
        return failures[0][0].with_sentence(
            f"max_condition had set the floor to {failures[0][1]:.6g}."
        )
    message = (
        f"No floor was found that brings the condition number down to {condition:g}: the "
        f"constraints allow a floor of about {high:.3g} at most. "
        "Raise max_condition, or loosen them."
    )
    return replace(solved or answer, status=Status.STALLED, message=message)


def _greatest(X: Operator, call: Call) -> float:
    """For a polynomial in W, Lanczos runs on W, whose products are far cheaper."""
    square, floor = squared_and_rest(X) or (None, None)
    if square is None or not square.is_function or not isinstance(floor, Diag):
        return greatest_eigenvalue(X, call.options.rng)
    top = max(greatest_eigenvalue(square.W, call.options.rng), 0.0)
    return square.greatest_value(top) + float(floor.values.max())


def _is_conditioned(X: Operator, call: Call) -> bool:
    least, options = _greatest(X, call) / (call.options.max_condition or 1.0), call.options
    if least <= 0:
        return False
    if X.n <= FORMABLE:
        return has_cholesky(X, -least * (1 + 1e-9))
    above = add(X, Diag(np.full(X.n, -least * (1 + _WINDOW / 5))))
    return check_psd(above, least * _WINDOW / 5, options.rng, Budget(options.memory)).is_psd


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
