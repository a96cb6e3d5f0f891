"""From a point of the augmented Lagrangian to a model that meets the constraints exactly.

Each row of Y is scaled to fit its variance. Newton's method then mends the couplings, by the moves
that cost the objective least.
"""

from dataclasses import dataclass

import numpy as np

from ...._dual.quadratic_model import Hessian, model_step
from ...._support.caching import cached_property
from ...._support.linalg import column_dots
from ...._support.types import TINY, Array
from .descent import Scaling
from .lagrangian import FitPoint
from .target import Target

_MOST_STEPS, _FORCING = 6, 1e-3  # each gains up to three digits, so six reach rounding
_EQUALITY_WEIGHT = 1e4  # of a bound on a row, relative to its weight in the descent


@dataclass(frozen=True, eq=False)
class Model:
    """X = YYᵀ + diag(x − p), where p is the diagonal of YYᵀ."""

    target: Target
    Y: Array
    p: Array
    x: Array
    y: Array  # the multipliers of all the constraints

    @classmethod
    def of(cls, target: Target, Y: Array, x: Array, point: FitPoint, y: Array) -> "Model":
        """With d = 0 in the rows that the point links. `y` is for the couplings."""
        lengths, rows = np.einsum("ij,ij->i", Y, Y), target.program.rows
        x = np.maximum(rows.clip(x), 0.0)
        p = np.where(point.rows.curvature > 0, x, np.minimum(lengths, x))
        y = target.program.joined(point.on_bounds(target.h), y)
        return cls(target, Y * np.sqrt(p / np.maximum(lengths, TINY))[:, None], p, x, y)

    @classmethod
    def at(cls, target: Target, point: FitPoint) -> "Model":
        rows = point.rows
        x = np.where((rows.following > 0) & (rows.curvature > 0), point.p, rows.x)
        return cls.of(target, point.Y, x, point, point.y)

    @cached_property
    def couplings(self) -> Array:
        program = self.target.program
        return np.asarray(program.A.measure_outer(self.Y) + (self.x - self.p) @ program.diagonals)

    @property
    def values(self) -> Array:
        program = self.target.program
        return program.problem.box.relaxed(self.y, program.joined(self.x, self.couplings))

    @cached_property
    def objective(self) -> tuple[float, float]:
        """And its rounding error."""
        target, Y = self.target, self.Y
        return target.objective(Y, target.G.matmat(Y), target.fitted(Y, Y.T @ Y)[1], self.p, self.x)


def restored(target: Target, point: FitPoint, sensitivity: Array, goal: float) -> Model:
    """`sensitivity` estimates how far each coupling's multiplier moves its value."""
    program, model, rows = target.program, Model.at(target, point), point.rows
    A, a, box, Y = program.A, program.diagonals, program.box, point.Y
    is_linked = rows.curvature > 0
    tracks = is_linked & (rows.following > 0)  # x is p there
    following = rows.following * ~is_linked
    scaling = Scaling(point, target, np.where(tracks, 1.0, _EQUALITY_WEIGHT))

    def response(push: Array) -> tuple[Array, Array]:
        """The changes in Y, and in x where that is free."""
        pull = A.adjoint(push).matmat(Y) - (a @ push * ~tracks)[:, None] * Y
        return -program.off_null(scaling(program.off_null(pull))), -following * (a @ push)

    def times(push: Array) -> Array:
        move, shift = response(push)
        shift -= 2 * np.einsum("ij,ij->i", Y, move) * ~tracks
        return np.asarray(-2 * A.measure_outer(Y, move) - shift @ a)

    def miss(model: Model) -> float:
        """Also of the couplings that have left an active bound."""
        ascent = box.ascent(y, model.couplings)
        return float(np.max(np.abs(ascent) / box.active_size(ascent), initial=0.0))

    y, hessian = point.y, None
    for _ in range(_MOST_STEPS):
        if miss(model) <= goal:
            break
        hessian = hessian or Hessian.of(times, sensitivity + column_dots(a, a * following[:, None]))
        to = model_step(hessian, box, y, model.couplings, 1e-8 * sensitivity, _FORCING)
        move, shift = response(to - y)
        if not np.linalg.norm(move) <= 0.1 * np.linalg.norm(Y):
            break
        y, move = to, model.Y + move
        x = np.where(tracks, np.einsum("ij,ij->i", move, move), model.x + shift)
        model = Model.of(target, move, x, point, np.where(box.is_soft, y, point.y))
    return model
