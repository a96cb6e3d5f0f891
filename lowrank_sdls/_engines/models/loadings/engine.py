"""The nearest model with given loadings: judging the iterates, and proving infeasibility.

With N the Lagrangian's gradient in X, multipliers give a lower bound as soon as QᵀNQ ⪰ 0 and
diag N ≥ 0. What N lacks of that is added to it, and the bound pays for the addition.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...._dual.driver import Iteration, Outcome, drive
from ...._dual.infeasibility import IMPLAUSIBLE_SIZE, Infeasible, cleaned, ray_near
from ...._dual.monitor import Halt, Monitor, Progress, Status
from ...._dual.problem import MARGIN
from ...._operators import Factored, Split
from ...._spectrum.evidence import BY_FORM
from ...._support.caching import cached_property
from ...._support.threads import own_threads
from ...._support.types import EPS, Array
from ...task import Task
from ..engine import ModelEngine, explained, standardized, start_of
from ..model_program import ModelProgram, Start
from .coordinates import Coordinates, Pair
from .interior_point import Iterate, iterates
from .newton_system import most_heavy_rows
from .orthonormal_loadings import Loadings, positive_root

_METHOD = "interior-point"

# Tuned on the stress run. None affects a promise.
_MOST_STEPS, _MOST_POLISH = 300, 15
_COLD, _WARM = 0.1, 1e-3  # how far inside the cones a run starts
_POLISHED = 1e-4  # of the tolerances: steps are cheap by then, and show which bounds bind


class LoadingsEngine(ModelEngine):
    name, keywords = "kept-loadings", ("keep_loadings",)

    def _numbers(self, task: Task, program: ModelProgram) -> float:
        n, k = program.n, task.call.given.as_model[0].columns.count
        m = max(task.problem.A.rank, program.others.size)
        return 4 * n * k + (4 * m + 30) * k**2 + 3 * most_heavy_rows(n, k) * k**2 + 30 * n

    def _fit(self, task: Task, program: ModelProgram, monitor: Monitor) -> Outcome:
        model = standardized(task.call.given.as_model[0], task)
        outcome = _fit_covariance(program, model, start_of(task), monitor)
        richer = f"factors={min(2 * model.columns.count + 2, program.n)}"
        return outcome if outcome.ray is None else explained(task, outcome, None, richer)


@dataclass(frozen=True, eq=False)
class _Assessed:
    point: Iterate

    @cached_property
    def values(self) -> Array:
        space = self.point.space
        return space.program.joined(*space.parted(self.point.values)[1:])

    @cached_property
    def y(self) -> Array:
        space = self.point.space
        return space.program.joined(*space.parted(self.point.at.y)[1:])

    @cached_property
    def bound(self) -> float:
        point, space, N = self.point, self.point.space, self.point.gradient
        program, box = space.program, space.program.problem.box
        root = positive_root(-N.F)
        fix = Pair(root @ root.T, np.maximum(-N.d, 0.0) * ~program.tight)
        common = point.values[program.n : 2 * program.n] - point.at.d
        on_fix = space.on_rows(fix.F) if fix.F.any() else np.zeros(program.n)
        # ⟨N + fix, X⟩ + ½‖fix‖², and the constraints' share of the gap.
        gap = np.vdot(N.F, point.at.F) + N.d @ point.at.d
        gap += self.y @ (box.active(self.y) - self.values)
        gap += np.vdot(fix.F, point.at.F + fix.F / 2) + on_fix @ (point.at.d + fix.d)
        gap += fix.d @ (common + point.at.d + fix.d / 2)
        return float(point.objective - gap)

    @cached_property
    def priced_misses(self) -> float:
        """What the constraints' violations may be worth in the objective."""
        box = self.point.space.program.problem.box
        return float(np.abs(self.y) @ np.abs(self.values - box.clip(self.values)))

    @cached_property
    def scaled_error(self) -> float:
        """By what factor it misses the promises. Variances must hold to rounding, to be exact."""
        point, program = self.point, self.point.space.program
        problem, rows = program.problem, point.space.parted(point.values)[1]
        error = max(abs(point.objective - max(self.bound, 0.0)), self.priced_misses)
        off = np.abs(rows - program.rows.clip(rows))
        off /= program.sizes * np.where(point.at.d > off, 1e-9, 1e-12)  # d can take up the rest
        violation = problem.box.worst_violation(self.values) / (MARGIN * problem.rtol)
        return float(max(error / self.allowance, violation, off.max()))

    @cached_property
    def noise(self) -> float:
        """In the objective: F and d may have moved far in ways that cancel."""
        at, problem = self.point.at, self.point.space.program.problem
        moved = np.hypot(np.linalg.norm(at.change_in_F), np.linalg.norm(at.change_in_d))
        return float(8 * EPS * moved * min(moved + 1e-6 * problem.norm, problem.norm))

    @property
    def allowance(self) -> float:
        return self.point.space.program.problem.allowance(self.point.objective) + self.noise

    @property
    def is_polished(self) -> bool:
        """Whether the barrier has let go of every d, at that variable's own scale."""
        point, program = self.point, self.point.space.program
        off_zero = np.minimum(point.at.d, np.abs(point.at.y[: program.n])) / program.sizes
        gap = (point.objective - self.bound) / self.allowance
        return bool(gap <= _POLISHED and off_zero.max() <= _POLISHED)


@own_threads()
def _fit_covariance(program: ModelProgram, model: Split, warm: Start, monitor: Monitor) -> Outcome:
    """`model` is G's."""
    space = Coordinates(program, model, Loadings.of(model, program))
    if not _is_valid(space):
        return drive(_InteriorPoint(iterates(space, *_start(space, warm))), monitor)
    solution = program.solution(Factored(space.loadings.L, model.core), model.diagonal)
    unchanged = Outcome.unsolved(program.problem, Status.CONVERGED, _METHOD)
    # A tiny specific variance is G's own here, and not what an iteration has left of a zero.
    return replace(unchanged, solution=solution._replace(singular=False), evidence=BY_FORM)


class _InteriorPoint(Iteration):
    maxiter = _MOST_STEPS

    def __init__(self, points: Iterator[Iterate]) -> None:
        self._points, self._polish = points, 0
        self._last = _Assessed(next(points))
        self._earlier: _Assessed | None = None
        self._best: _Assessed | None = None  # the latest that meets the tolerances
        self._has_started = False

    def step(self) -> Progress | None:
        if self._has_started:
            if (point := next(self._points, None)) is None:
                raise Halt(Status.STALLED)
            self._earlier, self._last = self._last, _Assessed(point)
        self._has_started, last = True, self._last
        if last.scaled_error <= 1:
            self._best = last
        if self._earlier is None:
            return None
        problem = last.point.space.program.problem
        return problem.progress(last.values, last.point.objective, max(last.bound, 0.0))

    def verdict(self) -> Status | None:
        if self._best is not None:
            self._polish += 1
            is_done = self._best.is_polished or self._polish > _MOST_POLISH
            return Status.CONVERGED if is_done else None
        if self._earlier is not None and (ray := _ray(self._earlier, self._last)) is not None:
            raise Infeasible(ray)
        return None

    def outcome(self, status: Status) -> Outcome:
        return _outcome(self._best or self._last, Status.CONVERGED if self._best else status)


def _is_valid(space: Coordinates) -> bool:
    """Whether G has the form, and meets the constraints."""
    problem, model = space.program.problem, space.model
    if problem.G.split() is None or space.program.null.shape[1] or model.diagonal.min() < 0:
        return False
    holds = problem.box.worst_violation(problem.initial) <= MARGIN * problem.rtol
    return holds and Factored(space.loadings.L, model.core).negative_bound() == 0


def _start(space: Coordinates, warm: Start) -> tuple[Pair, Array, float, float]:
    program, origin, problem = space.program, space.origin, space.program.problem
    y, earlier = np.zeros(space.box.lower.size), warm.model
    needed = np.abs(problem.initial - problem.box.clip(problem.initial)).max(initial=0.0)
    negative = -min(np.linalg.eigvalsh(origin.F).min(initial=0.0), origin.d.min())
    push = float(max(needed, negative, _COLD * program.sizes.mean()))
    if earlier is None or warm.y is None:
        return origin, y, _COLD, push
    seen = earlier.columns.against(space.loadings.Q)
    y[program.n :] = np.concatenate(program.parted(warm.y))
    return Pair(seen.T @ earlier.core @ seen, earlier.diagonal), y, _WARM, _WARM * push


def _ray(earlier: _Assessed, last: _Assessed) -> Array | None:
    """Multipliers with a negative bound, whose A*(y) is not negative on any X of the form."""
    space = last.point.space
    program, problem = space.program, space.program.problem
    if problem.box.worst_violation(last.values) <= problem.rtol:
        # Dependent targets that disagree in their last digits; the proof has them widened.
        is_held_up = last.priced_misses > last.allowance
        return ray_near(problem, last.y - earlier.y, last.values) if is_held_up else None
    for direction in (last.y, last.y - earlier.y):
        for ray in cleaned(problem, problem.box.hard.admissible(direction)):
            active, margin = np.abs(problem.box.active(ray)), -problem.box.support(ray)
            sizes = problem.box.active_size(ray)
            if margin <= problem.rtol / 2 * np.abs(ray) @ sizes or ray @ last.values < -margin / 2:
                continue
            N = space.adjoint(*program.parted(ray))
            # The most that ⟨A*(y), X⟩ can be below zero, for each unit of X's size.
            dip = -np.linalg.eigvalsh(N.F).min(initial=0.0) * max(problem.norm, active.max())
            dip += np.maximum(-N.d, 0.0) * ~program.tight @ program.sizes
            if dip * IMPLAUSIBLE_SIZE < margin:
                return ray
    return None


def _outcome(assessed: _Assessed, status: Status) -> Outcome:
    point, space = assessed.point, assessed.point.space
    program, Q, F = space.program, space.loadings.Q, point.at.F.copy()
    common = space.on_rows(F)
    d = point.at.d
    if status is Status.CONVERGED:
        d = np.maximum(d + (program.rows.clip(common + d) - (common + d)), 0.0) * ~program.tight
    # A factor of one asset does the same as its specific variance. Keep that near G's.
    for i in np.flatnonzero((space.leverages > 1 - 1e-13) & ~program.tight):
        values, vectors = np.linalg.eigh(F)
        room = 1 / ((Q[i] @ vectors) ** 2 @ (1 / values)) if values[0] > 1e-14 * values[-1] else 0.0
        shift = np.clip(space.origin.d[i] - d[i], -d[i], 0.9 * room)
        F -= shift * np.outer(Q[i], Q[i])
        d[i] += shift
    found = program.solution(Factored(space.loadings.L, space.loadings.covariance(F)), d)
    return Outcome(
        status=status,
        method=_METHOD,
        y=assessed.y,
        solution=found,
        objective=point.objective,
        bound=assessed.bound,
        noise=assessed.noise,
        evidence=BY_FORM,
    )
