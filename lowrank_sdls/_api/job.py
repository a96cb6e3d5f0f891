"""One solve, from checked arguments to a result."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .._core.method import Method
from .._core.monitor import Halt, Status
from .._core.problem import MARGIN
from .._core.warm_start import WarmStart
from .._operators import watch
from .._pipeline.answer import Answering
from .._pipeline.audit import Audit
from .._pipeline.call import Call
from .._pipeline.earlier_result import warm_start_from
from .._pipeline.remedies import run_reconciling
from .._pipeline.solver import Plan, Task, Variant
from .._presolve.findings import Contradiction
from .._presolve.standard_form import StandardForm, standardize
from .._results.result import Result
from .._solvers.entry_weights.solver import EntryWeighting
from .._solvers.models.rules import model_in
from .._solvers.models.solver import ModelForm
from .._solvers.pattern.problem import Pattern
from .._solvers.pattern.solver import KeptPattern
from .._solvers.pattern.sparse_part import SparsePart, objection
from .._solvers.table import METHODS, ROUTES
from .._support.memory import ProblemTooLargeError
from .._support.types import Array

_CANCELLED = 0.1  # ‖A*y‖/‖y‖ below this marks a dependence, as each A_i has norm one
_LAST_DIGITS = np.logspace(-14, -10, 5)


class Job:
    def __init__(self, call: Call) -> None:
        self.given, self._G, self._diagonal = call.given, call.G, call.diagonal
        self.constraints, self.options = call.constraints, call.options
        self.monitor, self._earlier, self._part = call.monitor, call.earlier, None
        if call.options.form.is_pattern:
            self._part = SparsePart.of(call.given, call.constraints, call.options)
        if self._part is not None:
            self.given, self.constraints = self._part.given, self._part.constraints
            self._G = watch(self.given.operator, self.monitor.count)
            self._diagonal = self._G.diagonal()

    def prepare(self, failed: Array | None = None) -> tuple[StandardForm, Task]:
        """The standard form, and the task for a route. May raise `Contradiction`."""
        options = self.options
        if self._part is not None:
            self._part.require_room(options.floor)
        form = standardize(self._G, self._diagonal, self.constraints, options, failed)
        task = Task(form.problem, ROUTES, options.method, options.eigensolver, self._variant(form))
        if options.method is None and options.form.is_free:
            would_do = self._G.storage == "sparse" and objection(self.given, options) is None
            task = replace(task, pattern_would_do=would_do)
        if self._earlier is not None:
            warm = warm_start_from(
                self._earlier, self.constraints, form, wants_model=options.form.is_model
            )
            task = replace(task, warm_start=warm)
        check_method(task)
        return form, task

    def _variant(self, form: StandardForm) -> Variant | None:
        options, face = self.options, form.face
        if self._part is not None:
            allowed = self._part.allowed
            if face is not None:  # leave out the variables of zero variance
                allowed = sp.csr_array(face.projector @ allowed @ face.projector != 0)
            return KeptPattern(
                Pattern(allowed, options.entry_weights, form.unremoved), options.pattern_rtol
            )
        if (asked := options.form).is_model:
            given, scale = None, np.sqrt(options.least_weights)
            if asked.has_given_loadings:
                given = form.model_to_standard(model_in(self.given))
            richer = asked.richer(scale.size, 0 if given is None else given.columns.count)
            found = form.sizes * scale**2, form.unremoved, given, asked.columns
            return ModelForm(str(asked), richer, *found, asked.has_specific_variances)
        if options.entry_weights is not None:
            projector = None if face is None else face.projector
            return EntryWeighting(
                options.entry_weights.toarray(),
                form.unprojected.toarray(),
                projector,
                self.given.missing is not None,
            )
        return None

    def run(self) -> Result:
        parts = self.given, self._G, self._diagonal, self.constraints, self.options, self.monitor
        answering = Answering(*parts, self._part)
        try:
            form, task = self.prepare()
        except Contradiction as error:
            involved = self.constraints.describe(error.indices)
            why = f" These contradict each other: {involved}. {error.why}"
            return answering.without_solving(Status.INFEASIBLE, why)
        with self.monitor.showing():
            try:
                audit, plan = self._attempt(answering, form, task)
            except Halt as halt:
                return answering.without_solving(halt.status, _unstarted(task))
            with suppress(Contradiction, Halt, ProblemTooLargeError):
                if _failed(audit) or audit.outcome.status is Status.STALLED:
                    audit, plan = self._try_with_room(answering, audit, task) or (audit, plan)
                if _failed(audit) and not self.options.form.is_model:
                    audit, plan = self._try_harder(answering, audit) or (audit, plan)
        return answering.result(audit, plan)

    def _attempt(self, answering: Answering, form: StandardForm, task: Task) -> tuple[Audit, Plan]:
        with self.monitor.running():
            outcome, plan = run_reconciling(task, self.monitor)
        return answering.audited(outcome, form, plan), plan

    def _try_with_room(
        self, answering: Answering, failed: Audit, task: Task
    ) -> tuple[Audit, Plan] | None:
        """Solve again on slightly wider bounds, if y ran off along a dependence of the A_i.

        Rounding in their targets or values then leaves the dual without a maximum, though it is
        too slight to prove a contradiction. The first width that passes is the one needed.
        """
        problem, y = task.problem, failed.outcome.y
        if not y @ problem.A.gram(y) < _CANCELLED**2 * (y @ y):
            return None
        involved = np.abs(y) > _CANCELLED**2 * np.abs(y).max()
        for room in _LAST_DIGITS[problem.rtol * MARGIN > _LAST_DIGITS]:
            wider = replace(problem, box=problem.box.widened(room * involved))
            cold = replace(task, problem=wider, warm_start=WarmStart())
            audit, plan = self._attempt(answering, failed.form, cold)
            if _passed(audit):
                return audit, plan
        return None

    def _try_harder(self, answering: Answering, failed: Audit) -> tuple[Audit, Plan] | None:
        """Solve again at the smallest variable's scale; then densely, if that takes moments."""
        form, task = self.prepare(failed.diagonal)
        y = form.to_standard(failed.y)
        tasks = [replace(task, warm_start=failed.outcome.warm_start.moved(y, slice(None)))]
        if task.dense_can_take_over and task.variant is None:
            why = "rounding spoilt a cheaper route's answer"
            tasks.append(replace(task, routes=task.routes[-1:], setback=why))
        for task in tasks:
            audit, plan = self._attempt(answering, form, task)
            if _passed(audit):
                return audit, plan
            if audit.draft.array is not None:  # it was dense already
                break
        return None


def _unstarted(task: Task) -> str:
    why = " The time went on counting negative eigenvalues and preparing the first step."
    return f"{why} {task.problem.too_many_vectors}".rstrip()


def _failed(audit: Audit) -> bool:
    return audit.outcome.status is Status.CONVERGED and audit.failure is not None


def _passed(audit: Audit) -> bool:
    return audit.outcome.status is Status.CONVERGED and audit.failure is None


def check_method(task: Task) -> None:
    """Refuse a named method that does not apply, and name those that do."""
    if task.method is None or (why := _objection(task.method, task)) is None:
        return
    names = [name for name, other in METHODS.items() if not _objection(other, task)]
    raise ValueError(
        f"method={task.method.name!r} does not apply: {why}. "
        f"These do: {', '.join(map(repr, ['auto', *names]))}."
    )


def _objection(method: Method, task: Task) -> str | None:
    if task.variant is not None and (why := task.variant.objection(method)):
        return why
    if method.spectrum == "full" and task.eigensolver not in ("auto", "dense"):
        return f"it needs every eigenpair, which eigensolver={task.eigensolver!r} does not give"
    return method.objection(task.problem)
