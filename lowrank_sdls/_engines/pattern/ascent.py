"""Raising the dual bound in R, by gradient steps with momentum.

Each row has its own step and its own width, tuned from what that row does. So a few hubs or dense
clusters do not set the pace and the memory for the rest.

The iterates swing about the optimum, and X's least eigenvalue shows every swing. A running average
of X does not, and it meets the same constraints. So the average is the answer.

The constants were chosen on the problems of `python -m benchmarks patterns`.
"""

from typing import Any

import numpy as np

from ..._dual.warm_start import Multiplier
from ..._support.threads import in_pieces
from ..._support.types import PANEL_WIDTH, TINY, Array, Matrix
from .panels import Motion, Panels, sample
from .pattern_program import PatternProgram
from .projection import Projection
from .widths import first_members, growing_panel, random_start

_FRICTION = 4  # the momentum at step k is k / (k + this)
_FORGETTING = 8  # step k counts in the average as about k to this power
_LOOKAHEAD = 0.15  # damps the fastest swings
_GROW, _SHRINK, _MOST_GAIN = 0.04, 0.8, 30.0  # of a row's step
_TAKES_HOLD = 1.3  # a new panel has grown to size by this many times the steps
_NEARLY_PSD = 0.05  # above minus this, few eigenvalues are negative and one panel is a good start
_WARM_AGE = 40  # a warm start counts as this many steps old, and so keeps its momentum
_FLOAT32_RANGE = 1e-12  # of Z's diagonal, so that the squares of small velocities do not underflow


class Ascent:
    """`x` and `y` are running averages. R belongs to X scaled to variances of about one.

    No entry's weight in that scale is taken below `least`. One that was is drawn to its value in
    `centre` by the difference, as in the proximal point method.
    """

    has_failed = False
    look_again = 1.2  # at this many times the steps, as a look costs a share of all steps so far

    def __init__(
        self, program: PatternProgram, sizes: Array, centre: Array, least: float = 0.0
    ) -> None:
        self._program, self._triangle = program, program.triangle
        self._scale = program.triangle.outer(sizes**-0.5)
        weights = np.maximum(program.weights / self._scale**2, least)
        self._unit = float(weights.max())
        self.x, self.y, self._z = centre.copy(), np.zeros(program.B.m), np.zeros(centre.size)
        self._weigh(weights * self._scale**2)
        self.age = self._averaged = self._widened = 0
        self._gains, self._curvature = np.ones((2, sizes.size))
        self._steps, self._lengths = np.zeros((2, sizes.size))
        self._deflated = np.flatnonzero(program.deflation)
        self._offset = (program.deflation * self._scale)[self._deflated]
        self._margin = 0.0

    def _weigh(self, weights: Array) -> None:
        self._weights = weights
        self._to_entries = self._unit * self._scale / weights  # takes Z's entries to X's
        is_free = ~self._program.fixed
        self._coupling = self._triangle.matrix(self._to_entries * self._scale * is_free)
        most = np.maximum.reduceat(self._coupling.data, self._coupling.indptr[:-1])
        self._natural = 1 / np.where(most > 0, most, 1.0)  # the Z_ii that can move X by about one
        self._projection = Projection(self._program, 1 / weights)
        self._projection.move_to(self.y.copy())
        self.recentre()

    def start(
        self, negativity: float, is_expander: bool, warm: Multiplier | None, memory: float
    ) -> None:
        """`negativity` is how far the scaled X's least eigenvalue lies below zero."""
        self._most_rows = int(memory / (5 * 8 * PANEL_WIDTH))  # in float64, and while it is widened
        dtype = np.float32 if self._natural.min() > _FLOAT32_RANGE else float
        if warm is None or len(warm.rows) > self._most_rows or not len(warm.rows):
            members = self._first_members(negativity, is_expander)
            fitting = np.searchsorted(np.cumsum(members.sum(axis=1)), self._most_rows)
            members = members[: max(fitting, 1)]
            R = random_start(members, negativity, self._natural, self._program.problem.rng)
        else:
            R = Panels.of(warm.members, warm.rows, np.float32)
            self._gains, self.age = warm.gains, _WARM_AGE
        self._motion = Motion(R.astype(dtype))

    def _first_members(self, negativity: float, is_expander: bool) -> Array:
        members = first_members(self._triangle, is_expander)
        return members[:1] if negativity < _NEARLY_PSD else members

    def step(self) -> None:
        R = self._motion.position
        z = sample(self._triangle, R, R)
        u = np.empty(z.size)
        in_pieces(lambda s: np.add(self._centre[s], self._to_entries[s] * z[s], out=u[s]), u.size)
        x = self._projected(u)
        self.age += 1
        if self._move(self._scaled(x, z.dtype), z):
            self._average(x, z)

    def _projected(self, u: Array) -> Array:
        return self._projection.follow(u)

    def _average(self, x: Array, z: Array) -> None:
        self._averaged += 1
        share = (_FORGETTING + 1) / (_FORGETTING + self._averaged)
        self.y += share * (self._projection.y - self.y)

        def average(part: slice) -> None:
            self.x[part] += share * (x[part] - self.x[part])
            self._z[part] += share * (z[part] - self._z[part])

        in_pieces(average, x.size)

    def _move(self, X: Matrix, z: Array) -> bool:
        """Take a step from here. False if this point is to be left out of the average."""
        lengths = z[self._triangle.diagonal]
        if self.age % 10 == 0 or np.any(lengths >= 2 * self._lengths):
            self._curvature = self._row_sums(X) + self._coupling @ lengths / 2
            self._lengths = np.maximum(lengths, 0.1 * self._natural)
        steps, before = self._gains / self._curvature, self._steps
        # A row's velocity follows the root of its step, or each change would pump energy in.
        momenta = np.sqrt(np.minimum(steps / (before + TINY), 1 + _GROW))
        momenta *= self.age / (self.age + _FRICTION)
        old, across, new = self._motion.advance(X, steps, momenta, _LOOKAHEAD)
        turned = across < -0.2 * np.sqrt(old) * np.sqrt(new)  # the step is at the edge of stability
        growth = 1 + _GROW * min(1, 2 / _GROW / self.age)
        swell = np.sqrt(np.clip(new / (old + np.float32(1e-37)), 1.0, 16.0), dtype=float)
        change = np.where(turned, _SHRINK / swell, growth)
        self._gains = np.minimum(self._gains * change, _MOST_GAIN)
        self._steps = steps
        return True

    def _scaled(self, x: Array, dtype: Any) -> Matrix:
        """X + deflation − margin·I, in R's scale."""
        scaled = np.multiply(x, self._scale, out=np.empty(x.size, dtype), casting="same_kind")
        scaled[self._deflated] += self._offset
        scaled[self._triangle.diagonal] -= self._margin
        return self._triangle.matrix(scaled)

    def _row_sums(self, X: Matrix) -> Array:
        """A diagonal above X. Of each entry, the row of greater curvature takes more."""
        shares = np.sqrt(self._curvature)
        return np.asarray(shares * (abs(X) @ (1 / shares)) + 1e-20)

    def multipliers(self) -> tuple[Array, Array]:
        """The averages of Z and y."""
        return self._surely_psd(self._z, self._motion.position), self.y

    def _surely_psd(self, z: Array, R: Panels) -> Array:
        """In X's scale, with its diagonal raised to cover the rounding of the rest."""
        z = z * self._unit * self._scale
        z[self._triangle.diagonal] *= 1 + self._rounding(R)
        return z

    def _rounding(self, R: Panels) -> Array:
        additions = np.log2(PANEL_WIDTH) + 1 + R.members.sum(axis=0)  # that each product meets
        unit = np.finfo(R.values.dtype).eps / 2
        return np.asarray(unit * additions * (self._triangle.degrees + 1))

    @property
    def is_slack(self) -> Array:
        """For each variable, whether Z moves its whole row of X by much less than the margin."""
        moves = self._z[self._triangle.diagonal] / self._natural * (self._triangle.degrees + 1)
        return np.asarray(moves < self._margin / 4)

    def aim(self, cost: float, widest: float) -> None:
        """Aim as far inside the cone as adds `cost` to the objective, in float64 if need be."""
        lengths, motion = self._z[self._triangle.diagonal], self._motion
        self._margin = min(cost / (self._unit * lengths.sum() + TINY), widest)
        is_rough = self._is_rough(lengths) or lengths.max() < _FLOAT32_RANGE
        if is_rough and motion.position.values.dtype != float:
            self._motion = Motion(motion.position.astype(float), motion.velocity.astype(float))

    def _is_rough(self, lengths: Array) -> bool:
        """Whether rounding takes too much of the margin."""
        return bool(
            lengths @ self._rounding(self._motion.position) > self._margin * lengths.sum() / 4
        )

    def recentre(self) -> None:
        """Take the average as the centre of the proximal term."""
        program = self._program
        self._centre = self.x + program.squares / self._weights * (program.target - self.x)
        self._projection.note_bounds(self.x)

    def loosen(self) -> None:
        """Halve the proximal term. The gap then narrows sooner, but the steps are shorter."""
        program = self._program
        if np.any((self._weights > 2 * program.squares) & ~program.fixed):
            self._weigh(np.maximum(self._weights / 2, program.squares))
            self._lengths = np.zeros(self._lengths.size)

    def stretch(self, factor: float) -> None:
        """Multiply Z and y, and start again from rest."""
        self._motion.position.values[:] *= np.sqrt(factor)
        self._motion = Motion(self._motion.position)
        self._projection.move_to(factor * self._projection.y)
        self.age = self._averaged = self._widened = 0

    def widen(self) -> None:
        """Add a panel where a fresh one grows within a third of the steps so far, if any."""
        if self._averaged < _TAKES_HOLD * self._widened:
            return
        R, V, duration = self._motion.position, self._motion.velocity, self.age // 3 + 1
        X = self._scaled(self.x, R.values.dtype)
        steps = np.minimum(self._steps, 3 / self._row_sums(X)) * (self._triangle.degrees > 0)
        panel = growing_panel(X, steps, self._natural, duration, self._program.problem)
        if panel is not None and len(R.values) + len(panel.values) <= self._most_rows:
            self._motion = Motion(R.beside(panel), V.beside(panel.zeros()))
            self._widened = self._averaged

    def multiplier(self) -> Multiplier | None:
        R = self._motion.position
        fits = np.abs(R.values).max() < 1e15
        return Multiplier(R.members, R.values[1:].astype(np.float32), self._gains) if fits else None
