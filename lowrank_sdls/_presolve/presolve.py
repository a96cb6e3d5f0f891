"""What can be settled by looking at the constraints: repeats, contradictions and null vectors.

Constraints that leave no positive definite X have no finite multipliers, and any dual method
crawls on them. The usual cases show a null vector outright: a variance bounded by zero, a
correlation of ±1, a fixed block that is singular. Those directions are removed beforehand,
which is one step of facial reduction (Borwein and Wolkowicz, 1981).
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from .._constraints import Box, Terms
from .._input.constraint_set import ConstraintSet
from .._operators import Factored, compress
from .._support.limits import QUICK_EIGENVALUES
from .._support.linalg import dense
from .._support.types import EPS, TINY, Array, Matrix
from .findings import Contradiction, Presolved
from .fixed_blocks import FixedBlocks


def presolve(constraints: ConstraintSet, at_floor: Array, rtol: float) -> Presolved:
    box, m = constraints.box.shifted(-at_floor), constraints.A.m
    box = Box(box.lower, box.upper, box.lower_size.copy(), box.upper_size.copy())
    found = Presolved(box, np.tile(np.arange(m), (2, 1)), [], np.zeros(m))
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
    """Give the first constraint on an entry the tightest bounds of all, and free the others."""
    lone, rows, cols, scale = part.bounded_entries()
    lone, keys = lone[scale == 1], (rows * part.width + cols)[scale == 1]
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    if first.size == keys.size:
        return
    box, keeper = found.box, lone[first]
    starts = np.searchsorted(np.sort(group), np.arange(first.size))
    low = lone[np.lexsort((-box.lower[lone], group))[starts]]
    high = lone[np.lexsort((box.upper[lone], group))[starts]]
    lower, upper = box.lower[low], box.upper[high]
    slack = rtol * np.minimum(box.lower_size[low], box.upper_size[high])
    if (clash := np.flatnonzero(lower - upper > slack)).size:
        k = clash[0]
        raise Contradiction(np.unique([low[k], high[k]]), "They give one value conflicting bounds.")
    crossed = lower > upper
    lower[crossed] = upper[crossed] = (lower[crossed] + upper[crossed]) / 2
    box.lower[lone], box.upper[lone] = -np.inf, np.inf
    box.lower[keeper], box.upper[keeper] = lower, upper
    box.lower_size[keeper], box.upper_size[keeper] = box.lower_size[low], box.upper_size[high]
    found.sources[:, keeper] = low, high
