"""The standard form, what a dual function returns, and when that is good enough."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from .._operators import Operator, Split, add
from .._spectrum.evidence import Evidence
from .._support.caching import cached_property
from .._support.types import EPS, TINY, Array, Matrix
from .constraints import Box, ConstraintMap
from .constraints.overlap import gram_solver
from .monitor import Progress
from .quadratic_model import Hessian, Overlap, model_step
from .warm_start import WarmStart

MARGIN = 0.25
"""The share of each tolerance that an engine may use. The rest absorbs the way back."""

_MANY = 200  # constraint vectors; from here on they cost more than the products


@dataclass(frozen=True, eq=False)
class Problem:
    """minimise ½‖X − G‖² subject to X ⪰ 0 and A(X) in the box, with each ‖A_i‖_F = 1."""

    G: Operator
    A: ConstraintMap
    box: Box
    initial: Array  # A(G)
    rtol: float
    norm: float  # roughly ‖G‖₂, or the size of the bounds if that is greater
    trace: float  # of G; an estimate for a black box
    rng: np.random.Generator
    memory: float
    negatives: int | None = None  # the most negative eigenvalues G can have, if known
    assumed: bool = False  # whether `negatives` rests on assume_psd
    offset: float = 0.0  # a part of the caller's objective that no choice of X changes
    psd_ratio: float = 1.0  # the least weight, over the average that the trace gives them
    psd_cap: float = np.inf  # the tolerance that the floor or the smallest variable imposes
    rescaled: Literal["no", "alone", "with others"] = "no"
    """Whether X will be scaled to an exact diagonal, and if other constraints must survive it."""
    sizes: Array | None = None
    """Each variable's own scale, as a variance, if the problem is graded."""
    null_vectors: Matrix | None = None  # orthonormal; G and every A_i vanish on them
    resolution: float = 1.0  # the share of `rounding` that the objective and constraints may ignore

    def in_basis(self, G: Operator, A: ConstraintMap) -> "Problem":
        """The same bounds and tolerances, on combinations of the variables."""
        return replace(self, G=G, A=A, sizes=None, null_vectors=None)

    def with_only(self, chosen: Array) -> "Problem":
        """With some of the constraints."""
        A, box = self.A.take(chosen), self.box.take(chosen)
        return replace(self, A=A, box=box, initial=self.initial[chosen], rescaled="no")

    @property
    def spread(self) -> float:
        return 1.0 if self.sizes is None else float(self.sizes.max() / self.sizes.min())

    @cached_property
    def overlap(self) -> Overlap | None:
        solve = gram_solver(self.A, self.box.equality)  # and equalities are always free
        return None if solve is None else lambda free, ridge: solve

    @property
    def too_many_vectors(self) -> str:
        """A sentence for a slow run, if the constraints are a likely cause."""
        rank = self.A.rank
        return f"The cost grows as the square of the {rank:,} constraint vectors." * (rank > _MANY)

    def shifted(self, y: Array) -> Operator:
        """W(y)."""
        return add(self.G, self.A.adjoint(-y))

    @cached_property
    def start_without_cone(self) -> Array:
        """The multipliers that would be optimal if X did not have to be PSD.

        The damping bounds them when the linear constraints alone are contradictory.
        """
        gram = Hessian.of(self.A.gram, np.ones(self.A.m))._replace(overlap=self.overlap)
        zero = np.zeros(self.A.m)
        values = self.box.denoised(zero, self.initial, 16 * EPS * np.abs(self.initial))
        return model_step(gram, self.box, zero, values, 1e-9, 1e-9)

    def bound_without_cone(self, y: Array) -> float:
        smooth, noise = quadratic_part(self, y, self.A.gram(y), 0.0)
        return smooth - noise - self.box.support(y)

    def low_rank_if_small(self) -> "Problem":
        low_rank = self.A.low_rank_if_small()
        return self if low_rank is self.A else replace(self, A=low_rank)

    @property
    def rounding(self) -> float:
        return 16 * EPS * self.norm

    def allowance(self, objective: float) -> float:
        """The error permitted in the objective."""
        relative = MARGIN * self.rtol * (max(objective, 0.0) + self.offset)
        return relative + max(self.G.n, 1) * (self.resolution * self.rounding) ** 2

    def psd_tolerance(self, trace: float) -> float:
        """τ: how far below zero an eigenvalue may go unnoticed, for an X of this trace."""
        promised = min(self.rtol * self.psd_ratio * trace / self.G.n, self.psd_cap)
        return max(promised / 2, self.rounding / 4, self.G.noise)

    def progress(self, values: Array, objective: float, bound: float) -> Progress:
        violation = self.box.worst_violation(values)
        return Progress(self.box.residual(values), violation, objective, bound)

    def scaled_error(self, point: "Point") -> float:
        """The error in the constraints and objective, over its tolerance; 1 or less passes.

        The objective of a slightly infeasible X can err either way: by Σ|y_i r_i| to first
        order in the residuals r, and by ½‖r‖² where y is still zero. Scaling to an exact
        diagonal cancels the first of these and magnifies the second by up to ‖X‖₂.
        """
        y, values = point.y, self.box.relaxed(point.y, point.values)
        noise = self.resolution * self.rounding + 16 * EPS * np.abs(values)
        ascent, largest = self.box.ascent(y, point.values), np.abs(y).max(initial=0.0)
        slack = np.maximum(np.abs(ascent) - noise, 0.0)
        outside = np.maximum(np.abs(values - self.box.clip(values)) - noise, 0.0)
        # Residuals as small as the rounding of A*y count only by their signed sum.
        beyond = np.maximum(slack - 16 * EPS * largest, 0.0)
        first = max(float(np.abs(y) @ beyond), abs(float(y @ np.copysign(slack, ascent))))
        second = float(outside @ outside) / 2
        infeasibility = self.box.worst_violation(values) / (MARGIN * self.rtol)
        if self.rescaled != "no":
            spectral = self.norm + np.sqrt(2 * point.objective)  # about ‖X‖₂ and ‖N‖₂ together
            reach = min(np.abs(values).sum(), spectral) + largest
            room = np.where(self.box.upper > 0, self.box.upper, np.inf)  # above the floor
            second = reach * outside @ (outside / np.minimum(room, self.box.upper_size))
        if self.rescaled == "alone":
            first, infeasibility = 0.0, infeasibility / 100
        error = np.sqrt((point.gap + second) / self.allowance(point.objective))
        return float(max(infeasibility, error, first / self.allowance(point.objective)))


class Solution(NamedTuple):
    """X − G; and X itself, if it is at hand as an array."""

    correction: Operator
    array: Array | None = None
    singular: bool = False  # whether the optimum is known to be, even if X has a margin
    split: Split | None = None  # X itself, if it is at hand as factors plus a diagonal
    square: Operator | None = None  # X itself, if it is the square of a polynomial
    degree: int | None = None  # of X as a polynomial in W, if it was sought as one


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The dual at y: `smooth` is the bound before σ(y), and `values` = A(X) its gradient."""

    y: Array
    values: Array
    smooth: float
    noise: float  # the uncertainty of `smooth`
    barrier: float = field(default=0.0, kw_only=True)
    """What smoothing adds to `smooth`. `values` is then the gradient of the sum."""

    def bound(self, box: Box) -> float:
        return self.smooth - box.support(self.y)

    def gain(self, to: "Evaluation", box: Box) -> float:
        """The rise in the bound from here to another point.

        Near the optimum the difference of two values drowns in rounding long before the
        gradients do, so the trapezoid rule on the gradients takes over.
        """
        slope = (self.values + to.values) / 2
        change = to.smooth - self.smooth + to.barrier - self.barrier
        error = change - float(slope @ (to.y - self.y))
        return box.rise(self.y, to.y, slope) + error * (abs(error) > self.noise + to.noise)

    def predicted_gain(self, to: Array, box: Box) -> float:
        """What the rise would be if the smooth part were linear."""
        return box.rise(self.y, to, self.values)


@dataclass(frozen=True, eq=False)
class Point(Evaluation, ABC):
    """An evaluation with the X that goes with it."""

    gap: float  # the part of the duality gap that is due to inexact eigenvectors, or to smoothing

    @property
    def objective(self) -> float:
        return max(self.smooth - float(self.y @ self.values) + self.gap, 0.0)

    @abstractmethod
    def hessian(self) -> Hessian: ...

    @abstractmethod
    def solution(self) -> Solution: ...


class SmoothedPoint(Point):
    """X minimises the Lagrangian less μ log det X."""

    @abstractmethod
    def drift(self) -> Array:
        """The derivative of `values` with respect to μ."""


class Dual(ABC):
    problem: Problem
    final: bool = True  # whether its X is the answer, so that a smoothed one would serve too

    @abstractmethod
    def at(self, y: Array) -> Point: ...

    @abstractmethod
    def verify(self, point: Point) -> Evidence | None:
        """Check that the point's X is PSD.

        None means that the dual has learnt more of the spectrum instead, so that the same y
        deserves another look.
        """

    def settled(self, point: Point) -> Point:
        """The point at the same y, once no negative eigenvalue can have been missed there."""
        return point

    @property
    def cold_start(self) -> Array:
        return self.problem.start_without_cone

    def smoothed(self, y: Array, mu: float) -> "SmoothedPoint | None":
        """The point at y with a barrier of weight μ, if this dual offers one."""
        return None

    def warm_start(self, point: Point) -> WarmStart:
        """What a solve of a nearby problem can reuse."""
        return WarmStart(point.y)

    def obstacle(self, point: Point | None) -> str:
        """A sentence on what takes the time, for a run that has been cut short."""
        return ""

    def use_full_accuracy(self) -> None:  # noqa: B027 (most duals are exact already)
        """From now on, evaluate to full accuracy even far from the optimum."""


def quadratic_part(problem: Problem, y: Array, gram_y: Array, size: float) -> tuple[float, float]:
    """yᵀA(G) − ½‖A*y‖² + ½‖N‖² for ‖N‖² = size, and its rounding error."""
    value = y @ problem.initial - y @ gram_y / 2 + size / 2
    magnitude = np.abs(y) @ (np.abs(problem.initial) + np.abs(y)) + size
    return float(value), float(8 * EPS * magnitude + TINY)
