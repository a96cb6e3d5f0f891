"""The Gauss–Newton method for an update.

Each step replaces the views by their tangents. That leaves a least-norm problem, whose multipliers
come from the same active-set solver as a step of Newton's method on a dual. A search along the step
then makes sure that the Lagrangian falls, and measures the curvature that the tangents left out.

The constants were chosen on the updates of the stress run.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from ..._dual.constraints import Box
from ..._dual.monitor import Halt, Monitor, Progress, Status
from ..._dual.quadratic_model import model_step
from ..._support.caching import cached_property
from ..._support.deadline import checkpoint
from ..._support.types import EPS, TINY, Array
from .logarithms import Logarithms, Move

_LONGEST = 1.5  # the most that a logarithm changes in one step
_SUFFICIENT, _HALVINGS = 0.1, 30  # of the line search
_HARMLESS_MISS = (
    0.3  # a miss of the views, as measured, up to which a step need not bring them nearer
)
_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-8, 1e-5, 1e-2
"""Of the step in the multipliers, which keeps it finite if the views are dependent."""
_LEAST_DIAGONAL = 1e-12  # of a step's matrix, so that a view whose slopes vanish is damped too
_LEAST_REACH = 0.01  # of a full step, with which the next search may start
_MAXITER, _PATIENCE = 300, 25  # steps in all, and steps without progress
_FEW_VIEWS = 200  # so many need no working set
_WARM_STEPS = 60  # towards the model of the earlier multipliers; none solves a system


class Targets:
    """The views as the iteration measures them. A variance is measured by its logarithm, in which
    the steps are nearly linear, and any other value in units of its prior's spread."""

    def __init__(self, box: Box, is_variance: Array, start: Logarithms, rtol: float) -> None:
        self.stated, self.is_logged, self.rtol = box, is_variance, rtol
        self._units = np.sqrt(start.prior_variances()) + TINY
        # A variance of zero has no logarithm, and one well within its tolerance serves.
        upper = np.maximum(box.upper, np.where(is_variance, rtol / 8 * box.upper_size, -np.inf))
        lower, upper = self.measured(box.lower), self.measured(upper)
        softness = box.softness * (self._units / self.slopes(start.values)) ** 2
        self.box = Box(lower, upper, np.ones(lower.size), np.ones(lower.size), softness)

    def measured(self, values: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return np.where(self.is_logged, np.log(values.clip(0)), values / self._units)

    def slopes(self, values: Array) -> Array:
        """Of each value, in its measure."""
        return np.where(self.is_logged, np.maximum(values, TINY), self._units)


class Estimate:
    """Some logarithms, with multipliers for the views as they are measured."""

    def __init__(self, targets: Targets, point: Logarithms, y: Array) -> None:
        self.targets, self.point, self.y = targets, point, y

    @cached_property
    def measured(self) -> Array:
        return self.targets.measured(self.point.values)

    @cached_property
    def slopes(self) -> Array:
        return self.targets.slopes(self.point.values)

    @cached_property
    def move(self) -> Move:
        return self.point.move(self.y / self.slopes)

    @cached_property
    def tangent(self) -> tuple[Box, Array]:
        """Bounds and values under which a quadratic penalty on soft views has the right slope.

        A soft variance v with the target t is charged t/v − log(t/v) − 1. That is the negative
        log-likelihood of a measured t, so noisy targets do not pull v down on average.
        """
        box, values = self.targets.box, self.measured
        is_soft = box.is_soft & self.targets.is_logged
        miss = np.where(is_soft, box.active(self.y, box.clip(values)) - values, 0.0)
        curvature = np.maximum(2 * np.exp(miss) - 1, exprel(miss))
        values = values + miss - np.expm1(miss) / curvature
        return replace(box, softness=box.softness / curvature), values

    @cached_property
    def ascent(self) -> Array:
        box, values = self.tangent
        return box.ascent(self.y, values)

    @cached_property
    def miss(self) -> float:
        """How far the worst view is from where its multiplier says that it should be."""
        stated = self.targets.stated
        sizes = stated.active_size(np.where(self.y != 0, self.y, self.ascent))
        misses = np.abs(self.ascent) * np.where(stated.is_soft, 1.0, self.slopes / sizes)
        return float(misses.max(initial=0.0))

    @cached_property
    def error(self) -> float:
        """The worse of the miss and the Lagrangian's gradient, over its tolerance; 1 passes."""
        spreads, rtol = self.point.parts.spreads, self.targets.rtol
        gradient = np.linalg.norm(self.move.state[spreads > 0] / spreads[spreads > 0])
        allowed = np.sqrt(rtol) / 100 * np.sqrt(2 * self.point.objective)
        allowed += 1e3 * EPS * (1 + np.abs(self.y).sum())
        return float(max(self.miss / (rtol / 4), gradient / allowed))

    @property
    def progress(self) -> Progress:
        return Progress(float(np.linalg.norm(self.ascent)), self.miss, self.point.objective, 0.0)


class Proposal(NamedTuple):
    """New multipliers, and the model whose least they give.

    Tangents may contradict each other where the views do not. So each hard view's multiplier is
    drawn towards a `centre` by a damping, as in the method of multipliers.
    """

    y: Array
    dampings: Array
    centre: Array
    reach: float  # one over the factor by which the model's curvature is raised


class Found(NamedTuple):
    point: Logarithms
    share: float  # of the step
    reach: float  # the one that would have been right along this step


class GaussNewton:
    def __init__(self, start: Estimate) -> None:
        self.iterate, self._centre = start, start.y
        self._damping, self._reach = _FIRST_DAMPING, 1.0

    def run(self, monitor: Monitor, polish: float) -> Status:
        """Once it has converged, it goes on while that brings the miss towards `polish`."""
        least, stalled, steps = np.inf, 0, 0
        try:
            while (before := self.iterate).error > 1 or before.miss > polish:
                monitor.check_limits(steps, _MAXITER)
                has_moved, steps = self._advance(), steps + 1
                if before.error <= 1 and (
                    self.iterate.error > 1 or self.iterate.miss > before.miss / 2
                ):
                    self.iterate = before
                    break
                monitor.record(self.iterate.progress)
                error = self.iterate.error
                least, stalled = (error, 0) if error < 0.9 * least else (least, stalled + 1)
                if not has_moved or stalled == _PATIENCE:
                    return Status.STALLED
        except Halt as halt:
            if halt.status is Status.STOPPED or before.error > 1:
                return halt.status
            self.iterate = before
        return Status.CONVERGED

    def _advance(self) -> bool:
        """Take a step, if one is found. Only a whole step's multipliers become the centre."""
        here, step = self.iterate, self._step()
        if (found := _search(here, step)) is None:
            return False
        point, share, self._reach = found
        self.iterate = Estimate(here.targets, point, here.y + share * (step.y - here.y))
        if share == 1:
            self._centre, self._damping = step.y, max(self._damping / 10, _LEAST_DAMPING)
        elif share < 0.5:
            self._damping = min(10 * self._damping, _MOST_DAMPING)
        return True

    def _step(self) -> Proposal:
        """It meets the tangents, but for a damping that vanishes with the miss."""
        here, (box, values) = self.iterate, self.iterate.tangent
        values = values + self._reach * here.point.response(here.move) / here.slopes
        chosen = np.flatnonzero(box.is_bounded)
        if chosen.size > _FEW_VIEWS:
            chosen = np.union1d(*(box.working_set(here.y, own) for own in (values, here.measured)))
        hessian = here.point.hessian(chosen, np.sqrt(self._reach) / here.slopes[chosen])
        y, dampings = here.y.copy(), np.zeros(here.y.size)
        box, diagonal = box.take(chosen), hessian.diagonal + _LEAST_DIAGONAL
        miss = np.max(np.abs(here.ascent[chosen]) / np.sqrt(diagonal), initial=EPS)
        dampings[chosen] = self._damping * min(miss, 1.0) * diagonal * ~box.is_soft
        values -= dampings * (y - self._centre)
        y[chosen] = model_step(hessian, box, y[chosen], values[chosen], dampings[chosen], 1e-3)
        return Proposal(y, dampings, self._centre, self._reach)


def _search(here: Estimate, step: Proposal) -> Found | None:
    """A point along the step.

    The step is sure to lower the augmented Lagrangian that the dampings define, but that follows
    curved views only in short steps. So it is enough that the Lagrangian itself falls, while the
    views stay near.
    """
    point, targets, (y, dampings, centre, reach) = here.point, here.targets, step
    move, live, damped = point.move(y / here.slopes), y != 0, np.flatnonzero(dampings)
    hard, soft = targets.box.take(damped), live & (dampings == 0)

    def merits(trial: Logarithms) -> Array:
        values = targets.measured(trial.values)
        shifted = values[damped] + dampings[damped] * centre[damped]
        penalty = (shifted - hard.clip(shifted)) ** 2 @ (0.5 / dampings[damped])
        miss = np.linalg.norm(values[damped] - hard.clip(values[damped]))
        augmented = trial.objective + penalty + y[soft] @ values[soft]
        return np.array([trial.objective + y[live] @ values[live], augmented, miss])

    before, length = merits(point), min(reach, _LONGEST / (move.size + TINY))
    noise = 100 * EPS * (point.objective + np.abs(y[live]) @ (1 + np.abs(here.measured[live])))
    for _ in range(_HALVINGS):
        checkpoint()
        trial = Logarithms(point.parts, point.state + length * move.state)
        if trial.distance_to(point) <= 2 * _LONGEST:
            after, linear = merits(trial), length * move.slope
            falls = after[:2] - before[:2] <= _SUFFICIENT * linear + noise
            if falls[1] or (falls[0] and after[2] <= max(before[2], _HARMLESS_MISS)):
                bend = after[0] - before[0] - linear
                best = -length * linear / (2 * bend) if bend > noise else 1.0
                return Found(trial, length / reach, float(np.clip(best, _LEAST_REACH, 1.0)))
        length /= 2
    return None


def stationary_point(start: Estimate, monitor: Monitor, polish: float) -> tuple[Estimate, Status]:
    """Shrinking an asset takes its covariances towards zero and never beyond, which is a dead end
    for a view that has to change a sign. So the second start meets the views with no rescaling."""
    method, parts = GaussNewton(start), start.point.parts
    if (status := method.run(monitor, polish)) is not Status.STALLED or not parts.rescaled.size:
        return method.iterate, status
    unscaled = replace(parts, rescaled=parts.rescaled[:0])
    origin = Logarithms(unscaled, np.zeros(unscaled.spreads.size))
    detour = GaussNewton(Estimate(start.targets, origin, 0 * start.y))
    if (status := detour.run(monitor, np.inf)) is Status.CONVERGED:
        state = np.insert(detour.iterate.point.state, 1, np.zeros(parts.rescaled.size))
        method = GaussNewton(Estimate(start.targets, Logarithms(parts, state), detour.iterate.y))
        status = method.run(monitor, polish)
    return method.iterate, status


def warm_started(cold: Estimate, y: Array) -> Estimate:
    """The least of the Lagrangian at some earlier multipliers, if that is a better start.

    `y` is for the views as they were stated. The steps there solve no linear system.
    """
    targets = cold.targets
    y = targets.box.admissible(y)
    y = y * targets.slopes(targets.stated.active(y))
    here, step = Estimate(targets, cold.point, y), Proposal(y, np.zeros(y.size), y, 1.0)
    for _ in range(_WARM_STEPS if y.any() else 0):
        if here.error <= 1 or here.move.size < 1e-10 or (found := _search(here, step)) is None:
            break
        here, step = Estimate(targets, found.point, y), step._replace(reach=found.reach)
    is_better = np.linalg.norm(here.ascent) < np.linalg.norm(cold.ascent)
    return here if is_better else cold
