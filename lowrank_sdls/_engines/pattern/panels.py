"""A tall matrix R whose rows differ in width, and the two passes that it makes over a pattern.

R is a row of panels, each of `PANEL_WIDTH` columns and nonzero only on its own members. So a dense
cluster can have many columns without the rest of the matrix paying for them.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._support.caching import cached_property
from ..._support.compiler import if_it_works
from ..._support.linalg import aligned, chunks, column_dots, pair_dots, unsigned
from ..._support.threads import bands, parallel_map
from ..._support.types import PANEL_WIDTH, Array, Matrix
from .triangle import Triangle

_WORTH_THREADS = 100_000  # nonzeros times panels


@dataclass(frozen=True, eq=False)
class Panels:
    members: Array  # panels × n, boolean
    values: Array  # a row of zeros, then the members' rows, panel after panel

    @classmethod
    def of(cls, members: Array, rows: Array | float, dtype: Any) -> "Panels":
        values = aligned((1 + int(members.sum()), PANEL_WIDTH), dtype)
        values[1:] = rows
        return cls(members, values)

    @classmethod
    def of_array(cls, array: Array, dtype: Any) -> "Panels":
        n, parts = len(array), list(chunks(array.shape[1], 1, PANEL_WIDTH))
        panels = cls.of(np.ones((len(parts), n), bool), 0.0, dtype)
        for panel, part in zip(panels.values[1:].reshape(-1, n, PANEL_WIDTH), parts, strict=True):
            panel[:, : part.stop - part.start] = array[:, part]
        return panels

    @cached_property
    def slots(self) -> Array:
        """Where in `values` each panel has each row."""
        numbers = np.cumsum(self.members, dtype=np.uint32).reshape(self.members.shape)
        return np.asarray(numbers * self.members)

    def zeros(self) -> "Panels":
        return replace(self, values=aligned(self.values.shape, self.values.dtype))

    def beside(self, other: "Panels") -> "Panels":
        rows = np.concatenate([self.values[1:], other.values[1:]])
        return self.of(np.concatenate([self.members, other.members]), rows, self.values.dtype)

    def astype(self, dtype: Any) -> "Panels":
        return self.of(self.members, self.values[1:], dtype)


def sample(triangle: Triangle, left: Panels, right: Panels) -> Array:
    """The entries of LRᵀ on the upper triangle, for two matrices with the same members."""
    out = np.zeros(triangle.size, left.values.dtype)
    if (kernel := _kernel(out.dtype)) is None:
        for slot in left.slots:
            rows, cols = slot[triangle.rows], slot[triangle.cols]
            live = np.flatnonzero(np.minimum(rows, cols))
            out[live] += pair_dots(left.values, right.values, rows[live], cols[live])
        return out
    pattern, values = unsigned(triangle.starts, triangle.cols), (left.values, right.values)
    _in_bands(kernel.sampled_product, *pattern, left.slots, *values, out, panels=len(left.members))
    return out


class Motion:
    """Panels R with a velocity V, moved by V ← βV − sXR and R ← R + V − γsXR.

    γ = 0 is Polyak's heavy ball, and γ = β is Nesterov's method. Each row has its own step s.
    """

    def __init__(self, position: Panels, velocity: Panels | None = None) -> None:
        self.position, self.velocity = position, velocity or position.zeros()
        self._spare = position.zeros()

    def advance(self, X: Matrix, steps: Array, momenta: Array, lookahead: float) -> Array:
        """Three sums for each row: VVᵀ before, V before with V after, and VVᵀ after."""
        now, velocity, then = self.position.values, self.velocity.values, self._spare.values
        slots, steps = self.position.slots, steps.astype(now.dtype)
        sums = np.zeros((3, steps.size), now.dtype)
        if (kernel := _kernel(now.dtype)) is None:
            for slot in slots:
                rows = np.flatnonzero(slot)
                at = slot[rows]
                push = -steps[rows, None] * (X[rows] @ now[slot])
                old, new = velocity[at], momenta[rows, None] * velocity[at] + push
                velocity[at], then[at] = new, now[at] + new + lookahead * push
                pairs = (old, old), (old, new), (new, new)
                sums[:, rows] += [column_dots(a.T, b.T) for a, b in pairs]
        else:
            matrix = *unsigned(X.indptr, X.indices), X.data
            motion = now, velocity, then, steps, momenta.astype(now.dtype), float(lookahead)
            _in_bands(kernel.advance, *matrix, slots, *motion, sums, panels=len(slots))
        self.position, self._spare = self._spare, self.position
        return sums


def _in_bands(function: Any, starts: Array, *arguments: Any, panels: int) -> None:
    is_large = int(starts[-1]) * panels >= _WORTH_THREADS
    runs = bands(starts) if is_large else [(0, starts.size - 1)]
    parallel_map(lambda rows: function(starts, *arguments, rows), runs)


@cache
def _kernel(dtype: np.dtype[Any]) -> Any:
    def try_out() -> Any:
        from . import panel_kernels as kernel

        X, one = sp.eye_array(1, dtype=dtype, format="csr"), np.ones(1, dtype)
        pattern, R = unsigned(X.indptr, X.indices), Panels.of_array(one[:, None], dtype)
        kernel.sampled_product(*pattern, R.slots, R.values, R.values, one, (0, 1))
        sums = np.zeros((3, 1), dtype)
        kernel.advance(*pattern, X.data, R.slots, *[R.values] * 3, one, one, 0.0, sums, (0, 1))
        return kernel

    return if_it_works(try_out)
