"""Conjugate gradients on a block, and the probe for negative eigenvalues built on them.

The probe runs CG on (A + τI)x = b for Gaussian b. A direction of negative curvature shows an
eigenvalue below −τ. Without one, every Ritz value lies above −τ, so each residual polynomial
is at least 1 in size at any eigenvalue below it: the residual can never get smaller than b's
component along that eigenvector. That component is a standard normal number. Hence a residual
below δ rules the eigenvalue out except with probability δ, however many eigenvalues cluster
around zero and whether or not they are repeated. The least residual over the Krylov space,
(Σ_k ‖r_k‖⁻²)^(−1/2), obeys the same bound and gets there sooner. With k starts that all reach δ,
the probability is δᵏ, so where columns come cheap, several starts halve the number of steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._operators import Operator
from .._operators.parts import SparseParts
from .._operators.preconditioned import Preconditioned, preconditioned
from .._support.deadline import checkpoint
from .._support.linalg import column_norms
from .._support.types import TINY, Array
from .recurrences import Block, System, on_blocks

# An easy spectrum reaches the strict level in a few steps. A cluster at zero costs about
# √(‖A‖/τ) steps for each digit, so a long run settles for the lenient one.
_STRICT_MISS, _LENIENT_MISS, _PATIENCE = 1e-9, 1e-3, 400
_STRIP_STARTS = 8  # one strip


class Solved(NamedTuple):
    """Columns are solutions, except that an `indefinite` one has negative curvature instead."""

    columns: Array
    converged: Array
    indefinite: Array


def conjugate_gradients(
    operator: System,
    rhs: Array,
    shifts: Array,
    goal: Array | Callable[[int], float],
    steps: int,
    further: float = 0.0,
    basis: Array | None = None,
) -> Solved:
    """Solve (A + shifts_j I) x_j = rhs_j, on the complement of any orthonormal `basis`.

    `goal` holds the residual norm to reach in each column. A function of the step number
    instead sets a goal for the least residual over the Krylov space, in the system shifted
    `further`. That system's residuals are these, divided by a number that a recurrence gives.
    """
    count = rhs.shape[1]
    out = Solved(np.zeros_like(rhs), np.zeros(count, bool), np.zeros(count, bool))

    def run(block: Block, part: slice) -> None:
        live, start = np.arange(count)[part], rhs[:, part]
        x, r, p, product = map(block.new, (out.columns[:, part], start, start, start))
        squares = block.dots(r, r)
        history = 1 / np.maximum(squares, TINY)  # Σ ‖r_k‖⁻²
        negative = np.zeros(live.size, bool)
        divisor, trend = np.ones(live.size), np.zeros(live.size)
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
                scalars: tuple[Array, ...] = live, squares, history, divisor, trend
                live, squares, history, divisor, trend = (array[~ended] for array in scalars)
                x, r, p, product = block.keep(~ended, x, r, p, product)
            if not live.size:
                break
            checkpoint()
            curvature = block.curvatures(shifts[live], p, product)
            negative = curvature <= 0
            length = np.divide(squares, curvature, out=np.zeros_like(squares), where=~negative)
            block.combine(length, p, 1.0, x)
            previous, squares = squares, block.add_and_dot(-length, product, r, r)
            trend += further * divisor
            divisor += length * trend
            trend *= squares / previous
            history += divisor**2 / np.maximum(squares, 1e-200)
            block.combine(1.0 * ~negative, r, np.where(negative, 1.0, squares / previous), p)

    on_blocks(run, operator, rhs, basis)
    return out


class Probe(NamedTuple):
    """Unit directions whose curvature is below −τ; `clear` if such directions were ruled out."""

    directions: Array
    clear: bool


def miss_chance(steps: int) -> float:
    return _STRICT_MISS if steps < _PATIENCE else _LENIENT_MISS


def probe(
    operator: Operator,
    tau: float,
    notice: float,
    rng: np.random.Generator,
    steps: int | None = None,
) -> Probe:
    """Rule out eigenvalues below −tau from a random start, and report any met below −notice.

    Those are ruled out as well if a short run can do it.
    """
    count = 1 if SparseParts.for_strips(operator, float) is None else _STRIP_STARTS

    def goal(step: int) -> float:
        return float(miss_chance(step) ** (1 / count))

    start, steps = rng.standard_normal((operator.n, count)), steps or longest_probe(operator.n)
    if notice == tau:
        return probe_at_random(operator, tau, start, goal, steps)
    quick = probe_at_random(operator, notice, start, goal, _PATIENCE - 1)
    if quick.clear or quick.directions.size:
        return quick
    return probe_from(operator, notice, start, goal, steps, tau - notice)


def probe_at_random(
    operator: Operator, tau: float, starts: Array, goal: Callable[[int], float], steps: int
) -> Probe:
    """From `starts` that are standard normal for A + τI as it is preconditioned."""
    return probe_preconditioned(preconditioned(operator, tau, starts.dtype), starts, goal, steps)


def probe_preconditioned(
    form: Preconditioned, starts: Array, goal: Callable[[int], float], steps: int
) -> Probe:
    """`starts` and `goal` are in the new variables, and the directions in the old."""
    directions, clear = probe_from(form.system, 0.0, starts, goal, steps)
    directions = form.outward(directions).astype(float)
    return Probe(directions / column_norms(directions), clear)


def probe_from(
    operator: System,
    tau: float,
    starts: Array,
    goal: Callable[[int], float],
    steps: int,
    further: float = 0.0,
) -> Probe:
    """`clear` if no start has a component of `goal` on an eigenvector below −tau − further."""
    shifts = np.full(starts.shape[1], tau)
    solved = conjugate_gradients(operator, starts, shifts, goal, steps, further)
    found = solved.columns[:, solved.indefinite].astype(float)
    return Probe(found / column_norms(found), bool(solved.converged.all()))


def longest_probe(n: int) -> int:
    return min(200_000, 1000 + 50 * n)
