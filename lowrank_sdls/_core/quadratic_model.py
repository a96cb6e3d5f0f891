"""Maximising a quadratic model of the dual, with σ's kinks kept exact.

The model at y is  vᵀd − ½dᵀ(H + μI)d − σ(y + d).  It is piecewise quadratic, and an active-set
loop climbs it: solve on the multipliers that are free to move, stop those that reach zero, and
admit new ones only after a step that stopped none. Every pass gains, so the loop may be cut
short at any time.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._constraints import Box
from .._support.deadline import checkpoint
from .._support.types import TINY, Array

_RELATIVE_DAMPING = 1e-13  # keeps rounding from sending y along a dependence of the A_i
_MOST_CG_STEPS = 200


Overlap: TypeAlias = Callable[[Array, Array], Callable[[Array], Array]]
"""A preconditioner for H + ridge, scaled to a unit diagonal. It is given which multipliers are free
and the ridge's share of the diagonal, and undoes the correlations among the free ones."""


class Hessian(NamedTuple):
    """The generalised Hessian H of the negated dual: a product, a diagonal, perhaps the matrix."""

    times: Callable[[Array], Array]
    diagonal: Array
    matrix: Array | None = None
    overlap: "Overlap | None" = None
    chosen: Array | None = None
    """The multipliers that all this is about, if the others are to stay as they are."""

    @classmethod
    def explicit(cls, matrix: Array) -> "Hessian":
        return cls(matrix.dot, np.maximum(matrix.diagonal(), 0.0), matrix)

    @classmethod
    def of(cls, times: Callable[[Array], Array], diagonal: Array) -> "Hessian":
        """From a product, written out if that takes no more products than CG would."""
        if not 0 < diagonal.size <= 12:
            return cls(times, diagonal)
        return cls.explicit(np.array([times(unit) for unit in np.eye(diagonal.size)]))


def model_step(
    hessian: Hessian, box: Box, y: Array, values: Array, damping: Array | float, forcing: float
) -> Array:
    """The model's maximiser, until its gradient has shrunk by the factor `forcing`."""
    if (chosen := hessian.chosen) is not None:
        few, y = (hessian._replace(chosen=None), box.take(chosen)), y.copy()
        y[chosen] = model_step(*few, y[chosen], values[chosen], damping, forcing)
        return y
    ridge = damping + _RELATIVE_DAMPING * hessian.diagonal + TINY
    exact = hessian.matrix is not None
    goal = (1e-12 if exact else forcing) * np.linalg.norm(box.ascent(y, values))
    admit = True
    for _ in range(20 + 2 * y.size if exact else 6):
        checkpoint()
        ascent = box.ascent(y, values)
        if np.linalg.norm(ascent) <= goal:
            break
        # A multiplier next to zero and heading there would cut every step short. Settle it first.
        leaving = ~box.equality & (y * ascent < 0) & (np.abs(y) < 0.5 * np.abs(ascent))
        if not exact and leaving.any():
            move = -y * leaving
            product = hessian.times(move) + ridge * move
            if ascent @ move > move @ product / 2:
                y, values = y + move, values - product
                ascent = box.ascent(y, values)
        sides = box.sides(y, ascent)
        free = box.equality | (y != 0) | (admit & (sides != 0))
        step, product = _solve(hessian, ridge, free, ascent, goal)
        while exact and np.any(backwards := ~box.equality & (y == 0) & (step * sides < 0)):
            free &= ~backwards
            step, product = _solve(hessian, ridge, free, ascent, goal)
        if not np.any(~box.equality & ((y + step) * sides < 0)):
            y, values = y + step, values - product
            if not np.any(box.ascent(y, values)[~free]):
                break
            admit = True
            continue
        moved = _projected_search(hessian, ridge, box, y, step, sides, ascent)
        if moved is None:
            break
        y, values, admit = moved[0], values - moved[1], not exact
    return y


def _projected_search(
    hessian: Hessian, ridge: Array, box: Box, y: Array, step: Array, sides: Array, ascent: Array
) -> tuple[Array, Array] | None:
    """Stop many multipliers at once if that gains, or else go as far as the first to stop."""
    crossing = ~box.equality & (y * step < 0)
    reach = np.full(y.size, np.inf)
    reach[crossing] = -y[crossing] / step[crossing]
    first = min(float(reach.min()), 1.0)
    for length in (*(t for t in (1.0, 0.5, 0.2, 0.05, 0.01, 1e-3) if t > first), first, first / 16):
        trial = box.keep_sides(np.where(reach <= length, 0.0, y + length * step), sides)
        move = trial - y
        product = hessian.times(move) + ridge * move
        if ascent @ move > move @ product / 2:
            return trial, product
    return None


def _solve(
    hessian: Hessian, ridge: Array, free: Array, rhs: Array, goal: float
) -> tuple[Array, Array]:
    """The step s on the free multipliers with (H + ridge)s = rhs there, and (H + ridge)s."""
    diagonal = hessian.diagonal + ridge
    step, product = np.zeros(rhs.size), np.zeros(rhs.size)
    if hessian.matrix is not None:
        scale = 1 / np.sqrt(diagonal[free])
        system = hessian.matrix[np.ix_(free, free)] * scale * scale[:, None]
        np.fill_diagonal(system, 1.0)
        step[free] = scale * np.linalg.solve(system, scale * rhs[free])
        return step, hessian.matrix @ step + ridge * step

    # SciPy's cg would hide the products on the other rows, which the next pass needs.
    undo = hessian.overlap and hessian.overlap(free, ridge / diagonal)

    def preconditioned(residual: Array) -> Array:
        if undo is None:
            return np.asarray(residual / diagonal)
        return np.asarray(undo(residual / np.sqrt(diagonal)) / np.sqrt(diagonal))

    residual = rhs * free
    direction = preconditioned(residual)
    size = residual @ direction
    for count in range(_MOST_CG_STEPS):
        checkpoint()
        if np.linalg.norm(residual) <= goal:
            break
        pushed = hessian.times(direction) + ridge * direction
        if (curvature := direction @ pushed) <= 0:
            return (step, product) if count else (direction, pushed)
        step += size / curvature * direction
        product += size / curvature * pushed
        residual = (rhs - product) * free
        descent = preconditioned(residual)
        previous, size = size, residual @ descent
        direction = descent + size / previous * direction
    return step, product
