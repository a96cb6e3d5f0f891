"""What the transforms hand back: X in the caller's units, and a message on what happened."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from .._dual.monitor import Status
from .._dual.warm_start import WarmStart
from .._inputs.call import Call
from .._inputs.constraint_set import ConstraintSet
from .._spectrum.evidence import UNVERIFIED, Evidence
from .._support.types import Array
from .audit.draft import Draft
from .audit.promises import OUT_OF_TIME, Audit
from .standard.findings import FLOOR_TAKES_PART, Contradiction

_WIDE_SPREAD = 1e6  # of the variances; from here on it is the likeliest cause of a failure
FAILED_AUDIT = Evidence("unverified", "X failed the final check")


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer:
    """What a `Result` is made of, in the caller's units."""

    constraints: ConstraintSet  # the call's, as the last round revised them
    draft: Draft
    status: Status
    message: str
    method: str
    route: str
    y: Array
    relaxation: Array | float = 0.0  # of the soft bounds
    objective: float = 0.0
    bound: float = 0.0
    evidence: Evidence = UNVERIFIED
    warm_start: WarmStart = field(default_factory=WarmStart)
    has_null_vectors: bool = False  # whether the constraints force any on X − floor
    has_converged: bool = False  # whether the iteration has, whatever the audit then found
    notes: tuple[str, ...] = ()  # for the summary

    @classmethod
    def unsolved(cls, call: Call, status: Status, why: str) -> "Answer":
        method = "auto" if call.options.method is None else call.options.method.name
        return cls(
            constraints=call.constraints,
            draft=Draft.unchanged(call),
            status=status,
            message=f"{status.value} {why}",
            method=method,
            route="none",
            y=np.zeros(call.constraints.A.m),
        )

    @classmethod
    def infeasible(cls, call: Call, error: Contradiction) -> "Answer":
        these = "These contradict each other" if len(error.indices) > 1 else "This cannot hold"
        why = f"{these}: {call.constraints.statement.describe_conflict(error.indices)}. {error.why}"
        why = f"{why} {confidence_hint(error.indices)}".rstrip()
        return cls.unsolved(call, Status.INFEASIBLE, why)

    @classmethod
    def of(cls, audit: Audit, route: str, reason: str) -> "Answer":
        outcome, status, y = audit.outcome, audit.outcome.status, audit.y
        evidence, bound = outcome.evidence, audit.bound
        if status is not Status.CONVERGED:
            bound = max(min(bound, outcome.bound + audit.form.problem.offset - outcome.noise), 0.0)
        elif audit.breaks_inactive_bounds:  # the next round takes them in
            status = Status.UNVERIFIED
        elif audit.failure is not None:
            status, evidence, bound = Status.UNVERIFIED, FAILED_AUDIT, 0.0
            if audit.failure == OUT_OF_TIME:
                status, evidence = Status.TIME_LIMIT, UNVERIFIED
        if audit.ignored is None:
            unbounded = audit.form.presolved.unbounded
            y = np.where(unbounded != 0, np.copysign(np.inf, unbounded), y)
        sentences: list[str | None] = [f"Converged on the {route} route, as {reason}."]
        if status is Status.CONVERGED:
            bound = min(bound, audit.objective)  # a lower bound stays one when it is lowered
            gap = (audit.objective - bound) / (audit.objective or 1.0)
            if min(gap, outcome.objective_rtol) > audit.call.options.rtol:
                sentences.append(
                    f"The objective is only within {100 * max(gap, outcome.objective_rtol):.3g}% "
                    "of optimal; pass rtol for a nearer answer."
                )
            if audit.is_limited_by_noise:
                sentences.append(
                    f"G's products are noisy, so X is known to be PSD only to {audit.noise:.0e}."
                )
        else:
            sentences = [outcome.headline or status.value, *_causes(audit, status)]
        return cls(
            constraints=audit.call.constraints,
            draft=audit.draft,
            status=status,
            message=" ".join(filter(None, [*sentences, outcome.note])),
            method=outcome.method,
            route=route,
            y=y,
            relaxation=audit.relaxation,
            objective=float(audit.objective),
            bound=float(bound),
            evidence=evidence,
            warm_start=outcome.warm_start,
            has_null_vectors=bool(audit.form.presolved.null_vectors),
            has_converged=outcome.status is Status.CONVERGED,
        )

    def with_sentence(self, sentence: str) -> "Answer":
        return replace(self, message=f"{self.message} {sentence}")


Solve: TypeAlias = Callable[[Call], Answer]


def confidence_hint(involved: Array) -> str:
    """For constraints that contradict each other."""
    return "To relax a constraint, give it confidence=0.5, for example." * (len(involved) > 1)


def _causes(audit: Audit, status: Status) -> Iterator[str | None]:
    outcome, form, constraints = audit.outcome, audit.form, audit.call.constraints
    if outcome.ray is not None:
        ray = np.abs(form.to_caller(outcome.ray)) * constraints.A.norms()
        involved = np.argsort(-ray, kind="stable")[: np.count_nonzero(ray)]
        these = "These cannot all hold" if outcome.headline else "These contradict each other"
        yield f"{these}: {constraints.statement.describe_conflict(involved)}."
        if not form.floor.is_zero and form.needs_floor(outcome.ray):
            yield FLOOR_TAKES_PART
        yield confidence_hint(involved)
        if form.presolved.null_vectors:
            yield "Other constraints force a zero variance, and may contribute."
        return
    if outcome.status is Status.CONVERGED:
        yield audit.failure
    elif outcome.status is Status.UNVERIFIED:
        yield f"X is not known to be PSD: {outcome.evidence.how}."
    else:
        yield audit.missed_constraint()
    helpless = status is Status.UNVERIFIED or outcome.gave_up(audit.call.monitor)
    if helpless and form.problem.spread > _WIDE_SPREAD:
        weighted = "" if audit.call.options.weighting is None else ", once weighted,"
        yield (
            f"The variances{weighted} have a spread of {form.problem.spread:.0e}, so rounding "
            f"errors in the largest exceed the smallest. Pass weights=1/variances to measure each "
            "variable in its own units."
        )
