"""What a method is, and its run on a dual until X meets the tolerances and is shown to be PSD."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, Generic, Literal, TypeAlias, TypeVar

import numpy as np

from .._spectrum.evidence import UNVERIFIED, Evidence
from .._support.deadline import checkpoint
from .._support.types import Array
from .driver import Iteration, Outcome
from .infeasibility import look_for_ray
from .monitor import Halt, Progress, Status
from .problem import Dual, Point, Problem, SmoothedPoint

_MOST_RESTARTS = 200  # each adds a missed direction, so only rounding could go on so long
D = TypeVar("D", bound=Dual)


class MethodOn(ABC, Generic[D]):
    """A frozen value holding a method's settings, for duals of type D."""

    name: ClassVar[str]
    maxiter: ClassVar[int] = 200
    patience: ClassVar[int] = 20  # steps without progress before the run counts as stalled
    spectrum: ClassVar[Literal["full", "negative", "subspace"]] = "full"
    """What it needs of W: all eigenpairs, the negative ones, or a subspace to grow."""
    takes_soft: ClassVar[bool] = True  # bounds, that is
    yields_start: ClassVar[bool] = True  # whether its first point comes before any step

    @abstractmethod
    def iterate(self, dual: D, start: Array | None) -> Iterator[Point]:
        """Yield points for as long as progress is possible, from `start` if there is one."""

    def objection(self, problem: Problem) -> str | None:
        """Why the method does not apply, if it does not."""
        return None


Method: TypeAlias = MethodOn[Any]


class DualAscent(Iteration):
    """It takes up to `polish` steps more than needed. Each of Newton's doubles the digits."""

    def __init__(self, method: Method, dual: Dual, start: Array | None, *, polish: int = 0) -> None:
        self._method, self._dual, self._problem = method, dual, dual.problem
        self.maxiter, self._polish, self._restarts = method.maxiter, polish, 0
        self._point: Point | None = None
        self._evidence: Evidence | None = None
        self._follow(_first_points(method, dual, start))

    def _follow(self, points: Iterator[Point]) -> None:
        self._points = enumerate(points)
        self._detector = StallDetector(self._problem, self._method.patience)

    def step(self) -> Progress | None:
        problem, last = self._problem, self._point
        index, point = next(self._points, (0, None))
        if self._evidence is not None and last is not None:  # this is the step that polishes
            if point is None or problem.scaled_error(point) >= problem.scaled_error(last):
                return None
        elif point is None:
            assert last is not None
            self._detector.suspect(last)
            raise Halt(Status.STALLED)
        self._point = point
        if not index and self._method.yields_start:
            return None
        objective, bound = point.objective, point.bound(problem.box) - problem.box.penalty(point.y)
        values = problem.box.relaxed(point.y, point.values)
        return problem.progress(values, objective + problem.offset, bound + problem.offset)

    def verdict(self) -> Status | None:
        assert self._point is not None
        point, scaled_error = self._point, self._problem.scaled_error(self._point)
        if not scaled_error <= 1:
            if not self._detector.stalled(point, scaled_error):
                return None
            self._detector.suspect(point)
            return Status.STALLED
        self._evidence = self._dual.verify(point)
        if self._evidence is None:  # the dual has learnt more of the spectrum
            self._restarts += 1
            self._follow(self._method.iterate(self._dual, point.y))
            return Status.STALLED if self._restarts == _MOST_RESTARTS else None
        if self._polish and scaled_error > 1e-4:
            self._polish -= 1
            return None
        return Status.UNVERIFIED if self._evidence.level == "unverified" else Status.CONVERGED

    def outcome(self, status: Status) -> Outcome:
        point, name = self._point, self._method.name
        if self._evidence is not None and status is Status.MAX_ITERATIONS:
            status = Status.CONVERGED  # only the polish was cut short
        ran_out = status in (Status.TIME_LIMIT, Status.MAX_ITERATIONS)
        note = self._dual.obstacle(point) if ran_out else ""
        if point is None:
            return replace(Outcome.unsolved(self._problem, status, name), note=note)
        evidence = self._evidence if status in (Status.CONVERGED, Status.UNVERIFIED) else None
        return Outcome(
            status=status,
            method=name,
            y=point.y,
            solution=point.solution(),
            objective=point.objective,
            bound=point.bound(self._problem.box) - self._problem.box.penalty(point.y),
            noise=point.noise,
            evidence=evidence or UNVERIFIED,
            warm_start=self._dual.warm_start(point),
            note=note,
        )


def _first_points(method: Method, dual: Dual, start: Array | None) -> Iterator[Point]:
    """From a warm start, unless its bound is worse than a cold start's is sure to be."""
    problem, points = dual.problem, method.iterate(dual, start)
    if start is not None:
        first = next(points)
        bound = first.bound(problem.box)
        doubt = first.noise + first.gap + problem.allowance(bound)
        if bound + doubt < problem.bound_without_cone(dual.cold_start):
            points = method.iterate(dual, None)
        else:
            yield first
        del first
    yield from points


def converge(method: Method, dual: Dual, start: Array | None, goal: float, most: int = 0) -> Point:
    """An inner solve: unrecorded, to a scaled error of `goal` or as near as it gets."""
    detector = StallDetector(dual.problem, 4)
    for steps, point in enumerate(method.iterate(dual, start)):
        scaled_error = dual.problem.scaled_error(point)
        if (
            scaled_error <= goal
            or detector.stalled(point, scaled_error)
            or steps >= (most or method.maxiter)
        ):
            return point
        checkpoint()
    detector.suspect(point)
    return point


class StallDetector:
    """Notices when points stop improving, and asks whether infeasibility is the reason."""

    def __init__(self, problem: Problem, patience: int) -> None:
        self._problem, self._patience = problem, patience
        self._scaled_error = self._residual = np.inf
        self._bound = -np.inf
        self._without_progress = self._slow = 0
        self._earlier = np.zeros(problem.A.m)

    def stalled(self, point: Point, scaled_error: float) -> bool:
        problem = self._problem
        residual = problem.box.residual(values := problem.box.relaxed(point.y, point.values))
        if residual < 0.7 * self._residual or problem.box.worst_violation(values) < 1e-12:
            self._residual, self._slow = residual, 0
        else:
            self._slow += 1
        if self._slow and self._slow % max(1, self._patience // 20) == 0:
            self.suspect(point)
        if not self._slow:
            self._earlier = point.y
        bound = point.bound(problem.box)
        risen = bound > self._bound + point.noise + 1e-3 * problem.allowance(bound)
        # The central path leads away first, and ends by itself if it is stuck.
        if isinstance(point, SmoothedPoint):
            self._bound, self._scaled_error, risen = -np.inf, np.inf, True
        self._without_progress = (
            0 if risen or scaled_error < 0.9 * self._scaled_error else self._without_progress + 1
        )
        if not self._without_progress:
            self._bound = max(bound, self._bound)
            self._scaled_error = min(scaled_error, self._scaled_error)
        diverged = not np.abs(point.y).max(initial=0.0) < 1e18 * problem.norm
        return diverged or self._without_progress >= self._patience

    def suspect(self, point: Point) -> None:
        look_for_ray(self._problem, self._earlier, point)
        self._earlier = point.y
