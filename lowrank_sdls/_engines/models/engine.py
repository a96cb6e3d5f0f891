"""What the engines for `keep_loadings`, `factors` and `rank` have in common."""

from abc import abstractmethod
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..._dual.driver import Outcome
from ..._dual.infeasibility import proves
from ..._dual.methods.dense_solves import low_rank_contradiction
from ..._dual.monitor import Monitor, Status
from ..._dual.warm_start import WarmStart
from ..._inputs.options import Form, Options
from ..._operators import Diag, Factored, Split
from ..._support.memory import ProblemTooLargeError
from ..choose import choose, run_engines
from ..task import Engine, Plan, Task
from .model_program import ModelProgram, Start

# The problem without a form is solved too if it takes no more seconds than this: beforehand, for a
# start and a bound; and after a failure, to tell whether the form is to blame.
SECONDS_BEFORE, _SECONDS_AFTER = 2.0, 30.0
_ROUGH_RTOL = 1e-4
_IMPLAUSIBLE = 100.0  # a warm start so many times too large or small does more harm than good


class ModelEngine(Engine):
    keywords: tuple[str, ...]  # of the forms that it finds

    @abstractmethod
    def _numbers(self, task: Task, program: ModelProgram) -> float:
        """How many the method holds at its peak."""

    @abstractmethod
    def _fit(self, task: Task, program: ModelProgram, monitor: Monitor) -> Outcome: ...

    def plan(self, task: Task) -> Plan | None:
        problem, form = task.problem, task.options.form
        if form.keyword not in self.keywords:
            return None
        program = ModelProgram.of(problem, task.preparation.sizes, task.preparation.null_vectors)
        frames = sum(frame.size for frame in problem.A.frames)
        shared = 40 * problem.G.n + frames + 10 * max(problem.A.rank, program.others.size) ** 2
        memory = 8.0 * (self._numbers(task, program) + shared)
        run = partial(self._fit, task, program)
        plan = Plan(self.name, f"{form} is set", memory, run, is_settled=True)
        return task.within_memory(plan, "Use fewer factors or constraints, or raise max_memory.")


def start_of(task: Task) -> Start:
    """From the warm start, unless that is in quite other units."""
    problem, y, earlier = task.problem, task.warm_start.y, task.call.earlier
    if y is None or np.abs(y).max(initial=0.0) > _IMPLAUSIBLE**2 * problem.norm:
        return Start()
    if earlier is None or earlier.model is None or not _keeps_diagonals(task.options):
        return Start(y)
    model = standardized(earlier.model, task)
    common = Factored(model.columns.toarray(), model.core)
    size = np.abs(model.diagonal + common.diagonal()).max()
    is_plausible = problem.norm / problem.G.n / _IMPLAUSIBLE < size < _IMPLAUSIBLE * problem.norm
    return Start(y, model) if is_plausible else Start()


def _keeps_diagonals(options: Options) -> bool:
    weighting = options.weighting
    return isinstance(options.floor, Diag) and (weighting is None or sp.issparse(weighting.root))


def standardized(model: Split, task: Task) -> Split:
    weighting = task.options.weighting
    model = model._replace(diagonal=model.diagonal - task.preparation.floor.diagonal())
    return model if weighting is None else model.congruent(weighting.root.diagonal())


def without_form(task: Task, seconds: float) -> Outcome | None:
    """A rough solve of the convex problem, if that is quick."""
    problem, has_null_vectors = task.problem, task.preparation.null_vectors.shape[1]
    if has_null_vectors or not (task.is_small or problem.G.rank() or seconds > SECONDS_BEFORE):
        return None
    rough, monitor = replace(problem, rtol=max(problem.rtol, _ROUGH_RTOL)), Monitor(maxiter=60)
    call = replace(task.call, options=replace(task.options, form=Form()))
    free = replace(task, call=call, problem=rough, warm_start=WarmStart())
    if (plan := choose(free)).seconds > seconds:
        return None
    with suppress(ProblemTooLargeError), monitor.allowing(100 * problem.G.n):
        return run_engines(free, monitor, plan).outcome
    return None


def explained(task: Task, outcome: Outcome, free: Outcome | None, richer: str) -> Outcome:
    """Say whether constraints that were not met contradict each other, or only the form."""
    problem, name = task.problem, task.options.form
    if outcome.ray is not None and proves(problem, outcome.ray):
        return outcome
    free = free or without_form(task, _SECONDS_AFTER)
    ray = low_rank_contradiction(problem) if free is None else free.ray
    if ray is not None:
        return replace(outcome, status=Status.INFEASIBLE, ray=ray)
    note = f"Try {richer}, or leave out {name.keyword}."
    if free is not None and free.status is Status.CONVERGED:
        note = f"Some PSD matrix meets them. {note}"
    headline = f"No X with {name} meets the constraints: that form is too restrictive."
    if outcome.ray is None:
        headline = f"No X with {name} was found that meets the constraints."
        headline += " That form may be too restrictive."
    return replace(outcome, headline=headline, note=note)
