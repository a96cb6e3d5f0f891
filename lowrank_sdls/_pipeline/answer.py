"""From a route's outcome to a `Result`: build X, have it audited, and say what happened."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._core.driver import Outcome
from .._core.monitor import Monitor, Status
from .._input.constraint_set import ConstraintSet
from .._input.input_matrix import InputMatrix
from .._input.options import Options
from .._matrices.adjusted import AdjustedMatrix
from .._operators import Operator, add
from .._presolve.standard_form import StandardForm
from .._results.certificate import Certificate
from .._results.report import Summary
from .._results.result import Result
from .._solvers.models.audit import ModelAudit, model_draft
from .._solvers.pattern.sparse_part import SparsePart
from .._spectrum.certify import UNVERIFIED, Evidence
from .._support.types import Array
from .audit import Audit
from .draft import Draft, Drafting
from .solver import Plan

_TELLING_SPREAD = 1e6  # of the variances; from here on it is the likeliest cause of a failure
_FAILED_AUDIT = Evidence("unverified", "X failed the final check")


@dataclass(frozen=True, eq=False)
class Answering:
    given: InputMatrix
    G: Operator  # the same matrix, with its products counted
    diagonal: Array  # G's, or an estimate of it
    constraints: ConstraintSet
    options: Options
    monitor: Monitor
    part: SparsePart | None  # if all of the above speak of G's sparse part

    def without_solving(self, status: Status, why: str = "") -> Result:
        method = "auto" if self.options.method is None else self.options.method.name
        draft, y = Draft.unchanged(self.given, self.constraints), np.zeros(self.constraints.A.m)
        return self._result(draft, status, status.value + why, method, "none", y, 0, 0, UNVERIFIED)

    def audited(self, outcome: Outcome, form: StandardForm, plan: Plan) -> Audit:
        """The first way of writing X down that passes its audit, or else the last."""
        for audit in self._candidates(outcome, form, plan):
            if outcome.status is not Status.CONVERGED or audit.failure is None:
                break
        return audit

    def _candidates(self, outcome: Outcome, form: StandardForm, plan: Plan) -> Iterator[Audit]:
        """G itself, if the change is only rounding; G plus the correction, if that keeps the
        rounding of large entries out of a tiny distance; and the route's own X."""
        problem, constraints, rtol = form.problem, self.constraints, self.options.rtol
        converged, solution = outcome.status is Status.CONVERGED, outcome.solution
        context = self.G, self.diagonal, constraints, self.options, form, outcome
        if solution.model is not None:
            asked = self.options.form
            yield ModelAudit(
                model_draft(solution.model, asked, self.given, constraints, form), *context
            )
            return
        draft = partial(
            Drafting(self.given, self.G, constraints, form).draft,
            solution,
            exact_diagonal=converged or plan.route.always_valid,
        )
        distance = float(np.sqrt(2 * (outcome.objective + problem.offset)))
        if (H := self.options.entry_weights) is not None:
            distance /= H.max() or 1.0
        rounding = np.sqrt(problem.G.n) * problem.rounding
        holds = constraints.box.worst_violation(constraints.initial) <= rtol / 4
        if converged and holds and distance**2 <= rounding**2 + 2 * outcome.noise:
            unchanged = replace(Draft.unchanged(self.given, constraints), diagonal=form.diagonal)
            yield Audit(unchanged, *context, ignored=distance if H is None else np.inf)
        tiny = problem.sizes is not None and rtol * distance < rounding
        if converged and tiny and solution.array is not None:
            yield Audit(draft(as_sum=True), *context)
        yield Audit(draft(), *context)

    def result(self, audit: Audit, plan: Plan) -> Result:
        outcome, status, y = audit.outcome, audit.outcome.status, audit.y
        evidence, bound = outcome.evidence, audit.bound
        if status is not Status.CONVERGED:
            bound = max(min(bound, outcome.bound + audit.form.problem.offset - outcome.noise), 0.0)
        elif audit.failure is not None:
            status, evidence, bound = Status.UNVERIFIED, _FAILED_AUDIT, 0.0
        if audit.ignored is None:
            unbounded = audit.form.presolved.unbounded
            y = np.where(unbounded != 0, np.copysign(np.inf, unbounded), y)
        sentences: list[str | None]
        if status is Status.CONVERGED:
            sentences = [f"Converged on the {plan.route.name} route, as {plan.reason}."]
        else:
            sentences = [outcome.headline or status.value, *self._causes(audit, status)]
        message = " ".join(filter(None, [*sentences, outcome.note]))
        found = outcome.method, plan.route.name, y, audit.objective, bound, evidence
        result = self._result(audit.draft, status, message, *found)
        return replace(result, _warm_start=outcome.warm_start)

    def _causes(self, audit: Audit, status: Status) -> Iterator[str | None]:
        outcome, form, constraints = audit.outcome, audit.form, self.constraints
        if outcome.ray is not None:
            ray = np.abs(form.to_caller(outcome.ray)) * constraints.A.norms()
            involved = np.argsort(-ray, kind="stable")[: np.count_nonzero(ray)]
            these = "These cannot hold in it" if outcome.headline else "These contradict each other"
            yield f"{these}: {constraints.describe(involved)}."
            if form.presolved.null_vectors:
                yield "Others force a null vector on X, and may have a part in it."
            return
        if outcome.status is Status.CONVERGED:
            yield audit.failure
        elif outcome.status is Status.UNVERIFIED:
            yield f"X is not known to be PSD: {outcome.evidence.how}."
        else:
            yield audit.missed_constraint()
        helpless = status is Status.UNVERIFIED or outcome.gave_up(self.monitor)
        if helpless and form.problem.spread > _TELLING_SPREAD:
            weighted = "" if self.options.weighting is None else ", once weighted,"
            cure = "weights=1/variances"
            if self.options.entry_weights is not None:
                cure += " in place of entry_weights"
            yield (
                f"The variances{weighted} have a spread of {form.problem.spread:.0e}, so rounding "
                f"in the largest drowns the smallest. Pass {cure} to measure each "
                "variable in its own units."
            )

    def _result(
        self,
        draft: Draft,
        status: Status,
        message: str,
        method: str,
        route: str,
        y: Array,
        objective: float,
        bound: float,
        evidence: Evidence,
    ) -> Result:
        given, constraints, box = self.given, self.constraints, self.constraints.box
        if (part := self.part) is not None and part.factors is not None:
            diagonal = None if draft.diagonal is None else part.diagonal
            base = add(part.factors, draft.base)
            draft = replace(draft, base=base, diagonal=diagonal, singular=False)
        keeps_factors = self.options.form.has_given_loadings or self.part is not None
        X = AdjustedMatrix(
            draft.base,
            draft.added,
            given.space.labels,
            array=draft.array,
            diagonal=draft.diagonal,
            singular=draft.singular,
            valid=status is Status.CONVERGED,
            skew=given.skew,
            memory=self.options.memory,
            factor_labels=given.factor_labels if keeps_factors else None,
        )
        violation = box.worst_violation(draft.values)
        if status is Status.CONVERGED:
            bound = min(bound, objective)  # a lower bound stays one when it is lowered
        return Result(
            X=X,
            distance=float(np.sqrt(2 * objective)),
            status=status,
            message=message,
            method=method,
            route=route,
            nmatvec=self.monitor.nmatvec,
            history=tuple(self.monitor.history),
            certificate=Certificate(
                evidence.level, evidence.how, float(objective), float(bound), violation
            ),
            _summary=Summary.of(constraints, draft.values, y, self.options.rtol),
        )
