"""Steps in R that are preconditioned by a factorisation of X plus a small shift.

The dual's curvature is that of X, plus a part no larger than Z's local eigenvalues. Where X's
greatest eigenvalue is far above those, plain steps are short, and their number grows as the root of
the ratio. Solving with X + shift takes that ratio out.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._dual.warm_start import Multiplier
from ..._spectrum.ldl import Factors, definite_factors
from ..._spectrum.skyline import RoughInverse, Skyline
from ..._support.fill import Ordering, band_ordering, envelope
from ..._support.linalg import chunks, column_dots
from ..._support.threads import parallel_map, workers
from ..._support.types import PANEL_WIDTH, TINY, Array, Matrix
from .ascent import FRICTION, LOOKAHEAD, Ascent
from .panels import Motion
from .pattern_program import PatternProgram
from .widths import first_members, random_start

# Chosen on the problems of `python -m benchmarks patterns`.
_WORTH = 3  # the root of that ratio must be this many times the rise in the cost of a step
_IN_PANELS, _IN_COLUMNS = 0.5, 6  # a solve's cost for each entry of L, over a step's for a nonzero
_LEVEL = 1.5  # the ratio of one width of R to the next, each of which needs a factorisation
_SHIFT = 2.4  # times Z's local eigenvalue; two is the limit of stability, and the estimate is low
_FIRST_REFRESH, _FIRST_WIDENING = 20, 150  # steps
_MOST_STEPS, _LEAST_STEP, _DEEPEST = 2000, 1e-3, 1e12  # beyond any of these, it has failed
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


class PreconditionedAscent(Ascent):
    """All rows take one step, as a step for each would undo the preconditioner."""

    def __init__(
        self, program: PatternProgram, sizes: Array, centre: Array, ordering: Ordering
    ) -> None:
        super().__init__(program, sizes, centre)
        self._ordering, self._levels = ordering, list[_Level]()
        self._step, self._factorised_at = 1.0, 0

    def start(
        self, negativity: float, is_expander: bool, warm: Multiplier | None, memory: float
    ) -> None:
        """`negativity` is an upper bound here."""
        self._depth = negativity
        is_nested = warm is not None and len(np.unique(warm.members, axis=0)) <= 8
        super().start(negativity, is_expander, warm if is_nested else None, memory / 2)
        if negativity < _SINGLE:
            self._motion = Motion(self._motion.position.astype(float))

    def _first_members(self, negativity: float, is_expander: bool) -> Array:
        """As wide as the densest clusters call for, rounded up to a few widths.

        No row needs more columns than the largest clique of the band that it lies in has members.
        """
        whole = self._triangle.whole
        counts = first_members(self._triangle, int(self._most_rows / _LEVEL), False).sum(axis=0)
        reach = envelope(whole, self._ordering.order)
        cliques = 1 + np.maximum.reduceat(reach[whole.indices], whole.indptr[:-1])
        counts = np.minimum(counts, np.ceil(cliques / PANEL_WIDTH).astype(int))
        widths = [0, int(np.quantile(counts[counts > 0], 0.25))]
        while widths[-1] < counts.max():
            widths.append(min(int(_LEVEL * widths[-1]) + 1, counts.max()))
        rounded = np.array(widths)[np.searchsorted(widths, counts)]
        return np.asarray(rounded > np.arange(widths[-1])[:, None])

    def _move(self, X: Matrix, z: Array) -> None:
        self.has_failed |= self.age > _MOST_STEPS or self._step < _LEAST_STEP
        if self.has_failed:
            return
        is_first = self.age == 1 and not self._levels
        if not self._levels or self._averaged >= max(_FIRST_REFRESH, 5 * self._factorised_at):
            self._refresh(z)
        position, velocity = self._motion.position.values, self._motion.velocity.values
        if is_first:  # inverse iteration rids the random start of what would swing for long
            for _ in range(2):
                position += self._push(X)
            self._averaged = 0
            return
        push, momentum = self._push(X), self.age / (self.age + FRICTION)
        old, pushed = (column_dots(velocity.T, other.T) for other in (velocity, push))
        velocity *= momentum
        velocity += push
        push *= LOOKAHEAD
        position += push
        position += velocity
        new = column_dots(velocity.T, velocity.T)
        turned = momentum * old + pushed < -0.2 * np.sqrt(old) * np.sqrt(new)
        if new[turned].sum() > 0.05 * new.sum():  # the step is at the edge of stability
            self._step *= 0.8 / np.sqrt(np.clip(new.sum() / (old.sum() + TINY), 1.0, 16.0))
        else:
            self._step = min(1.04 * self._step, 1.0)

    def _push(self, X: Matrix) -> Array:
        """−step·(X + shift)⁻¹XR, as the values of R's panels."""
        gradient, ones = Motion(self._motion.position), np.ones(X.shape[0])
        gradient.advance(X, self._step * ones, 0 * ones, 0.0)
        for level in self._levels:
            level.solve(gradient.velocity.values)
        return gradient.velocity.values

    def _refresh(self, z: Array) -> None:
        """Row i of Z has about the eigenvalue Σ_j Z_ij² / Z_ii among its neighbours."""
        triangle, X = self._triangle, self._scaled(self.x, float)
        moves = self._coupling.multiply(triangle.matrix(z.astype(float) ** 2)).sum(axis=1)
        local = moves / (z[triangle.diagonal] + TINY)
        local = np.maximum.reduceat(local[X.indices], X.indptr[:-1])
        if self._averaged < _FIRST_REFRESH:  # Z has yet to grow
            local = np.maximum(local, self._depth / 2)
        else:
            self._depth /= 8
        self._factorised_at = self._averaged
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
        self._levels = []

    def widen(self) -> None:
        """The first widths suffice for a chordal pattern. Another gets a panel now and then."""
        R, V = self._motion.position, self._motion.velocity
        members, rng = R.members[:1], self._program.problem.rng
        has_room = len(R.values) + members.sum() <= self._most_rows
        if has_room and self._averaged >= max(_FIRST_WIDENING, 1.5 * self._widened):
            panel = random_start(members, self._depth / 100, self._natural, rng)
            self._motion = Motion(R.beside(panel), V.beside(panel.zeros()))
            self._widened, self._levels = self._averaged, []
