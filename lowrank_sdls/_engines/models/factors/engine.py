"""The nearest model with k free factors, or of rank r: the method of multipliers around BFGS.

A round descends in Y until the constraints are what is most amiss, and then updates the
multipliers. The run ends at a feasible, stationary point, which need not be the best one.
"""

import numpy as np

from ...._dual.driver import Iteration, Outcome, drive
from ...._dual.monitor import Monitor, Progress, Status
from ...._dual.problem import MARGIN
from ...._operators import Factored
from ...._spectrum.evidence import BY_FORM
from ...._support.memory import spare_entries
from ...._support.threads import own_threads
from ...._support.types import Array
from ...task import Task
from ..engine import SECONDS_BEFORE, ModelEngine, explained, start_of, without_form
from ..model_program import ModelProgram, Start
from .descent import MEMORY, Descent, Scaling
from .lagrangian import FitPoint, Lagrangian
from .lower_bounds import Bounds
from .restoration import Model, restored
from .start import earlier_start, principal_start, signed
from .target import Target, WeightedTarget

_METHOD = "augmented-lagrangian"

# Tuned for the least time on the problems in benchmarks/. None affects a promise.
_ROUND, _MOST_ROUNDS = 25, 600  # steps in a round
_FAR, _PATIENCE = 1e-3, 40  # a miss above this that does not halve in so many rounds ends the run
_SMALL, _POLISHED, _MOST_POLISH = 10_000, 1e-6, 20  # a Y this small aims lower, for so many rounds
_SETTLED = 0.1  # update the multipliers when the predicted gain is this share of the penalty
_PENALTY_FACTORS = 10.0, 5.0  # of the penalties at first, on the rows and on the couplings
_SLOW, _GROWTH = 0.5, 3.0  # a violation that shrinks more slowly makes its penalty grow
_LARGEST_FACTOR = 1e9
_PER_WEIGHT = 20  # numbers held for each entry that has a weight, as measured at n = 1,500


class FactorsEngine(ModelEngine):
    name, keywords = "fitted-factors", ("factors", "rank")

    def _numbers(self, task: Task, program: ModelProgram) -> float:
        n = program.n
        sweep = 3 * min(spare_entries(), n**2) * task.problem.G.is_external  # for ‖G‖_F
        weights = 0 if (H := task.options.entry_weights) is None else _PER_WEIGHT * H.nnz
        return max((MEMORY + 20) * n * task.options.form.columns, sweep) + weights

    def _fit(self, task: Task, program: ModelProgram, monitor: Monitor) -> Outcome:
        problem, asked, start = task.problem, task.options.form, start_of(task)
        H = task.options.entry_weights
        bound = max(problem.bound_without_cone(problem.start_without_cone), 0.0) * (H is None)
        if (free := without_form(task, SECONDS_BEFORE)) is not None:
            if free.ray is not None:
                return Outcome.unsolved(problem, free.status, free.method, free.ray)
            bound = max(bound, free.bound + problem.box.penalty(free.y) - free.noise)
            if start.model is None and free.status is Status.CONVERGED:
                start = Start(free.y)
        target = Target.of(program, H, specific=asked.keyword == "factors")
        with own_threads():
            outcome = drive(_Fit(target, asked.columns, start, bound), monitor)
        is_unmet = bool(monitor.history) and monitor.history[-1].violation > problem.rtol
        if not (outcome.gave_up(monitor) and is_unmet):
            return outcome
        richer = f"{asked.keyword}={min(2 * asked.columns + 2, program.n)}"
        if asked.keyword == "rank":
            richer += f", or factors={asked.columns}, which adds specific variances"
        return explained(task, outcome, free, richer)


class _Fit(Iteration):
    """`bound` is a lower bound that is known already, on the objective with the soft penalties."""

    maxiter = _MOST_ROUNDS

    def __init__(self, target: Target, count: int, warm: Start, bound: float) -> None:
        self._target, self._program, self._bound = target, target.program, bound
        self._problem = problem = target.program.problem
        self._first_y = y = problem.start_without_cone if warm.y is None else warm.y
        if warm.model is None:
            Y = principal_start(target, y, count)
        else:
            Y = earlier_start(target, warm.model, count)
        self._goal, self._aim = MARGIN * problem.rtol, _POLISHED if Y.size <= _SMALL else 1.0
        self._factors, self._misses = np.array(_PENALTY_FACTORS), np.full(2, np.inf)
        self._accepted: Model | None = None
        self._rounds = self._stuck = self._polish = 0
        self._halved = np.inf, 0  # the violation when it last halved, and that round
        self._is_settled = self._is_done = False
        self._descent = Descent(Y.size)
        self._lagrangian = Lagrangian.first(target, Y, self._program.parted(y)[1])
        self._move_to(self._lagrangian.at(Y))
        self._update_multipliers()

    def _move_to(self, point: FitPoint) -> None:
        self._point, self._scaling = point, Scaling(point, self._target)
        self._gain = float(np.vdot(point.slope, self._scaling(point.slope)))  # that a step offers

    def _update_multipliers(self) -> None:
        point = self._point
        self._lagrangian = self._lagrangian.updated(
            point, self._scaling.inverse, self._scaling.leverages, tuple(self._factors)
        )
        self._move_to(self._lagrangian.at(point.Y, point.product, point.y))

    @property
    def _allowance(self) -> float:
        return self._problem.allowance(max(self._point.objective, self._point.noise)) / MARGIN

    def step(self) -> Progress:
        """One round, after any update of the multipliers that the last one called for."""
        if self._is_settled or self._stuck:
            misses = self._measure_misses()
            if self._stuck or self._gain <= _SETTLED * self._lagrangian.penalty(self._point):
                self._factors[(misses > _SLOW * self._misses) & (misses > self._goal)] *= _GROWTH
            self._misses = misses
            self._update_multipliers()
        self._is_settled, is_stuck = self._descend()
        self._rounds, self._stuck = self._rounds + 1, self._stuck + 1 if is_stuck else 0
        left = self._gain + self._lagrangian.penalty(self._point)
        model = Model.at(self._target, self._point) if left > self._allowance else self._restored()
        self._is_done = model is self._accepted and left <= self._aim * self._allowance
        self._polish += self._accepted is not None
        objective = max(self._point.objective, 0.0)
        bound = max(self._bound - self._problem.box.penalty(model.y), 0.0)
        progress = self._problem.progress(model.values, objective, float(bound))
        if not _FAR < progress.violation > self._halved[0] / 2:
            self._halved = progress.violation, self._rounds
        return progress

    def verdict(self) -> Status | None:
        if self._is_done or self._polish > _MOST_POLISH:
            return Status.CONVERGED
        is_slow = self._rounds > self._halved[1] + _PATIENCE
        is_lost = is_slow or self._stuck > 3 or self._factors.max() > _LARGEST_FACTOR
        return Status.STALLED if is_lost else None

    def outcome(self, status: Status) -> Outcome:
        target, model = self._target, self._accepted or Model.at(self._target, self._point)
        del self._descent, self._scaling, self._point  # the bounds need the memory
        y, count, bound = self._problem.box.admissible(model.y), model.Y.shape[1], self._bound
        objective, noise = model.objective
        has_bounds = self._accepted and not isinstance(target, WeightedTarget)
        if has_bounds and target.pinned.all():
            bound = max(bound, Bounds(target, y).by_rank(model.Y))
        elif has_bounds:
            bound = max(bound, Bounds(target, self._first_y).by_blocks(count))
        Y = signed(model.Y @ np.linalg.eigh(model.Y.T @ model.Y)[1][:, ::-1])  # the strongest first
        return Outcome(
            status=Status.CONVERGED if self._accepted else status,
            method=_METHOD,
            y=y,
            solution=self._program.solution(Factored(Y, np.eye(count)), model.x - model.p),
            objective=max(objective - target.tie_break(model.x), 0.0),
            bound=bound - self._problem.box.penalty(y),
            noise=noise,
            evidence=BY_FORM,
        )

    def _restored(self) -> Model:
        """The model that meets the constraints exactly. It is accepted if that costs no more than
        the multipliers foretold."""
        point, sensitivity = self._point, self._lagrangian.metric.diagonal() * self._factors[1]
        model = restored(self._target, point, sensitivity, self._goal / 1e4)
        objective, noise = model.objective
        objective += self._problem.box.penalty(model.y)
        is_near = objective - point.merit <= self._allowance + noise + point.noise
        if is_near and self._problem.box.worst_violation(model.values) <= self._goal:
            self._accepted = model
        return model

    def _descend(self) -> tuple[bool, bool]:
        """One round. Whether to update the multipliers, and whether no step could be taken."""
        for steps in range(_ROUND):
            if (found := self._descent.step(self._lagrangian, self._point, self._scaling)) is None:
                return False, not steps
            before = self._point
            self._move_to(found)
            self._descent.learn(before, found, self._scaling)
            if self._gain <= max(_SETTLED * self._lagrangian.penalty(found), 0.0):
                return True, False
            if self._gain <= self._aim * self._allowance / 2 and steps >= 4:
                return True, False
        return False, False

    def _measure_misses(self) -> Array:
        """The worst relative misses, of the links between p and x and of the couplings."""
        point, program = self._point, self._program
        excess = point.p - point.rows.x
        excess = np.where(self._target.pinned | (point.rows.mu > 0), np.abs(excess), excess)
        sizes = np.where(point.rows.x > 0, point.rows.x, program.sizes)
        rows = np.max(excess / np.maximum(sizes, 1e-6 * program.sizes), initial=0.0)
        return np.array([rows, program.box.worst_violation(point.values)])
