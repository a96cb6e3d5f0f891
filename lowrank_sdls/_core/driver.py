"""The one loop that runs every method: it records, judges and stops."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from .._spectrum.certify import UNVERIFIED, Evidence
from .._support.deadline import checkpoint
from .._support.types import Array
from .dense_dual import untouched
from .infeasibility import Infeasible, look_for_ray
from .method import Method
from .monitor import Halt, Monitor, Status
from .problem import Dual, Point, Problem, SmoothedPoint, Solution
from .warm_start import WarmStart

_MOST_RESTARTS = 200


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a route ended, in the terms of the standard form."""

    status: Status
    method: str
    y: Array
    solution: Solution
    objective: float
    bound: float
    evidence: Evidence = UNVERIFIED
    ray: Array | None = None  # the proof, if infeasible
    warm_start: WarmStart = field(default_factory=WarmStart)
    noise: float = 0.0  # the rounding error that `objective` and `bound` share
    objective_rtol: float = 0.0  # if the run aimed for less than rtol
    note: str = ""  # a sentence for the result's message
    headline: str = ""  # one to open it with, if the status's own would mislead

    def gave_up(self, monitor: Monitor) -> bool:
        """Whether the method ran out of progress, rather than the caller out of patience."""
        ran_out = self.status is Status.MAX_ITERATIONS and monitor.maxiter is None
        return ran_out or self.status in (Status.STALLED, Status.UNVERIFIED)

    @classmethod
    def before_starting(
        cls, problem: Problem, status: Status, method: str, ray: Array | None = None
    ) -> "Outcome":
        return cls(status, method, np.zeros(problem.A.m), untouched(problem), 0.0, 0.0, ray=ray)


class Watchdog:
    """Notices when points stop improving, and asks whether infeasibility is the reason."""

    def __init__(self, problem: Problem, patience: int) -> None:
        self._problem, self._patience = problem, patience
        self._shortfall = self._residual = np.inf
        self._bound = -np.inf
        self._idle = self._slow = 0
        self._earlier = np.zeros(problem.A.m)

    def stalled(self, point: Point, shortfall: float) -> bool:
        problem = self._problem
        residual = float(np.linalg.norm(point.values - problem.box.clip(point.values)))
        if residual < 0.7 * self._residual or problem.violation(point) < 1e-12:
            self._residual, self._slow = residual, 0
        else:
            self._slow += 1
        if self._slow and self._slow % max(1, self._patience // 20) == 0:
            self.suspect(point)
        if not self._slow:
            self._earlier = point.y
        bound = point.bound(problem.box)
        risen = bound > self._bound + point.noise + 1e-3 * problem.allowance(bound)
        if isinstance(
            point, SmoothedPoint
        ):  # the central path leads away first, and ends by itself if it is stuck
            self._bound, self._shortfall, risen = -np.inf, np.inf, True
        self._idle = 0 if risen or shortfall < 0.9 * self._shortfall else self._idle + 1
        if not self._idle:
            self._bound = max(bound, self._bound)
            self._shortfall = min(shortfall, self._shortfall)
        diverged = not np.abs(point.y).max(initial=0.0) < 1e18 * problem.norm
        return diverged or self._idle >= self._patience

    def suspect(self, point: Point) -> None:
        look_for_ray(self._problem, self._earlier, point)
        self._earlier = point.y


def converge(method: Method, dual: Dual, start: Array | None, goal: float) -> Point:
    """An inner solve: unrecorded, to a shortfall of `goal` or as near as it gets."""
    watchdog = Watchdog(dual.problem, 4)
    for steps, point in enumerate(method.iterate(dual, start)):
        shortfall = dual.problem.shortfall(point)
        if shortfall <= goal or watchdog.stalled(point, shortfall) or steps >= method.maxiter:
            return point
        checkpoint()
    watchdog.suspect(point)
    return point


def drive(
    method: Method, dual: Dual, start: Array | None, monitor: Monitor, *, polish: bool = False
) -> Outcome:
    """Run a method until its X is verified or a limit is met.

    `polish` takes one step more than needed, which for Newton's method doubles the digits.
    """
    run = _Run(method, dual, monitor, polish)
    ray, evidence = None, UNVERIFIED
    try:
        evidence = run.until_verified(start)
        status = Status.UNVERIFIED if evidence.level == "unverified" else Status.CONVERGED
    except Halt as halt:
        status = halt.status
    except Infeasible as proof:
        status, ray = Status.INFEASIBLE, proof.ray
    point, ran_out = run.point, status in (Status.TIME_LIMIT, Status.MAX_ITERATIONS)
    note = dual.obstacle(point) if ran_out else ""
    if point is None:
        return replace(Outcome.before_starting(dual.problem, status, method.name, ray), note=note)
    bound = point.bound(dual.problem.box)
    found = point.y, point.solution(), point.objective, bound
    warm = dual.warm_start(point)
    return Outcome(status, method.name, *found, evidence, ray, warm, point.noise, note=note)


@dataclass
class _Run:
    method: Method
    dual: Dual
    monitor: Monitor
    polish: bool
    point: Point | None = None
    steps: int = 0

    def until_verified(self, start: Array | None) -> Evidence:
        points = self._first_points(start)
        for _ in range(_MOST_RESTARTS):
            point = self._until_close(points)
            evidence = self.dual.verify(point)
            if evidence is not None:
                return evidence
            self.monitor.check_limits(self.steps, self.method.maxiter)
            points = self.method.iterate(self.dual, point.y)
        raise Halt(Status.STALLED)

    def _first_points(self, start: Array | None) -> Iterator[Point]:
        """From a warm start, unless its bound is worse than a cold start's is sure to be."""
        problem, points = self.dual.problem, self.method.iterate(self.dual, start)
        if start is None:
            return points
        first = next(points)
        bound = first.bound(problem.box)
        if bound + first.noise + first.gap + problem.allowance(bound) < problem.bound_without_cone:
            return self.method.iterate(self.dual, None)
        return itertools.chain([first], points)

    def _until_close(self, points: Iterator[Point]) -> Point:
        problem = self.dual.problem
        watchdog = Watchdog(problem, self.method.patience)
        for index, point in enumerate(points):
            self.point = point
            if index or not self.method.yields_start:
                self._record(point)
            shortfall = problem.shortfall(point)
            if shortfall <= 1:
                return self._polished(point, points) if self.polish and shortfall > 1e-4 else point
            if watchdog.stalled(point, shortfall):
                break
            self.monitor.check_limits(self.steps, self.method.maxiter)
        watchdog.suspect(point)
        raise Halt(Status.STALLED)

    def _polished(self, point: Point, points: Iterator[Point]) -> Point:
        if len(self.monitor.history) == self.monitor.maxiter:
            return point
        better = next(points, point)
        if self.dual.problem.shortfall(better) >= self.dual.problem.shortfall(point):
            return point
        self.point = better
        self._record(better)
        return better

    def _record(self, point: Point) -> None:
        problem = self.dual.problem
        self.steps += 1
        self.monitor.record(
            float(np.linalg.norm(point.values - problem.box.clip(point.values))),
            problem.violation(point),
            point.objective + problem.offset,
            point.bound(problem.box) + problem.offset,
        )
