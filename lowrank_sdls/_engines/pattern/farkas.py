"""Proving that no PSD matrix on the pattern meets the constraints.

For Z ⪰ 0, every feasible X has ⟨Z − A*y, X⟩ + σ(y) ≥ 0. Multipliers for which that fails
throughout the entries' bounds are a proof, and the iteration runs off along such a ray. What
is left of Z − A*y on an unbounded entry is moved to the diagonal, by 2|X_ij| ≤ r X_ii + X_jj / r.
"""

from collections.abc import Iterator

import numpy as np

from ..._dual.infeasibility import Infeasible
from ..._support.types import EPS, Array
from .pattern_program import PatternProgram

_IMPLAUSIBLE_SIZE = 1e8  # a feasible X with variances this many times the data's counts as none


def look_for_proof(program: PatternProgram, z: Array, y: Array) -> None:
    """Raise `Infeasible` if these multipliers, or the largest of them, are a proof."""
    for z_part, y_part in _sparsest_first(program, z, program.box.hard.admissible(y)):
        if (ray := _proof(program, z_part, y_part)) is not None:
            raise Infeasible(ray)


def _sparsest_first(program: PatternProgram, z: Array, y: Array) -> Iterator[tuple[Array, Array]]:
    """The fewer constraints a proof involves, the better it names those at fault."""
    sizes = z[program.triangle.diagonal]
    for level in (0.1, 1e-3, 1e-6, 0.0):
        kept = program.triangle.outer(sizes >= level * sizes.max())
        yield z * kept, y * (np.abs(y) >= level * np.abs(y).max(initial=0.0))


def _proof(program: PatternProgram, z: Array, y: Array) -> Array | None:
    triangle, problem, d = program.triangle, program.problem, program.triangle.diagonal
    slack = triangle.copies * program.dual_slack(z, y)
    lower = program.lower.copy()
    lower[d] = np.maximum(lower[d], 0.0)
    sizes = np.full(triangle.n, problem.norm) if problem.sizes is None else problem.sizes
    limits = np.where(np.isfinite(program.upper[d]), program.upper[d], _IMPLAUSIBLE_SIZE * sizes)
    deviations = np.sqrt(np.maximum(limits, EPS * sizes))
    loose = np.isinf(np.where(slack > 0, program.upper, lower)) & (triangle.rows != triangle.cols)
    slack[d] += triangle.matrix(np.abs(slack) * loose / 2) @ deviations / deviations
    slack[loose] = 0.0
    if (trace := _bounded_trace(program)) is not None:  # its multiplier covers every variance
        k, coefficients = trace
        needed = np.max(slack[d] * np.isinf(program.upper[d]) / coefficients)
        extra = max(needed, 0.0) * (1 + 4 * EPS)
        slack[d] -= extra * coefficients
        y = y + extra * (np.arange(y.size) == k)
    ends = np.where(slack > 0, program.upper, np.where(slack < 0, lower, 0.0))
    ends[d] = np.where(slack[d] > 0, limits, lower[d])
    terms = np.concatenate(
        [slack * ends, y * program.box.active(y), [z @ (triangle.copies * program.deflation)]]
    )
    if terms.sum() >= -1e3 * EPS * np.abs(terms).sum():
        return None
    return program.multipliers(slack[program.at], y)


def _bounded_trace(program: PatternProgram) -> tuple[int, Array] | None:
    """A row of B that bounds a positive sum of all the variances, and its coefficients."""
    B, triangle = program.B.stored, program.triangle
    for k in np.flatnonzero(
        (np.diff(B.indptr) == triangle.n) & np.isfinite(program.box.hard.upper)
    ):
        if (coefficients := B[[k]].toarray()[0, triangle.diagonal]).min() > 0:
            return int(k), coefficients
    return None
