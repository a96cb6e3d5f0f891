"""Proving that no PSD matrix on the pattern meets the constraints.

For Z ⪰ 0, every feasible X has ⟨Z − A*y, X⟩ + σ(y) ≥ 0. Multipliers for which that fails
throughout the entries' bounds are a proof, and the iteration runs off along such a ray. Force
that is left on an unbounded entry is moved to the diagonal, by 2|X_ij| ≤ r X_ii + X_jj / r.
"""

from collections.abc import Iterator

import numpy as np

from ..._core.infeasibility import Infeasible
from ..._support.types import EPS, Array
from .problem import Program

_ABSURD = 1e8  # a feasible X with variances this many times the data's counts as none


def look_for_ray(program: Program, z: Array, y: Array) -> None:
    """Raise `Infeasible` if these multipliers, or the largest of them, are a proof."""
    for z_part, y_part in _sparsest_first(program, z, program.box.admissible(y)):
        if (ray := _proof(program, z_part, y_part)) is not None:
            raise Infeasible(ray)


def _sparsest_first(program: Program, z: Array, y: Array) -> Iterator[tuple[Array, Array]]:
    """The fewer constraints a proof involves, the better it names those at fault."""
    sizes = z[program.triangle.diagonal]
    for level in (0.1, 1e-3, 1e-6, 0.0):
        kept = program.triangle.outer(sizes >= level * sizes.max())
        yield z * kept, y * (np.abs(y) >= level * np.abs(y).max(initial=0.0))


def _proof(program: Program, z: Array, y: Array) -> Array | None:
    triangle, problem, d = program.triangle, program.problem, program.triangle.diagonal
    force = triangle.copies * program.pressure(z, y)
    lower = program.lower.copy()
    lower[d] = np.maximum(lower[d], 0.0)
    sizes = np.full(triangle.n, problem.norm) if problem.sizes is None else problem.sizes
    limits = np.where(np.isfinite(program.upper[d]), program.upper[d], _ABSURD * sizes)
    deviations = np.sqrt(np.maximum(limits, EPS * sizes))
    loose = np.isinf(np.where(force > 0, program.upper, lower)) & (triangle.rows != triangle.cols)
    force[d] += triangle.matrix(np.abs(force) * loose / 2) @ deviations / deviations
    force[loose] = 0.0
    if (trace := _bounded_trace(program)) is not None:  # pressing on it relieves every variance
        k, coefficients = trace
        extra = max(np.max(force[d] * np.isinf(program.upper[d]) / coefficients), 0.0) * (
            1 + 4 * EPS
        )
        force[d] -= extra * coefficients
        y = y + extra * (np.arange(y.size) == k)
    ends = np.where(force > 0, program.upper, np.where(force < 0, lower, 0.0))
    ends[d] = np.where(force[d] > 0, limits, lower[d])
    terms = np.concatenate(
        [force * ends, y * program.box.pressed(y), [z @ (triangle.copies * program.lift)]]
    )
    if terms.sum() >= -1e3 * EPS * np.abs(terms).sum():
        return None
    return program.multipliers(force[program.at], y)


def _bounded_trace(program: Program) -> tuple[int, Array] | None:
    """A row of B that bounds a positive sum of all the variances, and its coefficients."""
    B, triangle = program.B.stored, program.triangle
    for k in np.flatnonzero((np.diff(B.indptr) == triangle.n) & np.isfinite(program.box.upper)):
        if (coefficients := B[[k]].toarray()[0, triangle.diagonal]).min() > 0:
            return int(k), coefficients
    return None
