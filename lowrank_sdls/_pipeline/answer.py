"""From an audited outcome to a `Result`, with a message that says what happened."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from .._core.monitor import Status
from .._core.warm_start import WarmStart
from .._input.constraint_set import ConstraintSet
from .._matrices.adjusted import AdjustedMatrix
from .._operators import is_zero
from .._presolve.findings import FLOOR_TAKES_PART
from .._results.certificate import Certificate
from .._results.origin import Origin
from .._results.report import Summary
from .._results.result import Result
from .._spectrum.evidence import UNVERIFIED, Evidence
from .._support.types import Array
from .audit import OUT_OF_TIME, Audit
from .call import Call
from .definite import made_definite
from .draft import Draft

_TELLING_SPREAD = 1e6  # of the variances; from here on it is the likeliest cause of a failure
MOST_ROUNDS = 60  # solves for correlations with free variances
FAILED_AUDIT = Evidence("unverified", "X failed the final check")


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer:
    """What a `Result` is made of, in the caller's units."""

    draft: Draft
    status: Status
    message: str
    method: str
    route: str
    y: Array
    give: Array | float = 0.0  # of the soft bounds
    objective: float = 0.0
    bound: float = 0.0
    evidence: Evidence = UNVERIFIED
    warm_start: WarmStart = field(default_factory=WarmStart)
    has_null_vectors: bool = False  # whether the constraints force any on X − floor
    constraints: ConstraintSet | None = None  # if a later round has revised the call's
    notes: tuple[str, ...] = ()  # for the summary

    @classmethod
    def unsolved(cls, call: Call, status: Status, why: str) -> "Answer":
        method = "auto" if call.options.method is None else call.options.method.name
        draft = Draft.unchanged(call)
        y = np.zeros(call.constraints.A.m)
        message = f"{status.value} {why}"
        return cls(draft=draft, status=status, message=message, method=method, route="none", y=y)

    @classmethod
    def of(cls, audit: Audit, route: str, reason: str) -> "Answer":
        outcome, status, y = audit.outcome, audit.outcome.status, audit.y
        evidence, bound = outcome.evidence, audit.bound
        if status is not Status.CONVERGED:
            bound = max(min(bound, outcome.bound + audit.form.problem.offset - outcome.noise), 0.0)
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
            if (
                audit.objective - bound > audit.call.options.rtol * audit.objective
                and outcome.objective_rtol > audit.call.options.rtol
            ):
                sentences.append(
                    f"The objective is only within {outcome.objective_rtol:.0%} of optimal; pass "
                    "rtol for a nearer answer."
                )
            if audit.is_limited_by_noise:
                sentences.append(
                    f"G's products are noisy, so X is known to be PSD only to {audit.noise:.0e}."
                )
        else:
            sentences = [outcome.headline or status.value, *_causes(audit, status)]
        return cls(
            draft=audit.draft,
            status=status,
            message=" ".join(filter(None, [*sentences, outcome.note])),
            method=outcome.method,
            route=route,
            y=y,
            give=audit.give,
            objective=float(audit.objective),
            bound=float(bound),
            evidence=evidence,
            warm_start=outcome.warm_start,
            has_null_vectors=bool(audit.form.presolved.null_vectors),
        )

    def if_free(self, constraints: ConstraintSet, rounds: int) -> "Answer":
        """With free variances the problem is not convex, so less is proved."""
        if (free := constraints.free) is None:
            return self
        if rounds == MOST_ROUNDS or (free.log_t is not None and self.status is Status.INFEASIBLE):
            message = (
                "No X was found that has these correlations with free variances, though there may "
                "be one. Loosen them, or give their variances targets."
            )
            if rounds < MOST_ROUNDS:
                message += " " + self.message.removeprefix(Status.INFEASIBLE.value).strip()
            return replace(
                self, status=Status.STALLED, message=message, evidence=UNVERIFIED, bound=0.0
            )
        if free.log_t is not None and self.status is Status.CONVERGED:
            message = f"{self.message} With free variances, the optimum is a local one."
            return replace(self, message=message)
        return self

    def finished(self, call: Call) -> "Answer":
        """Without a floor: fit for a Cholesky factorisation, and with a word if it is singular."""
        options, draft = call.options, self.draft
        if self.status is not Status.CONVERGED or not is_zero(options.floor):
            return self
        advice = "" if options.inverse_weights else " To invert it, pass floor or max_condition."
        if self.has_null_vectors:
            draft, advice = replace(draft, singular=True), " The constraints allow no other."
        elif options.form.keyword == "rank" and options.form.columns < call.G.n:
            draft = replace(draft, singular=True)
        else:
            box, found = (
                call.constraints.box,
                made_definite(call, draft, np.sqrt(2 * self.objective)),
            )
            if found is not None and box.worst_violation(found.values - self.give) <= options.rtol:
                draft = found
            else:
                draft = replace(draft, singular=True)
                advice = (
                    f" The tolerances leave no room for the margin that Cholesky needs.{advice}"
                )
        message = self.message + f" X is singular.{advice}" * draft.singular
        return replace(self, draft=draft, message=message)

    def result(self, call: Call) -> Result:
        draft, constraints = self.draft, self.constraints or call.constraints
        X = AdjustedMatrix(
            draft.base,
            draft.added,
            call.given.space.labels,
            array=draft.array,
            diagonal=draft.diagonal,
            singular=draft.singular,
            valid=self.status is Status.CONVERGED,
            skew=call.given.skew,
            memory=call.options.memory,
            factor_labels=None if call.options.form.columns else call.given.factor_labels,
            dims=call.given.dims,
        )
        psd, violation = self.evidence, constraints.worst_violation(draft.values, self.give)
        summary = Summary.of(constraints, draft.values, self.y, self.give, call.options.rtol)
        return Result(
            X=X,
            distance=float(np.sqrt(2 * self.objective)),
            status=self.status,
            message=self.message,
            method=self.method,
            route=self.route,
            nmatvec=call.monitor.nmatvec,
            history=tuple(call.monitor.history),
            certificate=Certificate(psd.level, psd.how, self.objective, self.bound, violation),
            _summary=replace(summary, _notes=summary._notes + self.notes),
            _warm_start=self.warm_start,
            _before=call.given.as_given,
            _origin=Origin(call.given.triangle),
        )


def doubt_hint(call: Call, involved: Array) -> str:
    """For constraints that contradict each other, if some could be made soft."""
    takes_soft = not call.options.form.keyword and call.options.entry_weights is None
    return "Give a view confidence=0.5, say, to let it give way." * (
        takes_soft and len(involved) > 1
    )


def _causes(audit: Audit, status: Status) -> Iterator[str | None]:
    outcome, form, constraints = audit.outcome, audit.form, audit.call.constraints
    if outcome.ray is not None:
        ray = np.abs(form.to_caller(outcome.ray)) * constraints.A.norms()
        involved = np.argsort(-ray, kind="stable")[: np.count_nonzero(ray)]
        these = "These cannot hold in it" if outcome.headline else "These contradict each other"
        yield f"{these}: {constraints.statement.blame(involved)}."
        if not form.floor.is_zero and form.needs_floor(outcome.ray):
            yield FLOOR_TAKES_PART
        yield doubt_hint(audit.call, involved)
        if form.presolved.null_vectors:
            yield "Others force a null vector on X, and may have a part in it."
        return
    if outcome.status is Status.CONVERGED:
        yield audit.failure
    elif outcome.status is Status.UNVERIFIED:
        yield f"X is not known to be PSD: {outcome.evidence.how}."
    else:
        yield audit.missed_constraint()
    helpless = status is Status.UNVERIFIED or outcome.gave_up(audit.call.monitor)
    if helpless and form.problem.spread > _TELLING_SPREAD:
        weighted = "" if audit.call.options.weighting is None else ", once weighted,"
        cure = "weights=1/variances"
        if audit.call.options.entry_weights is not None:
            cure += " in place of entry_weights"
        yield (
            f"The variances{weighted} have a spread of {form.problem.spread:.0e}, so rounding "
            f"in the largest drowns the smallest. Pass {cure} to measure each "
            "variable in its own units."
        )
