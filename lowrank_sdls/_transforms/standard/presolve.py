"""What can be settled by looking at the constraints: repeats, contradictions and null vectors.

Constraints that leave no positive definite X have no finite multipliers, and any dual method
crawls on them. The usual cases show a null vector outright: a variance bounded by zero, a
correlation of ±1, a fixed block that is singular. Those directions are removed beforehand,
which is one step of facial reduction (Borwein and Wolkowicz, 1981).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..._dual.constraints import Box, ConstraintMap, Terms
from ..._dual.face import Face
from ..._inputs.constraint_set import ConstraintSet
from ..._operators import Factored, compress
from ..._support.limits import QUICK_EIGENVALUES
from ..._support.linalg import column_norms, dense
from ..._support.types import EPS, TINY, Array, Matrix
from .findings import Contradiction, Presolved
from .fixed_blocks import FixedBlocks

_PARALLEL = 1e-13  # the angle that rounding leaves between multiples of one constraint


def presolve(constraints: ConstraintSet, at_floor: Array, rtol: float) -> Presolved:
    box, m = constraints.working.shifted(-at_floor), constraints.A.m
    given, box = box, box.hard  # nothing follows from a soft bound
    box = Box(box.lower, box.upper, box.lower_size.copy(), box.upper_size.copy())
    found = Presolved(box, np.tile(np.arange(m), (2, 1)), np.ones((2, m)), [], np.zeros(m), given)
    _zero_variances(constraints, found, at_floor)
    for part in constraints.A.parts:
        _merge_repeats(part, found, rtol)
        if not part.is_diagonal:
            FixedBlocks(part, found, rtol).settle()
    return found


def _zero_variances(constraints: ConstraintSet, found: Presolved, at_floor: Array) -> None:
    """Refuse a variance bounded below zero, and note the null vectors of one bounded at zero."""
    box, given, signs = found.box, constraints.box, constraints.A.signs()
    for sign, bound, own, size in (
        (1, box.upper, given.upper, box.upper_size),
        (-1, box.lower, given.lower, box.lower_size),
    ):
        # A bound whose size is not its own magnitude was taken for zero.
        is_inexact = (size > np.abs(own)) | (constraints.offset != 0)
        noise = np.where(is_inexact, constraints.noise, 0.0) + 8 * EPS * np.abs(at_floor)
        suspects = (sign * bound <= noise) & (signs != -sign)
        for part in constraints.A.parts:
            for chosen, vectors in _definite(part, suspects, signs, sign):
                if (below := chosen[sign * bound[chosen] < -noise[chosen]]).size:
                    i = below[0]
                    least = f"the floor alone gives {at_floor[i]:g}" if at_floor[i] else None
                    raise ValueError(
                        f"{constraints.describe([i])} cannot be {own[i]:g}: "
                        + (least or f"a variance is never {'negative' if sign > 0 else 'positive'}")
                    )
                found.null_vectors.append(vectors)
                found.unbounded[chosen] = sign


def _definite(
    part: Terms, suspects: Array, signs: Array, sign: int
) -> Iterator[tuple[Array, Matrix]]:
    """The suspects for which sign·A_i is PSD, with vectors that span their ranges."""
    counts = np.diff(part.coefficients.indptr)
    plain = np.flatnonzero(suspects & (signs == sign) & (counts > 0))
    if plain.size:
        yield plain, part.vectors(np.unique(part.rows[part.coefficients[plain].indices]))
    suspects = suspects & (signs == 0) & (counts > (part.frame is None))
    if part.frame is None and suspects.any():  # a PSD matrix has a trace of at least its norm
        traces = part.coefficients @ (1.0 * (part.rows == part.cols))
        suspects &= sign * traces >= 0.99 * np.sqrt(part.squared_norms())
    for i in np.flatnonzero(suspects):
        used, core = part.matrix_of(i)
        if used.size > QUICK_EIGENVALUES:
            continue
        # Each row is scaled to one size first, or a small variable's sign would be rounding.
        rows = np.eye(used.size) if part.frame is None else dense(part.vectors(used))
        scale = np.sqrt(rows**2 @ np.abs(core.diagonal()))
        if np.any((scale == 0) & (np.abs(rows) @ abs(core).sum(axis=1) > 0)):
            continue  # a zero diagonal entry in a row that is not zero
        rows /= np.maximum(scale, TINY)[:, None]
        vectors, values = compress(len(rows), [Factored(rows, core)])
        vectors *= scale[:, None]
        if part.frame is None:
            vectors = part.vectors(used) @ sp.csc_array(vectors)
        if values.size and np.all(sign * values > 0):
            yield np.array([i]), vectors


def _merge_repeats(part: Terms, found: Presolved, rtol: float) -> None:
    lone, rows, cols, scale = part.bounded_entries()
    lone, keys = lone[scale == 1], (rows * part.width + cols)[scale == 1]
    _merge(found, lone, keys, np.ones(lone.size), rtol)


def without_parallel(A: ConstraintMap, face: Face, found: Presolved, rtol: float) -> ConstraintMap:
    """Merge constraints that are multiples of each other on the face, and empty the freed ones.

    A correlation of one ties two variables, and with them their covariances with every other.
    Multiples have the same ratios between their values on a few random matrices.
    """
    rng = np.random.default_rng(0)
    chosen = np.flatnonzero(~face.vanishing(A, rng)[: found.unbounded.size])
    probes = np.hsplit(face.project(face.deviations[:, None] * rng.standard_normal((A.n, 6))), 3)
    marks = np.array([A.measure_outer(pair[:, :1], pair[:, 1:])[chosen] for pair in probes])
    scale = np.copysign(column_norms(marks) + TINY, marks[0])
    marks /= scale
    order, keys = np.argsort(marks[1], kind="stable"), np.empty(chosen.size, int)
    keys[order] = np.cumsum(column_norms(np.diff(marks[:, order], prepend=0)) > _PARALLEL)
    _merge(found, chosen, keys, scale, rtol)
    box = found.whole_box
    is_bounded = np.isfinite(box.lower) | np.isfinite(box.upper)
    return A if is_bounded.all() else A.scaled(1.0 * is_bounded).take(np.arange(A.m))


def _merge(found: Presolved, which: Array, keys: Array, scale: Array, rtol: float) -> None:
    """Constraints with one key are `scale` times one value. Give the first the tightest bounds of
    all, and free the others."""
    which, keys, scale = (array[~found.given.is_soft[which]] for array in (which, keys, scale))
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    if first.size == keys.size:
        return
    box, keeper, ratios = found.box, which[first], scale[first][group] / scale
    # Each constraint's bounds on the keeper's value, with their sizes and their origins.
    sides = np.array([ratios < 0, ratios > 0], int), which
    bounds = np.array([box.lower, box.upper])[sides] * ratios
    sizes = np.array([box.lower_size, box.upper_size])[sides] * np.abs(ratios)
    sources, factors = found.sources[sides], found.factors[sides] * ratios
    starts = np.searchsorted(np.sort(group), np.arange(first.size))
    tightest = [[0], [1]], [np.lexsort((b, group))[starts] for b in (-bounds[0], bounds[1])]
    (lower, upper), sizes, sources = bounds[tightest], sizes[tightest], sources[tightest]
    if (clash := np.flatnonzero(lower - upper > rtol * sizes.min(axis=0))).size:
        involved = np.append(np.unique(sources[:, clash[0]]), np.flatnonzero(found.unbounded))
        tied = ", as the last ones make some variables move together" * bool(found.null_vectors)
        raise Contradiction(involved, f"They give one value conflicting bounds{tied}.")
    crossed = lower > upper - 64 * EPS * sizes.min(axis=0)
    lower[crossed] = upper[crossed] = (lower[crossed] + upper[crossed]) / 2
    box.lower[which], box.upper[which] = -np.inf, np.inf
    box.lower[keeper], box.upper[keeper] = lower, upper
    box.lower_size[keeper], box.upper_size[keeper] = sizes
    found.sources[:, keeper], found.factors[:, keeper] = sources, factors[tightest]
    found.box = replace(box)  # which forgets what it had worked out
