"""What is tried when a run on the standard form fails.

Each remedy is a transform of the standard form. It calls `inner`, and calls it again on a changed
form if it sees a way to do better.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from .._dual.constraints import ConstraintMap
from .._dual.methods.dense_solves import contradiction_on_span
from .._dual.monitor import Halt, Status
from .._dual.problem import MARGIN, Problem
from .._dual.warm_start import WarmStart
from .._engines.dense import DenseEngine
from .._support.irreducible import irreducible
from .._support.memory import ProblemTooLargeError
from .._support.types import Array
from .audit.attempt import Attempt
from .standard.findings import Contradiction
from .standard.form import StandardForm, standardize

_MOST_RECONCILIATIONS = 7  # each widens the bounds tenfold or more, up to rtol/2
_QUICK_SPAN = 40  # vectors or variables, on which a solve takes hundredths of a second
_CANCELLED = 0.1  # ‖A*y‖/‖y‖ below this marks a dependence, as each A_i has norm one
_LAST_DIGITS = np.logspace(-14, -10, 5)  # the relative widths that are tried in turn
_IGNORED = Contradiction, Halt, ProblemTooLargeError  # in a retry, if there is an answer already


Try: TypeAlias = Callable[[StandardForm], Attempt]


def with_remedies(form: StandardForm) -> Attempt:
    """A remedy's own retries have the benefit of those before it."""
    attempt: Try = Attempt.at
    for remedy in (
        _with_reconciled_bounds,
        _with_room_for_rounding,
        _at_the_smallest_scale,
        _with_minimal_infeasible_subset,
    ):
        attempt = partial(remedy, inner=attempt)
    return attempt(form)


def _with_reconciled_bounds(form: StandardForm, inner: Try) -> Attempt:
    """Widen bounds that are proved to contradict each other, but only within the tolerance.

    Dependent targets often disagree in their last digits. They are widened by little more than
    they disagree, which keeps the objective that of the problem as it was meant.
    """
    problem, latest = form.problem, inner(form)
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
        latest = inner(form.with_task(problem=replace(problem, box=given.widened(fraction))))
    return latest


def _on_exact_diagonal(problem: Problem) -> Array:
    """The constraints that X will be scaled to meet exactly, which would undo any widening."""
    is_exact = np.zeros(problem.A.m, bool)
    if problem.rescaled != "no" and (entries := problem.A.on_entries) is not None:
        is_exact[entries.lone_variances()[0]] = True
    return is_exact


def _with_room_for_rounding(form: StandardForm, inner: Try) -> Attempt:
    """Widen the bounds in their last digits, if y ran off along a dependence of the A_i.

    Rounding in their targets or values then leaves the dual without a maximum, though it is too
    slight to prove a contradiction. The first width that passes is the one needed.
    """
    latest = inner(form)
    problem, y = form.problem, latest.outcome.y
    has_failed = latest.failed_its_audit or latest.outcome.gave_up(form.call.monitor)
    if not (has_failed and y @ problem.A.gram(y) < _CANCELLED**2 * (y @ y)):
        return latest
    involved = np.abs(y) > _CANCELLED**2 * np.abs(y).max()
    with suppress(*_IGNORED):
        for room in _LAST_DIGITS[problem.rtol * MARGIN > _LAST_DIGITS]:
            wider = replace(problem, box=problem.box.widened(room * involved))
            again = inner(form.with_task(problem=wider, warm_start=WarmStart()))
            if again.status is Status.CONVERGED:
                return again
    return latest


def _at_the_smallest_scale(form: StandardForm, inner: Try) -> Attempt:
    """Take the rounding levels from the smallest variable, and start from any negative directions
    that the audit found. Then solve densely, if that is quick."""
    latest, options = inner(form), form.call.options
    if not latest.failed_its_audit or options.form.is_model:
        return latest
    with suppress(*_IGNORED):
        fine, warm = standardize(form.call, latest.audit.diagonal), latest.outcome.warm_start
        if (missed := latest.audit.missed_directions) is not None and warm.vectors is not None:
            warm = replace(warm, vectors=np.hstack([warm.vectors, missed]))
        again = inner(fine.started_from(latest.audit.y, warm))
        needs_dense = again.status is not Status.CONVERGED and again.audit.draft.array is None
        if needs_dense and not options.has_own_engine and fine.task.dense_can_take_over:
            why = "a cheaper route's answer had too much rounding error"
            again = inner(fine.with_task(engines=(DenseEngine(),), fallback_reason=why))
        if again.status is Status.CONVERGED:
            return again
    return latest


def _with_minimal_infeasible_subset(form: StandardForm, inner: Try) -> Attempt:
    """Cut a proof of infeasibility down until it needs all its constraints, and any floor."""
    latest = inner(form)
    outcome, problem = latest.outcome, latest.form.problem
    if outcome.ray is None or outcome.headline:  # a proof for a form of X alone cannot be repeated
        return latest
    ray = outcome.ray

    def contradictory_part(chosen: Array) -> Array | None:
        nonlocal ray
        if (found := _refutation(problem.with_only(chosen))) is None:
            return None
        ray = np.bincount(chosen, found, ray.size)
        return np.flatnonzero(ray)

    with suppress(*_IGNORED):
        if form.at_floor.any() and form.needs_floor(ray):
            given, problem = problem, replace(problem, box=problem.box.shifted(form.at_floor))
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
