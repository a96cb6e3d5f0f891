"""The dual of an update: one k×k eigendecomposition, and one for each small block."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..._core.problem import Dual, Point, Problem, SmoothedPoint, Solution
from ..._core.quadratic_model import Hessian
from ..._spectrum.contour import positive_side
from ..._spectrum.evidence import BY_FORM, Evidence
from ..._support.batches import flatten, positive_parts, stacked_eigh
from ..._support.types import EPS, Array
from .curvature import view_hessian
from .views import ViewMap

P = TypeVar("P", bound="UpdatePoint")


@dataclass(frozen=True, eq=False)
class UpdatePoint(Point):
    dual: "UpdateDual"
    spectra: list[tuple[Array, Array]]  # of W: the factor block, and then each batch
    change: tuple[Array, Array]  # X − G
    mu: float

    def hessian(self) -> Hessian:
        chosen = self.dual.problem.box.working_set(self.y, self.values)
        hessian = view_hessian(self.dual.views.take(chosen), self.spectra, self.mu)
        return hessian._replace(chosen=chosen)

    def solution(self) -> Solution:
        return Solution(self.dual.views.joined(*self.change))


class SmoothedUpdatePoint(UpdatePoint, SmoothedPoint):
    def drift(self) -> Array:
        slopes = [1 / np.sqrt(values**2 + 4 * self.mu) for values, _ in self.spectra]
        return self.dual.views.values(*_composed(slopes, self.spectra))


class UpdateDual(Dual):
    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.A, ViewMap)
        self.problem, self.views = problem, problem.A
        self._origin = self.views.parted(problem.G)

    @property
    def cold_start(self) -> Array:
        """No cone binds at y = 0, so the first step is the one that ignores them."""
        return np.zeros(self.views.m)

    def at(self, y: Array) -> UpdatePoint:
        return self._evaluate(UpdatePoint, y, 0.0)

    def smoothed(self, y: Array, mu: float) -> SmoothedUpdatePoint:
        return self._evaluate(SmoothedUpdatePoint, y, mu)

    def _evaluate(self, kind: type[P], y: Array, mu: float) -> P:
        live = np.flatnonzero(y)
        pushed = (
            self.views.take(live).pushed(y[live])
            if 2 * live.size < y.size
            else self.views.pushed(y)
        )
        common, flat = (own - push for own, push in zip(self._origin, pushed, strict=True))
        spectra = [stacked_eigh(stack) for stack in (common[None], *self.views.layout.stacks(flat))]
        kept = [
            positive_side(values, mu) if mu else np.maximum(values, 0.0) for values, _ in spectra
        ]
        X = _composed(kept, spectra)
        change, values = (X[0] - self._origin[0], X[1] - self._origin[1]), self.views.values(*X)

        # The Lagrangian at X, which does not cancel as the usual formula does under a huge y.
        objective = float(np.vdot(change[0], change[0]) + change[1] @ change[1]) / 2
        eigenvalues, phi = flatten([pair[0] for pair in spectra]), flatten(kept)
        excess = positive_side(-np.abs(eigenvalues), mu) if mu else 0 * phi
        gap = float(excess @ (excess / 2 + np.maximum(-eigenvalues, 0.0)))
        barrier = gap - mu * float(np.log(phi).sum()) if mu else 0.0
        noise = 8 * EPS * (objective + np.abs(y) @ (np.abs(values) + phi.max()) + abs(barrier))
        smooth = objective + float(y @ values) - gap
        return kind(y, values, smooth, noise, gap, self, spectra, change, mu, barrier=barrier)

    def verify(self, point: Point) -> Evidence:
        return BY_FORM


def _composed(weights: list[Array], spectra: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The blocks with these eigenvalues in place of W's."""
    common, *stacks = (positive_parts(w, V) for w, (_, V) in zip(weights, spectra, strict=True))
    return common[0], flatten(stacks)
