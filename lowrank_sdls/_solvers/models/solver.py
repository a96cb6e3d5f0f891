"""What the solvers for `keep_loadings`, `factors` and `rank` have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..._core.driver import Outcome
from ..._core.dual_ascent import Method
from ..._core.infeasibility import proves
from ..._core.monitor import Monitor, Status
from ..._core.problem import Problem
from ..._core.warm_start import WarmStart
from ..._input.constraint_set import ConstraintSet
from ..._input.input_matrix import InputMatrix
from ..._input.options import Options
from ..._methods.dense_solves import low_rank_contradiction
from ..._operators import Diag, Factored, Operator, Split, add
from ..._pipeline.audit import Audit
from ..._pipeline.call import Call
from ..._pipeline.draft import Draft
from ..._pipeline.earlier_result import matching
from ..._pipeline.remedies import REMEDIES_FOR_A_PART, attempt
from ..._pipeline.solver import Plan, Solver, Table, Task
from ..._presolve.faces import Confinement, Face
from ..._presolve.standard_form import StandardForm
from ..._support.linalg import dense
from ..._support.memory import ProblemTooLargeError
from ..._support.types import Matrix
from .audit import ModelAudit
from .model_program import ModelProgram, Start

# The problem without a form is solved too if it takes no more seconds than this: beforehand, for a
# start and a bound; and after a failure, to tell whether the form is to blame.
BEFORE, _AFTER = 2.0, 30.0
_ROUGH_RTOL = 1e-4
_WILD = 100.0  # a warm start that is so many times too large or small does more harm than good


class ModelSolver(Solver, ABC):
    takes_entries = retries_finely = False

    def __init__(self, call: Call, table: Table) -> None:
        super().__init__(call, table)
        if why := _objection(call.given, call.constraints, call.options):
            raise ValueError(f"{call.options.form} {why}")

    @abstractmethod
    def _numbers(self, problem: Problem) -> float:
        """How many the method holds at its peak."""

    @abstractmethod
    def _fit(self, task: Task, program: ModelProgram, monitor: Monitor) -> Outcome: ...

    def confine(self, problem: Confinement, null_vectors: list[Matrix]) -> Confinement:
        """They are left to the method, as projecting G would spoil its diagonal part."""
        face = Face.of(null_vectors, problem.sizes, self.call.options.memory)
        is_live = ~face.vanishing(problem.A, self.call.options.rng)
        return problem._replace(norms=problem.norms * is_live, unremoved=face.basis)

    def objection(self, method: Method, problem: Problem) -> str:
        return f"{self.call.options.form} has a method of its own"

    def plan(self, task: Task) -> Plan:
        problem, name = task.problem, str(task.options.form)
        frames = sum(frame.size for frame in problem.A.frames)
        shared = 40 * problem.G.n + frames + 10 * problem.A.rank**2
        memory = 8.0 * (self._numbers(problem) + shared)
        sizes = task.form.sizes * np.sqrt(task.options.least_weights) ** 2
        program = ModelProgram.of(problem, sizes, task.form.confined.null_vectors)
        run = partial(self._fit, task, program)
        plan = Plan(self.route, f"{name} is set", memory, run)
        return task.within_memory(plan, "Use fewer factors, or raise max_memory.")

    def audits(self, form: StandardForm, outcome: Outcome) -> Iterator[Audit]:
        if (model := outcome.solution.split) is None:
            yield from super().audits(form, outcome)
            return
        if form.weighting is not None:
            model = model.congruent(form.weighting.inverse_root.diagonal())
        X, change = self._written(model, Diag(model.diagonal + form.floor.raised.diagonal()))
        exact = form.diagonal
        if exact is not None and np.any(np.abs(X.diagonal() - exact) > 1e-11 * form.sizes):
            exact = None
        draft = Draft(X, (), change, self.call.constraints.A.measure(X), diagonal=exact)
        yield ModelAudit(self.call, form, outcome, draft)

    def _written(self, model: Split, specific: Diag) -> tuple[Operator, Operator]:
        """X, and X − G."""
        common = Factored(model.factors[0], model.core)
        return add(common, specific), add(common, specific, self.call.given.operator.negated())

    def _start(self, task: Task) -> Start:
        """From the warm start, unless that is in quite other units."""
        problem, y, earlier = task.problem, task.warm_start.y, self.call.earlier
        if y is None or np.abs(y).max(initial=0.0) > _WILD**2 * problem.norm:
            return Start()
        routes = [kind.route for kind in self.table.solvers if issubclass(kind, ModelSolver)]
        if earlier is None or earlier.route not in routes or not (split := earlier.X._base.split()):
            return Start(y)
        order = matching(earlier.X._space, self.call.given.space)
        if order is None or order.min() < 0:
            return Start(y)
        factors = tuple(dense(factor)[order] for factor in split.factors)
        model = standardized(Split(split.diagonal[order], factors, split.cores), task.form)
        common = Factored(model.columns.toarray(), model.core)
        size = np.abs(model.diagonal + common.diagonal()).max()
        is_plausible = problem.norm / problem.G.n / _WILD < size < _WILD * problem.norm
        return Start(y, model) if is_plausible else Start()

    def _without_form(self, task: Task, seconds: float) -> Outcome | None:
        """A rough solve of the convex problem, if that is quick."""
        problem, has_null_vectors = task.problem, task.form.confined.null_vectors.shape[1]
        if has_null_vectors or not (task.is_small or problem.G.rank() or seconds > BEFORE):
            return None
        rough = replace(problem, rtol=max(problem.rtol, _ROUGH_RTOL))
        monitor = Monitor(maxiter=60)
        general = Solver(replace(self.call, monitor=monitor), self.table)
        free = Task(general, task.form, rough, self.table.routes, WarmStart())
        if (plan := free.plan()).seconds > seconds:
            return None
        with suppress(ProblemTooLargeError), monitor.allowing(100 * problem.G.n):
            return attempt(free, monitor, REMEDIES_FOR_A_PART, plan).outcome
        return None

    def _explained(
        self, task: Task, outcome: Outcome, free: Outcome | None, richer: str
    ) -> Outcome:
        """Say whether constraints that were not met contradict each other, or only the form."""
        problem, name = task.problem, task.options.form
        if outcome.ray is not None and proves(problem, outcome.ray):
            return outcome
        free = free or self._without_form(task, _AFTER)
        ray = low_rank_contradiction(problem) if free is None else free.ray
        if ray is not None:
            return replace(outcome, status=Status.INFEASIBLE, ray=ray)
        note = f"Try {richer}, or leave out {name.keyword}."
        if free is not None and free.status is Status.CONVERGED:
            note = f"Some PSD matrix meets them. {note}"
        headline = f"No X with {name} meets the constraints: the form is too poor for them."
        if outcome.ray is None:
            headline = f"No X with {name} was found that meets the constraints."
            headline += " The form may be too poor for them."
        return replace(outcome, headline=headline, note=note)


def standardized(model: Split, form: StandardForm) -> Split:
    model = model._replace(diagonal=model.diagonal - form.floor.raised.diagonal())
    return model if form.weighting is None else model.congruent(form.weighting.root.diagonal())


def _objection(given: InputMatrix, constraints: ConstraintSet, options: Options) -> str | None:
    if options.entry_weights is not None:
        return "does not take entry_weights. It takes a vector as weights."
    if options.weighting is not None and not sp.issparse(options.weighting.root):
        return "takes a vector as weights, not a matrix"
    if not isinstance(options.floor, Diag):
        return "takes a scalar or vector as floor, not a matrix"
    if (least := options.floor.values.min()) < 0:
        return f"needs a floor that is not negative, and this one has {least:g}"
    if options.eigensolver != "auto":
        return "needs no eigensolver; leave eigensolver='auto'"
    if given.skew is not None:
        return "gives a symmetric model, which cannot keep a skew part. Pass asymmetry='average'."
    if (part := constraints.A.on_entries) is not None and not part.is_diagonal:
        wrong = np.flatnonzero(abs(part.coefficients) @ (1.0 * (part.rows != part.cols)))
        return (
            "takes no Entries, Linear or fixed off the diagonal, as in "
            f"{constraints.describe(wrong, 3)}. Write a few such entries as the Covariance of unit "
            "vectors."
        )
    return None
