"""Maximising a quadratic model of the dual, with σ's kinks kept exact.

The model at y is  vᵀd − ½dᵀ(H + μI)d − σ(y + d).  It is piecewise quadratic, and an active-set
loop climbs it: solve on the multipliers that are free to move, stop those that reach zero, and
admit new ones only after a step that stopped none. Every pass gains, so the loop may be cut
short at any time.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from .._support.deadline import checkpoint
from .._support.types import TINY, Array
from .constraints import Box

_RELATIVE_DAMPING = 1e-13  # keeps rounding from sending y along a dependence of the A_i
_MOST_CG_STEPS, _MOST_CORRECTIONS = 200, 6  # they bound a step's cost; a shorter step still gains

# Tuned on correlation stresses of a sector.
_MANY_BOUNDS, _FIRST_CG_STEPS, _SHORT_PASSES = 1000, 8, 20


Overlap: TypeAlias = Callable[[Array, Array], Callable[[Array], Array]]
"""A preconditioner for H + ridge, scaled to a unit diagonal. It is given which multipliers are free
and the ridge's share of the diagonal, and undoes the correlations among the free ones."""


class Hessian(NamedTuple):
    """The generalised Hessian H of the negated dual: a product, a diagonal, perhaps the matrix."""

    times: Callable[[Array], Array]
    diagonal: Array
    matrix: Array | None = None
    overlap: "Overlap | None" = None
    rough: "Hessian | None" = None
    """An approximation whose products are far cheaper."""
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
    if box.is_soft.any():  # softness is one more term on the diagonal of H
        values, damping, box = (
            box.relaxed(y, values),
            damping + box.softness,
            replace(box, softness=0.0),
        )
    if (chosen := hessian.chosen) is not None:
        few, y = (hessian._replace(chosen=None), box.take(chosen)), y.copy()
        y[chosen] = model_step(
            *few, y[chosen], values[chosen], np.broadcast_to(damping, y.shape)[chosen], forcing
        )
        return y
    ridge = damping + _RELATIVE_DAMPING * hessian.diagonal + TINY
    if hessian.rough is not None:
        y, values, is_done = _by_defect_correction(hessian, box, y, values, damping, forcing)
        if is_done:
            return y
    exact = hessian.matrix is not None
    goal = (1e-12 if exact else forcing) * np.linalg.norm(box.ascent(y, values))
    # Among many bounds, a long run of CG would be spent on a face that the step then leaves.
    has_many = np.count_nonzero(~box.equality) > _MANY_BOUNDS
    admit, steps = True, _FIRST_CG_STEPS if has_many else _MOST_CG_STEPS
    for _ in range(20 + 2 * y.size if exact else _SHORT_PASSES if has_many else 6):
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
        step, product = _solve(hessian, ridge, free, ascent, goal, steps)
        while exact and np.any(backwards := ~box.equality & (y == 0) & (step * sides < 0)):
            free &= ~backwards
            step, product = _solve(hessian, ridge, free, ascent, goal, steps)
        crossed, was_short = (
            np.count_nonzero(~box.equality & ((y + step) * sides < 0)),
            steps < _MOST_CG_STEPS,
        )
        if crossed <= y.size // 2000:
            steps = min(2 * steps, _MOST_CG_STEPS)
        if not crossed:
            y, values = y + step, values - product
            if (exact or not was_short) and not np.any(box.ascent(y, values)[~free]):
                break
            admit = True
            continue
        moved = _projected_search(hessian, ridge, box, y, step, sides, ascent)
        if moved is None:
            break
        y, values, admit = moved[0], values - moved[1], not exact
    return y


def _by_defect_correction(
    hessian: Hessian, box: Box, y: Array, values: Array, damping: Array | float, forcing: float
) -> tuple[Array, Array, bool]:
    """Steps on the rough model, each from the true model's gradient. False if they do not serve.

    The best combination of the steps so far makes up for the few directions that it gets wrong.
    """
    assert hessian.rough is not None
    first, moves, products = float(np.linalg.norm(box.ascent(y, values))), [], []

    def tried(to: Array) -> tuple[float, Array, Array]:
        product = hessian.times(to - y) + damping * (to - y)
        return box.rise(y, to, values) - float((to - y) @ product) / 2, to, product

    for _ in range(_MOST_CORRECTIONS):
        plain = tried(model_step(hessian.rough, box, y, values, damping, max(forcing, 0.2)))
        moves.append(plain[1] - y)
        products.append(plain[2])
        gain, to, product = plain
        if len(moves) > 1:
            M, slope = np.array(moves), values - box.active(np.where(to != 0, to, y), values)
            weights = np.linalg.lstsq(M @ np.transpose(products), M @ slope)[0]
            combined = tried(box.keep_sides(y + weights @ M, np.sign(to)))
            gain, to, product = max(plain, combined, key=lambda trial: trial[0])
        if not gain > 0:
            break
        y, values = to, values - product
        if np.linalg.norm(box.ascent(y, values)) <= forcing * first:
            break
    return y, values, bool(np.linalg.norm(box.ascent(y, values)) <= first / 2)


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
    hessian: Hessian, ridge: Array, free: Array, rhs: Array, goal: float, steps: int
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
    for count in range(steps):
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
