"""The nearest model with k free factors, or of rank r: the method of multipliers around BFGS.

A round descends in Y until the constraints are what is most amiss, and then moves the multipliers'
anchors. The run ends at a point that is feasible and stationary, which need not be the best one.
"""

import itertools

import numpy as np

from ...._core.driver import Outcome
from ...._core.monitor import Halt, Monitor, Status
from ...._core.problem import MARGIN
from ...._core.warm_start import WarmStart
from ...._operators import Factored
from ...._spectrum.certify import BY_FORM
from ...._support.threads import own_threads
from ...._support.types import Array
from .descent import Descent, Scaling
from .lagrangian import Lagrangian, Point, Target
from .lower_bounds import Bounds
from .restoration import Model, restored
from .start import earlier_start, principal_start, signed

METHOD = "augmented-lagrangian"

# Tuned for the least time on the problems in benchmarks/. None affects a promise.
_ROUND, _MOST_ROUNDS = 25, 600  # steps in a round
_FAR, _PATIENCE = 1e-3, 40  # a miss above this that does not halve in so many rounds ends the run
_SMALL, _POLISHED, _MOST_POLISH = 10_000, 1e-6, 20  # a Y this small aims lower, for so many rounds
_SETTLED = 0.1  # the anchors move once the gain in sight is below this share of their strain
_FIRMNESS = 10.0, 5.0  # of the penalties at first, on the rows and on the couplings
_SLOW, _FIRMER, _FIRMEST = 0.5, 3.0, 1e9  # a miss that shrinks more slowly firms up its penalty


class _Fit:
    def __init__(self, target: Target, Y: Array, y: Array, bound: float) -> None:
        self._target, self._program, self._bound = target, target.program, bound
        self._firmness, self._misses = np.array(_FIRMNESS), np.full(2, np.inf)
        self.accepted: Model | None = None
        self._aim = _POLISHED if Y.size <= _SMALL else 1.0
        self._descent = Descent(Y.size)
        self._lagrangian = Lagrangian.first(target, Y, y)
        self._move_to(self._lagrangian.at(Y))
        self._anchor()

    def _move_to(self, point: Point) -> None:
        self.point, self._scaling = point, Scaling(point, self._program.problem.norm)
        self._gain = float(np.vdot(point.slope, self._scaling(point.slope)))  # that a step offers

    def _anchor(self) -> None:
        point = self.point
        self._lagrangian = self._lagrangian.anchored(
            point, self._scaling.inverse, self._scaling.leverages, tuple(self._firmness)
        )
        self._move_to(self._lagrangian.at(point.Y, point.product, point.y))

    @property
    def _allowance(self) -> float:
        return self._program.problem.allowance(max(self.point.objective, self.point.noise)) / MARGIN

    def run(self, monitor: Monitor) -> None:
        """Until `accepted` is as good as is worth having, or progress stops."""
        goal, stuck, polish = MARGIN * self._program.problem.rtol, 0, 0
        mark, marked = np.inf, 0  # the miss when it last halved, and that round
        for rounds in itertools.count(1):
            is_settled, is_stuck = self._descend()
            strain = self._lagrangian.strain(self.point)
            model = self._judged(strain, goal)
            monitor.record(*model.misses, max(self.point.objective, 0.0), float(self._bound))
            polish += self.accepted is not None
            is_done = model is self.accepted and self._gain + strain <= self._aim * self._allowance
            stuck = stuck + 1 if is_stuck else 0
            if not _FAR < model.misses[1] > mark / 2:
                mark, marked = model.misses[1], rounds
            is_lost = stuck > 3 or self._firmness.max() > _FIRMEST or rounds > marked + _PATIENCE
            if is_done or is_lost or polish > _MOST_POLISH:
                return
            monitor.check_limits(rounds, _MOST_ROUNDS)
            if is_settled or is_stuck:
                misses = self._measure_misses()
                if is_stuck or self._gain <= _SETTLED * strain:
                    self._firmness[(misses > _SLOW * self._misses) & (misses > goal)] *= _FIRMER
                self._misses = misses
                self._anchor()

    def _judged(self, strain: float, goal: float) -> Model:
        """The point's model. It is accepted if the point is stationary, and meeting the constraints
        exactly costs no more than the multipliers foretold."""
        point = self.point
        if self._gain + strain > self._allowance:
            return Model.at(self._target, point)
        mobility = self._lagrangian.metric.diagonal() * self._firmness[1]
        model = restored(self._target, point, mobility, goal / 1e4)
        objective, noise = model.objective
        is_near = objective - point.merit <= self._allowance + noise + point.noise
        if is_near and model.misses[1] <= goal:
            self.accepted = model
        return model

    def _descend(self) -> tuple[bool, bool]:
        """One round. Whether it is time to move the anchors, and whether no step could be taken."""
        for steps in range(_ROUND):
            if (found := self._descent.step(self._lagrangian, self.point, self._scaling)) is None:
                return False, not steps
            before = self.point
            self._move_to(found)
            self._descent.learn(before, found, self._scaling)
            if self._gain <= max(_SETTLED * self._lagrangian.strain(found), 0.0):
                return True, False
            if self._gain <= self._aim * self._allowance / 2 and steps >= 4:
                return True, False
        return False, False

    def _measure_misses(self) -> Array:
        """The worst relative misses, of the links between p and x and of the couplings."""
        point, program = self.point, self._program
        excess = point.p - point.rows.x
        excess = np.where(self._target.pinned | (point.rows.mu > 0), np.abs(excess), excess)
        sizes = np.where(point.rows.x > 0, point.rows.x, program.sizes)
        rows = np.max(excess / np.maximum(sizes, 1e-6 * program.sizes), initial=0.0)
        return np.array([rows, program.box.violation(point.values).max(initial=0.0)])


@own_threads()
def fit(target: Target, count: int, warm: WarmStart, bound: float, monitor: Monitor) -> Outcome:
    """`bound` is a lower bound that is known already."""
    program, problem = target.program, target.program.problem
    y = problem.start_without_cone if warm.y is None else warm.y
    Y = (
        principal_start(target, y, count)
        if warm.model is None
        else earlier_start(target, warm.model, count)
    )
    run = _Fit(target, Y, program.parted(y)[1], bound)
    del Y
    status = Status.STALLED
    try:
        run.run(monitor)
    except Halt as halt:
        status = halt.status
    status = status if run.accepted is None else Status.CONVERGED
    model = run.accepted or Model.at(target, run.point)
    found = problem.box.admissible(model.y)
    del run
    with monitor.finishing():
        objective, noise = model.objective
        if status is Status.CONVERGED and target.pinned.all():
            bound = max(bound, Bounds(target, found).by_rank(model.Y))
        elif status is Status.CONVERGED:
            bound = max(bound, Bounds(target, y).by_blocks(count))
    Y = signed(model.Y @ np.linalg.eigh(model.Y.T @ model.Y)[1][:, ::-1])  # the strongest first
    solution = program.solution(Factored(Y, np.eye(count)), model.x - model.p)
    return Outcome(
        status, METHOD, found, solution, max(objective, 0.0), bound, BY_FORM, noise=noise
    )
