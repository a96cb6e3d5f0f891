"""One run of the engines on a standard form, with the audit of the X that came of it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._dual.driver import Outcome
from ..._dual.monitor import Status
from ..._engines.choose import run_engines
from ..._engines.task import Plan
from ..._support.caching import cached_property
from ..standard.form import StandardForm
from .draft import Draft, draft_of, model_draft
from .of_models import ModelAudit
from .of_polynomial import PolynomialAudit, polynomial_draft
from .promises import OUT_OF_TIME, Audit


@dataclass(frozen=True, eq=False)
class Attempt:
    form: StandardForm
    plan: Plan
    outcome: Outcome

    @classmethod
    def at(cls, form: StandardForm) -> "Attempt":
        return cls(form, *run_engines(form.task, form.call.monitor))

    @cached_property
    def audit(self) -> Audit:
        with self.form.call.monitor.finishing():
            for audit in _audits(self.form, self.outcome):
                if self.outcome.status is not Status.CONVERGED or audit.failure is None:
                    break
        return audit

    @property
    def status(self) -> Status:
        is_refuted = self.outcome.status is Status.CONVERGED and self.audit.failure is not None
        return Status.UNVERIFIED if is_refuted else self.outcome.status

    @property
    def failed_its_audit(self) -> bool:
        if self.status is self.outcome.status:
            return False
        return self.audit.failure != OUT_OF_TIME and not self.audit.breaks_inactive_bounds


def _audits(form: StandardForm, outcome: Outcome) -> Iterator[Audit]:
    """Ways to write X down, of which the first to pass is kept.

    They are G itself, if the change is only rounding; G plus the correction, if that keeps the
    rounding of large entries out of a tiny distance; and the engine's own X.
    """
    call, problem, solution = form.call, form.problem, outcome.solution
    if solution.split is not None:
        yield ModelAudit(form, outcome, model_draft(form, solution))
        return
    if solution.square is not None:
        yield PolynomialAudit(form, outcome, polynomial_draft(form, solution))
        return
    converged, rtol = outcome.status is Status.CONVERGED, call.options.rtol
    audit = partial(Audit, form, outcome)
    is_valid = converged or call.options.form.is_pattern
    draft = partial(draft_of, form, solution, exact_diagonal=is_valid)
    distance = float(np.sqrt(2 * (outcome.objective + problem.offset)))
    if (H := call.options.entry_weights) is not None:
        distance /= H.max() or 1.0
    rounding = np.sqrt(problem.G.n) * problem.rounding
    holds = call.constraints.box.worst_violation(call.constraints.initial) <= rtol / 4
    holds &= call.given.missing is None  # G has zeros there, and X their completion
    if converged and holds and distance**2 <= rounding**2 + 2 * outcome.noise:
        unchanged = replace(Draft.unchanged(call), diagonal=form.diagonal, degree=solution.degree)
        yield audit(unchanged, ignored=distance if H is None else np.inf)
    tiny = problem.sizes is not None and rtol * distance < rounding
    if converged and tiny and solution.array is not None:
        yield audit(draft(as_sum=True))
    yield audit(draft())
