"""The vector work of a recurrence on a block: in plain NumPy, or compiled on strips."""

from collections.abc import Callable
from functools import partial
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from .._operators import Operator
from .._operators.on_strips import OnStrips, StripOperator
from .._operators.parts import SparseParts
from .._operators.preconditioned import GaussSeidel
from .._operators.strips import strip, strip_of, strips_in
from .._support.linalg import chunks, column_dots, cross, times
from .._support.threads import parallel_map, workers
from .._support.types import Array

R = TypeVar("R")
S = TypeVar("S", bound=OnStrips)
System: TypeAlias = Operator | GaussSeidel

_WIDEST = 32  # columns; more fall out of the cache, unless each product is a pass over remote data


class Block:
    """Makes blocks of one shape, and works on them in place. Any `basis` is projected out."""

    def __init__(self, operator: Operator, basis: Array | None = None) -> None:
        self._plain, self._basis = operator, basis

    def new(self, columns: Array) -> Array:
        return np.array(columns, order="C")

    def multiply(self, x: Array, out: Array) -> None:
        out[:] = self._plain.matmat(x)
        if self._basis is not None:
            out -= times(self._basis, cross(self._basis, out))

    def curvatures(self, shifts: Array, x: Array, out: Array) -> Array:
        """out = (A + shifts)·x, with one shift for each column; and the column dots of the two."""
        self.multiply(x, out)
        return self.add_and_dot(shifts, x, out, x)

    def combine(self, a: Array | float, x: Array, b: Array | float, y: Array) -> None:
        """y = a·x + b·y, with one number for all columns or one for each."""
        if np.any(b != 1):
            y *= np.asarray(b, y.dtype)
        y += np.asarray(a, y.dtype) * x if np.any(a != 1) else x

    def add_and_dot(self, a: Array, x: Array, y: Array, other: Array) -> Array:
        """y += a·x; and then the column dots of y and `other`."""
        self.combine(a, x, 1.0, y)
        return self.dots(y, other)

    def dots(self, x: Array, y: Array) -> Array:
        return column_dots(x, y).astype(float)

    def columns(self, block: Array) -> Array:
        return block

    def keep(self, kept: Array, *blocks: Array) -> list[Array]:
        """Go on with only some of the columns."""
        return [np.compress(kept, block, axis=1) for block in blocks]


def on_blocks(
    run: Callable[[Block, slice], R], system: System, start: Array, basis: Array | None = None
) -> list[R]:
    """Run a recurrence on slices of the columns of `start`, with `basis` projected out."""
    make: Callable[[Array, bool], Block]
    if isinstance(system, GaussSeidel):
        assert basis is None, "a projection does not commute with the sweeps"
        make = partial(_SweptStrip, system)
    elif start.size and (apart := SparseParts.for_strips(system, start.dtype)):
        make = partial(_Strip, StripOperator(apart, basis))
    else:
        count = start.shape[1]
        parts = [slice(0, count)] if system.is_data or not count else chunks(count, 1, _WIDEST)
        return [run(Block(system, basis), part) for part in parts]
    parts = strips_in(start)
    # The last strip is usually the slowest. If it would leave a thread idle, all work on its rows.
    alone = [parts.pop()] if len(parts) % workers() else []
    shared = parallel_map(lambda part: run(make(start[:, part], False), part), parts[::-1])
    return [*shared[::-1], *(run(make(start[:, part], True), part) for part in alone)]


class _Strips(Block, Generic[S]):
    """Columns that have ended stay in the strip, as zeros."""

    def __init__(self, operator: S, start: Array, alone: bool) -> None:
        self._operator, self._live, self._alone = operator, np.arange(start.shape[1]), alone
        self._a, self._b, self._dots = (strip(1, start.dtype) for _ in range(3))

    def new(self, columns: Array) -> Array:
        return strip_of(columns[self._operator.order])

    def combine(self, a: Array | float, x: Array, b: Array | float, y: Array) -> None:
        self._pass(a, x, b, y, y)

    def add_and_dot(self, a: Array, x: Array, y: Array, other: Array) -> Array:
        self._pass(a, x, 1.0, y, other)
        return np.asarray(self._dots[0, self._live], float)

    def dots(self, x: Array, y: Array) -> Array:
        return self.add_and_dot(np.zeros(self._live.size), x, x, y)

    def _pass(self, a: Array | float, x: Array, b: Array | float, y: Array, other: Array) -> None:
        self._a[0, self._live], self._b[0, self._live] = a, b
        self._operator.kernel.combine(self._a, x, self._b, y, other, self._dots)

    def columns(self, block: Array) -> Array:
        out = np.empty((len(block), self._live.size), block.dtype)
        out[self._operator.order] = block[:, self._live]
        return out

    def keep(self, kept: Array, *blocks: Array) -> list[Array]:
        self._live, self._a[:], self._b[:] = self._live[kept], 0, 0
        return list(blocks)


class _Strip(_Strips[StripOperator]):
    def multiply(self, x: Array, out: Array) -> None:
        self._operator.multiply(x, out, self._live.size, alone=self._alone)


class _SweptStrip(_Strips[GaussSeidel]):
    """A shift belongs to the matrix itself, and so goes between the sweeps."""

    def __init__(self, operator: GaussSeidel, start: Array, alone: bool) -> None:
        super().__init__(operator, start, alone)
        self._shifts, self._spare = strip(1, start.dtype), strip(len(start), start.dtype)

    def multiply(self, x: Array, out: Array) -> None:
        self._operator.multiply(x, out, self._live.size, self._shifts, self._spare, self._alone)

    def curvatures(self, shifts: Array, x: Array, out: Array) -> Array:
        self._shifts[0, self._live] = shifts
        self.multiply(x, out)
        return self.dots(x, out)
