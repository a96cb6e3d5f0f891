"""Conjugate gradients on a block. Unlike SciPy's, they report negative curvature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._support.deadline import checkpoint
from .._support.types import TINY, Array
from .recurrences import Block, System, on_blocks


class Solved(NamedTuple):
    """Columns are solutions, except that an `indefinite` one has negative curvature instead."""

    columns: Array
    converged: Array
    indefinite: Array
    steps: Array


def conjugate_gradients(
    operator: System,
    rhs: Array,
    shifts: Array,
    goal: Array | Callable[[int], float],
    steps: int,
    basis: Array | None = None,
) -> Solved:
    """Solve (A + shifts_j I) x_j = rhs_j, on the complement of any orthonormal `basis`.

    `goal` holds the residual norm to reach in each column. A function of the step number
    instead sets a goal for the least residual over the Krylov space.
    """
    count = rhs.shape[1]
    out = Solved(np.zeros_like(rhs), *(np.zeros(count, kind) for kind in (bool, bool, int)))

    def run(block: Block, part: slice) -> None:
        live, start = np.arange(count)[part], rhs[:, part]
        x, r, p, product = map(block.new, (out.columns[:, part], start, start, start))
        squares = block.dots(r, r)
        history = 1 / np.maximum(squares, TINY)  # Σ ‖r_k‖⁻²
        negative = np.zeros(live.size, bool)
        for step in range(steps + 1):
            reached = (
                goal(step) ** 2 >= 1 / history if callable(goal) else squares <= goal[live] ** 2
            )
            if (ended := reached | negative | (step == steps)).any():
                found = (
                    np.where(negative, block.columns(p), block.columns(x))
                    if negative.any()
                    else block.columns(x)
                )
                out.columns[:, live[ended]] = found[:, ended]
                out.converged[live[reached & ~negative]] = out.indefinite[live[negative]] = True
                out.steps[live[ended]] = step
                live, squares, history = live[~ended], squares[~ended], history[~ended]
                x, r, p, product = block.keep(~ended, x, r, p, product)
            if not live.size:
                break
            checkpoint()
            curvature = block.curvatures(shifts[live], p, product)
            negative = curvature <= 0
            length = np.divide(squares, curvature, out=np.zeros_like(squares), where=~negative)
            block.combine(length, p, 1.0, x)
            previous, squares = squares, block.add_and_dot(-length, product, r, r)
            history += 1 / np.maximum(squares, 1e-200)
            block.combine(1.0 * ~negative, r, np.where(negative, 1.0, squares / previous), p)

    on_blocks(run, operator, rhs, basis)
    return out
