"""Steps in R that are preconditioned by a factorisation of X plus a small shift.

The dual's curvature is that of X, plus a part no larger than Z's local eigenvalues. Where X's
greatest eigenvalue is far above those, plain steps are short, and their number grows as the root of
the ratio. Solving with X + shift takes that ratio out.
"""

from collections import deque
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import get_blas_funcs

from ..._dual.warm_start import Multiplier
from ..._spectrum.ldl import Factors, definite_factors
from ..._spectrum.skyline import RoughInverse, Skyline
from ..._support.fill import Ordering, band_ordering, envelope
from ..._support.linalg import chunks
from ..._support.threads import parallel_map, workers
from ..._support.types import PANEL_WIDTH, TINY, Array, Matrix
from .ascent import Ascent
from .panels import Motion, sample
from .pattern_program import PatternProgram
from .widths import first_members, random_start

# Chosen on the problems of `python -m benchmarks patterns`.
_WORTH = 3  # the root of that ratio must be this many times the rise in the cost of a step
_IN_PANELS, _IN_COLUMNS = 0.5, 6  # a solve's cost for each entry of L, over a step's for a nonzero
_LEVEL = 1.5  # the ratio of one width of R to the next, each of which needs a factorisation
_SPARE = 1.25  # times the width that R can need; with no columns to spare, it converges slowly
_SHIFT = 1.5  # times the estimate of Z's local eigenvalue
_FIRST_REFRESH, _FIRST_WIDENING = 20, 150  # steps
_MEMORY = 3  # pairs of L-BFGS
_MOST_STEPS, _DEEPEST = 2000, 1e12  # beyond either, it has failed
_SINGLE = 1e-4  # for a smaller shift, float32 does not hold X closely enough


def pays(ordering: Ordering, size: int, ratio: float) -> bool:
    """For a triangle of this size, if X's greatest eigenvalue is `ratio` times its depth."""
    cost = 1 + (_IN_PANELS if ordering.panels else _IN_COLUMNS) * ordering.entries / (2 * size)
    return bool(ratio > (_WORTH * cost) ** 2)


class _Level(NamedTuple):
    """The panels that have the same rows, and the factors of the principal submatrix on those."""

    slots: Array  # rows × panels
    inverse: Factors | RoughInverse

    def solve(self, values: Array) -> None:
        """In place, on the values of all panels. The threads share the columns."""

        def in_columns(part: slice) -> None:
            block = values[self.slots, part].reshape(len(self.slots), -1)
            if isinstance(self.inverse, RoughInverse):
                self.inverse.solve(block)
            else:
                block = self.inverse.solve(block)
            values[self.slots, part] = block.reshape(*self.slots.shape, -1)

        parallel_map(in_columns, list(chunks(PANEL_WIDTH, 1, PANEL_WIDTH // max(workers(), 1))))


class _Pair(NamedTuple):
    """A step; and the gradient before it, or the change in that, plain and preconditioned."""

    step: Array
    gradient: Array
    solved: Array
    curvature: float = 0.0  # the product of the step and that change


def _add(total: Array, factor: float, term: Array) -> None:
    """total += factor·term, in one pass and without a temporary."""
    get_blas_funcs("axpy", [total])(term.ravel(), total.ravel(), a=factor)


class PreconditionedAscent(Ascent):
    """L-BFGS, as a step for each row would undo the preconditioner."""

    look_again = 1.0  # a look costs little beside these steps
    _last: _Pair | None = None
    _is_same_dual = False  # as at the last step, so that the gradients can be compared

    def __init__(
        self, program: PatternProgram, sizes: Array, centre: Array, ordering: Ordering
    ) -> None:
        super().__init__(program, sizes, centre)
        self._ordering, self._levels = ordering, list[_Level]()
        self._pairs, self._factorised_at, self._norm = deque[_Pair](maxlen=_MEMORY), 0, 0.0

    def start(
        self, negativity: float, is_expander: bool, warm: Multiplier | None, memory: float
    ) -> None:
        """`negativity` is an upper bound here."""
        self._depth = negativity
        is_nested = warm is not None and len(np.unique(warm.members, axis=0)) <= 8
        super().start(negativity, is_expander, warm if is_nested else None, memory / 3)
        if negativity < _SINGLE:
            self._motion = Motion(self._motion.position.astype(float))

    def _first_members(self, negativity: float, is_expander: bool) -> Array:
        """As wide as the densest clusters call for, rounded up to a few widths.

        No row needs more columns than the largest clique of the band that it lies in has members.
        """
        whole = self._triangle.whole
        counts = first_members(self._triangle, False).sum(axis=0)
        reach = envelope(whole, self._ordering.order)
        cliques = 1 + np.maximum.reduceat(reach[whole.indices], whole.indptr[:-1])
        counts = np.minimum(counts, np.ceil(_SPARE * cliques / PANEL_WIDTH).astype(int) + 1)
        widths = [0, int(np.quantile(counts[counts > 0], 0.25))]
        while widths[-1] < counts.max():
            widths.append(min(int(_LEVEL * widths[-1]) + 1, counts.max()))
        rounded = np.array(widths)[np.searchsorted(widths, counts)]
        return np.asarray(rounded > np.arange(widths[-1])[:, None])

    def _projected(self, u: Array) -> Array:
        """A solve with X + shift would magnify the error that one run of CG leaves."""
        projection = self._projection
        return projection.settle(u) if projection.is_iterative else projection.follow(u)

    def _move(self, X: Matrix, z: Array) -> bool:
        self.has_failed |= self.age > _MOST_STEPS
        if self.has_failed:
            return False
        position, gradient, last = self._motion.position.values, self._gradient(X), self._last
        if last is not None:
            before, after = (float(np.vdot(g, last.step)) for g in (last.gradient, gradient))
            if self._is_same_dual and not after <= -before:  # it overshot, so step back
                secant = -before / max(after - before, TINY)
                is_downhill = before < 0  # a new margin may have turned the slope
                share = float(np.clip(np.nan_to_num(secant), 0.1, 0.5)) * is_downhill
                position -= (1 - share) * last.step
                self._last = last._replace(step=share * last.step)
                return False
        if not self._levels or self._averaged >= max(_FIRST_REFRESH, 5 * self._factorised_at):
            self._refresh(z)
            last = None
        solved = self._solved(gradient.copy())
        if self.age == 1:  # inverse iteration rids the random start of X's large eigenvectors
            position -= solved
            position -= self._solved(self._gradient(X))
            return False
        if last is not None and self._is_same_dual:
            changes = gradient - last.gradient, solved - last.solved
            self._pairs.extend([_Pair(last.step, *changes, after - before)] * (after > before))
        self._last = _Pair(step := self._direction(gradient, solved), gradient, solved)
        self._is_same_dual = True
        position += step
        return True

    def _direction(self, gradient: Array, solved: Array) -> Array:
        """The two loops of L-BFGS, with the solves of the changes in the gradient at hand."""
        if not self._pairs:
            return -solved
        gradient, out, weights = gradient.copy(), -solved, []
        for pair in reversed(self._pairs):
            weights.append(np.vdot(pair.step, gradient) / pair.curvature)
            _add(gradient, -weights[-1], pair.gradient)
            _add(out, weights[-1], pair.solved)
        out *= self._pairs[-1].curvature / np.vdot(self._pairs[-1].gradient, self._pairs[-1].solved)
        for pair, weight in zip(self._pairs, weights[::-1], strict=True):
            _add(out, -weight - np.vdot(pair.gradient, out) / pair.curvature, pair.step)
        return out

    def _gradient(self, X: Matrix) -> Array:
        """XR, as the values of R's panels."""
        motion, ones = Motion(self._motion.position), np.ones(X.shape[0])
        motion.advance(X, -ones, 0 * ones, 0.0)
        return motion.velocity.values

    def _solved(self, values: Array) -> Array:
        """(X + shift)⁻¹ times the values of some panels, in place."""
        for level in self._levels:
            level.solve(values)
        return values

    def multipliers(self) -> tuple[Array, Array]:
        """Those of the last point, which L-BFGS makes the best. Z is formed in float64, so that
        the steps can stay in float32."""
        R = self._motion.position.astype(float)
        R.values[:] -= 0.0 if self._last is None else self._last.step
        return self._surely_psd(sample(self._triangle, R, R), R), self._projection.y

    def _is_rough(self, lengths: Array) -> bool:
        return bool(self._margin < 2 * np.finfo(np.float32).eps * self._norm)

    def aim(self, cost: float, widest: float) -> None:
        margin, dtype = self._margin, self._motion.position.values.dtype
        super().aim(cost, widest)
        if self._motion.position.values.dtype != dtype:
            self._levels = []
        if (last := self._last) is not None:  # the gradient there, at the new margin
            shift = (self._margin - margin) * (self._motion.position.values - last.step)
            self._last = _Pair(
                last.step, last.gradient - shift, last.solved - self._solved(shift.copy())
            )

    def recentre(self) -> None:
        super().recentre()
        self._is_same_dual &= np.allclose(self._program.squares, self._weights, atol=0)

    def _refresh(self, z: Array) -> None:
        """Row i of Z has about the eigenvalue Σ_j Z_ij² / Z_ii among its neighbours."""
        triangle, X = self._triangle, self._scaled(self.x, float)
        self._norm = float(abs(X).sum(axis=1).max())
        moves = self._coupling.multiply(triangle.matrix(z.astype(float) ** 2)).sum(axis=1)
        local = moves / (z[triangle.diagonal] + TINY)
        local = np.maximum.reduceat(local[X.indices], X.indptr[:-1])
        if self._averaged < _FIRST_REFRESH:  # Z has yet to grow
            local = np.maximum(local, self._depth / 2)
        else:
            self._depth /= 8
        self._factorised_at = self._averaged
        self._pairs.clear()
        with suppress(MemoryError):
            while self._depth < _DEEPEST:
                if self._factorise(X + sp.diags_array(self._depth + _SHIFT * local)):
                    return
                self._depth *= 4
        self.has_failed = True

    def _factorise(self, M: Matrix) -> bool:
        """False if M is not definite."""
        R, place, self._levels = self._motion.position, np.argsort(self._ordering.order), []
        sets, which = np.unique(R.members, axis=0, return_inverse=True)
        for number, rows in reversed(list(enumerate(map(np.flatnonzero, sets)))):
            part, order = sp.csr_array(M[rows][:, rows]), np.argsort(place[rows])
            ordering = self._ordering._replace(order=order)
            if ordering.panels:
                ordering = band_ordering(order, envelope(part, order))
            if (factors := definite_factors(part, ordering)) is None:
                return False
            slots = R.slots[which.ravel() == number][:, rows].T
            if isinstance(factors, Skyline):
                self._levels.append(_Level(slots[order], RoughInverse(factors, R.values.dtype)))
            else:
                self._levels.append(_Level(slots, factors))
        return True

    def stretch(self, factor: float) -> None:
        super().stretch(factor)
        self._levels, self._last = [], None

    def widen(self) -> None:
        """The first widths suffice for a chordal pattern. Another gets a panel now and then."""
        R, V = self._motion.position, self._motion.velocity
        members, rng = R.members[:1], self._program.problem.rng
        has_room = len(R.values) + members.sum() <= self._most_rows
        if has_room and self._averaged >= max(_FIRST_WIDENING, 1.5 * self._widened):
            panel = random_start(members, self._depth / 100, self._natural, rng)
            self._motion = Motion(R.beside(panel), V.beside(panel.zeros()))
            self._widened, self._levels, self._last = self._averaged, [], None
