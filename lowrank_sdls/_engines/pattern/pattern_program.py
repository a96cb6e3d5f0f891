"""The standard problem, written over the entries of a pattern."""

from dataclasses import dataclass

import numpy as np

from ..._dual.constraints import Box, ConstraintMap
from ..._dual.face import Face
from ..._dual.problem import Problem, Solution
from ..._operators import Sparse
from ..._support.caching import cached_property
from ..._support.types import EPS, TINY, Array, Matrix
from .couplings import Couplings
from .null_space import annihilation, deflation, on_few_rows
from .triangle import Triangle

_LEAST_WEIGHT = 0.03  # of the median: a smaller one is made up by a proximal term


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where X may be nonzero, and what else is asked of it there."""

    allowed: Matrix  # CSR
    weights: Matrix | None  # CSR: H, for the norm ‖H ∘ (X − G)‖
    null_vectors: Matrix  # CSC: N, where the constraints imply XN = 0


class PatternProgram:
    """minimise ½ Σ h²(x − g)² over X + deflation ⪰ 0, lower ≤ x ≤ upper and Bx in `box`.

    A hard constraint on one entry becomes its bound, and the others are the rows of B.
    null_space.py explains the deflation.
    """

    def __init__(self, problem: Problem, pattern: Pattern) -> None:
        self.problem, n, N = problem, problem.G.n, pattern.null_vectors
        variances = np.ones(n) * problem.norm if problem.sizes is None else problem.sizes
        M = on_few_rows(N, np.sqrt(variances))
        self.triangle = triangle = Triangle.of(pattern.allowed + abs(M) @ abs(M).T)
        rows, cols = triangle.rows, triangle.cols
        self.target = problem.G.entries(rows, cols)
        self.squares, self.weights = entry_weights(triangle, pattern.weights)
        inside = (rows == cols) | (Sparse(pattern.allowed).entries(rows, cols) != 0)
        self.upper = np.where(inside, np.inf, 0.0)
        self.lower = -self.upper

        implied, sizes = annihilation(N, triangle, np.sqrt(variances))
        self.deflation = deflation(M, triangle, np.sqrt(variances))
        self.A = ConstraintMap.stack(n, [problem.A, implied])
        self.whole_box = Box.stack(problem.box, Box.equal(np.zeros(sizes.size), sizes))
        every = Couplings.of(self.A, triangle)
        self.lone, self.at, self.coefficient = _lone(every, ~self.whole_box.is_soft)
        self.coupled = np.delete(np.arange(self.A.m), self.lone)
        # What XN = 0 implies is only measured. On dense vectors, it would be slow to hold.
        is_implied = np.zeros(self.A.m, bool)
        if N.shape[1] and every.unstored is not None:
            face = Face.of([N], variances, problem.memory)
            is_implied[: problem.A.m] = (
                face.vanishing(problem.A, problem.rng) & ~problem.box.is_soft
            )
        self._implied = self.coupled[is_implied[self.coupled]]
        self.coupled, self._measured = (
            self.coupled[~is_implied[self.coupled]],
            every.take(self._implied),
        )
        self.B, self.box = every.take(self.coupled), self.whole_box.take(self.coupled)
        own = self.whole_box.take(self.lone)
        self._ends = np.sort([own.lower / self.coefficient, own.upper / self.coefficient], axis=0)
        self.lower[self.at] = np.maximum(self.lower[self.at], self._ends[0])
        self.upper[self.at] = np.minimum(self.upper[self.at], self._ends[1])
        alone = triangle.diagonal[triangle.degrees == 0]  # for these, the cone is a bound
        self.lower[alone] = np.clip(0.0, self.lower[alone], self.upper[alone])
        self.bounded = np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))
        self._limits = self.lower[self.bounded], self.upper[self.bounded]

    @cached_property
    def fixed(self) -> Array:
        return np.asarray(self.lower == self.upper)

    @cached_property
    def is_coupled(self) -> bool:
        """Whether anything but the diagonal is constrained."""
        return bool(self.B.m or np.any(self.triangle.copies[self.bounded] > 1))

    def clip(self, x: Array) -> Array:
        """In place."""
        x[self.bounded] = np.clip(x[self.bounded], *self._limits)
        return x

    def objective(self, x: Array) -> float:
        return self.misfit(x) + self.penalty(x)

    def misfit(self, x: Array) -> float:
        change = x - self.target
        return float((self.squares * change) @ (self.triangle.copies * change)) / 2

    def penalty(self, x: Array) -> float:
        """Of the soft bounds that x misses."""
        box = self.problem.box
        return box.penalty(self.with_soft_multipliers(x, np.zeros(box.lower.size)))

    def with_soft_multipliers(self, x: Array, y: Array) -> Array:
        """The multipliers y, with those of the soft bounds set by how far x misses them."""
        box = self.problem.box
        if not box.is_soft.any():
            return y
        values = self.values(x)
        return np.asarray(
            np.divide(values - box.clip(values), box.softness, y.copy(), where=box.is_soft)
        )

    def allowance(self, objective: float, rtol: float) -> float:
        """The error permitted in the objective: rtol of it, and the square of X's rounding."""
        problem = self.problem
        rounding = self.squares.max() * (problem.resolution * problem.rounding) ** 2
        return float(rtol * (max(objective, 0.0) + problem.offset) + self.triangle.n * rounding)

    def values(self, x: Array) -> Array:
        """A(X), for the problem's own constraints."""
        values = np.empty(self.A.m)
        values[self.lone], values[self.coupled] = self.coefficient * x[self.at], self.B.times(x)
        values[self._implied] = self._measured.times(x)
        return values[: self.problem.A.m]

    def violation(self, x: Array) -> float:
        return self.problem.box.hard.worst_violation(self.values(x))

    def dual_slack(self, z: Array, y: Array) -> Array:
        """Z − A*y on each entry, for the multipliers of B."""
        return z - self.B.adjoint(y) / self.triangle.copies if y.size else z

    def bound(self, z: Array, y: Array, objective: float) -> tuple[float, Array]:
        """A lower bound on the optimum from any PSD Z and any y, and every constraint's multiplier.

        An entry of little weight would run far at any dual slack. But in an X that costs less
        than `objective`, the variances are limited, and so is each entry by √(X_ii X_jj).
        """
        triangle, d, dual_slack = self.triangle, self.triangle.diagonal, self.dual_slack(z, y)
        squares = np.maximum(self.squares, EPS**4 * self.squares.max() + TINY)
        most = np.minimum(self.upper[d], self.target[d] + np.sqrt(2 * objective / squares[d]))
        reach = triangle.outer(np.sqrt(np.maximum(most, 0.0)))
        x = self.clip(np.clip(self.target + dual_slack / squares, -reach, reach))
        active = triangle.copies * dual_slack
        deflated = float(z @ (triangle.copies * self.deflation))
        bound = self.misfit(x) - float(active @ x) - self.box.support(y) - deflated
        at = self.at
        left = active[at] - triangle.copies[at] * self.squares[at] * (x - self.target)[at]
        binds = x[at] == np.where(left > 0, self._ends[1], self._ends[0])
        return bound, self.multipliers(left * binds, y)

    def multipliers(self, on_lone: Array, y: Array) -> Array:
        """Those of the problem's own constraints, from the slack on each bounded entry and y."""
        out = np.zeros(self.A.m)
        out[self.lone], out[self.coupled] = on_lone / self.coefficient, y
        return self.whole_box.admissible(out)[: self.problem.A.m]

    def raised(self, x: Array, deficit: Array) -> Array:
        """Add `deficit` to the diagonal, then scale rows and columns to bring it within bounds."""
        d = self.triangle.diagonal
        have = x[d] + deficit
        wanted = np.maximum(np.clip(have, self.lower[d], self.upper[d]), 0.0)
        x = x * self.triangle.outer(np.sqrt(np.minimum(wanted / np.maximum(have, TINY), 1.0)))
        x[d] = wanted
        return x

    def solution(self, x: Array, *, singular: bool) -> Solution:
        change = self.triangle.matrix(x - self.target).copy()
        change.eliminate_zeros()
        return Solution(Sparse(change), singular=singular)


def entry_weights(triangle: Triangle, H: Matrix | None) -> tuple[Array, Array]:
    """Each entry's weight in the objective; and the same, with the smallest raised."""
    if H is None:
        return np.ones(triangle.size), np.ones(triangle.size)
    squares = Sparse(H).entries(triangle.rows, triangle.cols) ** 2
    positive = squares[squares > 0]
    least = _LEAST_WEIGHT * np.median(positive) if positive.size else 1.0
    return squares, np.maximum(squares, least)


def _lone(every: Couplings, is_hard: Array) -> tuple[Array, Array, Array]:
    """The first hard constraint on each entry alone: its number, the entry and the coefficient."""
    stored = every.stored
    lone = np.flatnonzero(is_hard & (np.diff(stored.indptr) == 1))
    at, first = np.unique(stored.indices[stored.indptr[lone]], return_index=True)
    return lone[first], at, stored.data[stored.indptr[lone[first]]]
