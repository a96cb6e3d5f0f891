"""The routes to an X that is factors plus a diagonal. Their methods are in `_forms`."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._core.driver import Outcome, drive
from ..._core.infeasibility import proves
from ..._core.method import Method
from ..._core.monitor import Monitor, Status
from ..._core.problem import Problem
from ..._core.warm_start import WarmStart
from ..._operators import Factored, Split
from ..._pipeline.remedies import low_rank_contradiction, run
from ..._pipeline.solver import Plan, Route, Task, Variant
from ..._support.memory import ProblemTooLargeError, format_bytes
from ..._support.threads import own_threads
from ..._support.types import Array, Matrix
from .factors.descent import MEMORY
from .factors.iteration import FactorFit
from .factors.lagrangian import Target
from .loadings.iteration import fit_covariance
from .loadings.newton_system import BORDER_ENTRIES
from .problem import Program

# The problem without a form is solved too if it takes no more seconds than this: beforehand, for a
# start and a bound; and after a failure, to tell whether the form is to blame.
_BEFORE, _AFTER = 2.0, 30.0
_ROUGH_RTOL = 1e-4
_WILD = 100.0  # a warm start that is so many times too large or small does more harm than good


@dataclass(frozen=True, eq=False)
class ModelForm(Variant):
    name: str  # as the caller wrote it
    richer: str
    sizes: Array
    null: Matrix
    given: Split | None  # G's loadings, if those are kept
    columns: int
    has_specific_variances: bool

    def objection(self, method: Method) -> str:
        return f"{self.name} has a method of its own"


def _plausible(warm: WarmStart, problem: Problem) -> WarmStart:
    """Nothing, if the warm start is in quite other units."""
    if warm.y is None or np.abs(warm.y).max(initial=0.0) > _WILD**2 * problem.norm:
        return WarmStart()
    if warm.model is not None:
        common = Factored(warm.model.columns.toarray(), warm.model.core)
        size = np.abs(warm.model.diagonal + common.diagonal()).max()
        if not problem.norm / problem.G.n / _WILD < size < _WILD * problem.norm:
            return WarmStart()
    return warm


class _ModelRoute(Route):
    def _offer(self, task: Task, form: ModelForm, numbers: float) -> Plan:
        problem = task.problem
        frames = sum(frame.size for frame in problem.A.frames)
        memory = 8.0 * (numbers + 60 * problem.G.n + 2 * frames + 10 * problem.A.rank**2)
        plan = Plan(self, f"{form.name} is set", memory, partial(self._run, task, form))
        if memory <= problem.memory:
            return plan
        refusal = (
            f"{form.name} needs about {format_bytes(memory)}, and the limit is "
            f"{format_bytes(problem.memory)}. Use fewer factors, or raise max_memory."
        )
        return replace(plan, refusal=refusal)

    @abstractmethod
    def _run(self, task: Task, form: ModelForm, monitor: Monitor) -> Outcome: ...

    def _without_form(self, task: Task, form: ModelForm, seconds: float) -> Outcome | None:
        """A rough solve of the convex problem, if that is quick."""
        problem = task.problem
        if form.null.shape[1] or not (task.is_small or problem.G.rank() or seconds > _BEFORE):
            return None
        rough = replace(problem, rtol=max(problem.rtol, _ROUGH_RTOL))
        free = replace(task, problem=rough, variant=None, warm_start=WarmStart())
        plan = free.plan()
        if plan.refusal is not None or plan.seconds > seconds:
            return None
        try:
            with (monitor := Monitor(maxiter=60)).allowing(100 * problem.G.n):
                return run(free, monitor, plan)[0]
        except ProblemTooLargeError:
            return None

    def _explained(
        self, task: Task, form: ModelForm, outcome: Outcome, free: Outcome | None
    ) -> Outcome:
        """Say whether constraints that were not met contradict each other, or only the form."""
        problem = task.problem
        if outcome.ray is not None and proves(problem, outcome.ray):
            return outcome
        free = free or self._without_form(task, form, _AFTER)
        ray = low_rank_contradiction(problem) if free is None else free.ray
        if ray is not None:
            return replace(outcome, status=Status.INFEASIBLE, ray=ray)
        note = f"{form.richer}, and a solve without a form is richest."
        if free is not None and free.status is Status.CONVERGED:
            note = f"Some PSD matrix meets them. {note}"
        if outcome.ray is None:
            headline = f"No X with {form.name} was found that meets the constraints."
            headline += " It may be too poor a form."
        else:
            headline = f"No X with {form.name} meets the constraints. It is too poor a form."
        return replace(outcome, headline=headline, note=note)


class LoadingsRoute(_ModelRoute):
    name = "kept-loadings"

    def plan(self, task: Task) -> Plan | None:
        form = task.variant
        if not isinstance(form, ModelForm) or form.given is None:
            return None
        n, k, m = form.sizes.size, form.given.columns.count, task.problem.A.rank
        return self._offer(
            task, form, 4 * n * k + (4 * m + 30) * k**2 + 3 * min(BORDER_ENTRIES, n * k**2)
        )

    def _run(self, task: Task, form: ModelForm, monitor: Monitor) -> Outcome:
        assert form.given is not None
        program = Program.of(task.problem, form.sizes, form.null)
        outcome = fit_covariance(
            program, form.given, _plausible(task.warm_start, task.problem), monitor
        )
        return outcome if outcome.ray is None else self._explained(task, form, outcome, None)


class FittingRoute(_ModelRoute):
    name = "fitted-factors"

    def plan(self, task: Task) -> Plan | None:
        form = task.variant
        if not isinstance(form, ModelForm) or form.given is not None:
            return None
        return self._offer(task, form, (MEMORY + 16) * form.sizes.size * form.columns)

    def _run(self, task: Task, form: ModelForm, monitor: Monitor) -> Outcome:
        problem, warm = task.problem, _plausible(task.warm_start, task.problem)
        program = Program.of(problem, form.sizes, form.null)
        bound = max(problem.bound_without_cone, 0.0)
        if (free := self._without_form(task, form, _BEFORE)) is not None:
            if free.ray is not None:
                return Outcome.unsolved(problem, free.status, free.method, free.ray)
            bound = max(bound, free.bound - free.noise)
            if warm.model is None and free.status is Status.CONVERGED:
                warm = WarmStart(free.y)
        target = Target.of(program, specific=form.has_specific_variances)
        with own_threads():
            outcome = drive(FactorFit(target, form.columns, warm, bound), monitor)
        is_unmet = bool(monitor.history) and monitor.history[-1].violation > problem.rtol
        if outcome.gave_up(monitor) and is_unmet:
            return self._explained(task, form, outcome, free)
        return outcome
