"""The solver for `factors` and `rank`."""

from ...._core.driver import Outcome, drive
from ...._core.monitor import Monitor, Status
from ...._core.problem import Problem
from ...._input.options import Options
from ...._pipeline.solver import Task
from ...._support.threads import own_threads
from ..problem import Program, Start
from ..solver import BEFORE, ModelSolver
from .descent import MEMORY
from .iteration import FactorFit
from .lagrangian import Target


class FittedFactors(ModelSolver):
    route = "fitted-factors"

    @staticmethod
    def is_requested(options: Options) -> bool:
        return options.form.keyword in ("factors", "rank")

    def _numbers(self, problem: Problem) -> float:
        return (MEMORY + 16) * problem.G.n * self.call.options.form.columns

    def _fit(self, task: Task, program: Program, monitor: Monitor) -> Outcome:
        problem, asked, start = task.problem, task.options.form, self._start(task)
        bound = max(problem.bound_without_cone, 0.0)
        if (free := self._without_form(task, BEFORE)) is not None:
            if free.ray is not None:
                return Outcome.unsolved(problem, free.status, free.method, free.ray)
            bound = max(bound, free.bound - free.noise)
            if start.model is None and free.status is Status.CONVERGED:
                start = Start(free.y)
        target = Target.of(program, specific=asked.keyword == "factors")
        with own_threads():
            outcome = drive(FactorFit(target, asked.columns, start, bound), monitor)
        is_unmet = bool(monitor.history) and monitor.history[-1].violation > problem.rtol
        if not (outcome.gave_up(monitor) and is_unmet):
            return outcome
        richer = f"{asked.keyword}={min(2 * asked.columns + 2, program.n)}"
        if asked.keyword == "rank":
            richer += f", or factors={asked.columns}, which adds specific variances"
        return self._explained(task, outcome, free, richer)
