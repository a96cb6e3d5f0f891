"""Deciding whether an operator has an eigenvalue below −τ, by proof where one is cheap."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .._operators import Congruent, Factored, Operator, Resolvents, Split, add
from .._operators.parts import SparseParts
from .._operators.sketch import distance, eigenpairs_above
from .._support.fill import Ordering
from .._support.limits import FORMABLE, MOST_FACTORS
from .._support.linalg import column_dots, column_norms
from .._support.memory import ProblemTooLargeError
from .._support.types import EPS, TINY, Array
from .krylov import longest_probe, probe, probe_from
from .ldl import Factors, diagonalise, divided, factorise
from .skyline import Skyline

_BEFORE_FACTORISING = 1800  # steps of a probe, which cost about as much as SuperLU
_STEP = 5  # products, of which a step of a probe costs as much
_LOOK, _LOOK_FACTORS = 32, 600
"""Products in a short look, which find an eigenvalue a few hundredths of the spectrum's width below
zero; and the factors for which a count costs as much."""
_OVERLOOKED = 1e-3  # a count that is blurred by no more than this still sees further than they do


class Evidence(NamedTuple):
    """Why X is taken to be PSD: `level` is "proved", "probed" or "unverified"."""

    level: str
    how: str
    slack: float | None = 0.0
    """How far below zero an eigenvalue may still be, beyond a rounding of ‖W‖₂. None means that X
    was built as a sum of squares, and is PSD at each variable's own scale."""


UNVERIFIED = Evidence("unverified", "the run ended before X was checked")
BY_EIGENVALUES = Evidence("proved", "dense eigenvalues", None)
BY_INERTIA = Evidence("proved", "an inertia count")
BY_FACTORISATION = Evidence("proved", "a sparse Cholesky factorisation")
BY_FORM = Evidence("proved", "its form, a sum of squares", None)
BY_PROBE = Evidence("probed", "Lanczos from a random start")
_PROBE_UNFINISHED = Evidence("unverified", "the Lanczos probe reached its limit")


def certify(
    operator: Operator,
    tau: float,
    rng: np.random.Generator,
    memory: float,
    notice: float | None = None,
) -> Evidence | Array:
    """Evidence that no eigenvalue is below −tau, or else directions of negative curvature.

    Eigenvalues between −tau and −notice are reported too, if they show at no extra cost.
    """
    n, notice = operator.n, notice or tau
    if (split := countable(operator, notice)) is not None:
        coefficients = negative_inertia(split, notice)
        if coefficients is not None and not coefficients.size:
            return BY_INERTIA
        if coefficients is not None:
            directions = split.columns.times(coefficients) / (split.diagonal + notice)[:, None]
            return np.asarray(directions / column_norms(directions))
    if (verdict := by_factorising(operator, notice, memory, 0)) is not None:
        return verdict
    fits = operator.is_dense and 16 * n**2 <= memory
    if fits and has_cholesky(operator, notice):
        return Evidence("proved", "a Cholesky factorisation")
    was_tried = factorable(operator, notice, memory) is not None
    steps = None if was_tried else _steps_before_factorising(operator, memory)
    directions, clear = probe(operator, tau, notice, rng, steps)
    if steps and not (directions.size or clear):
        if (verdict := by_factorising(operator, notice, memory, steps * _STEP)) is not None:
            return verdict
        directions, clear = probe(operator, tau, notice, rng)
    if directions.size:
        return directions
    return BY_PROBE if clear else _PROBE_UNFINISHED


def _steps_before_factorising(operator: Operator, memory: float) -> int | None:
    """How long a probe may run before a factorisation would have been cheaper, if one can be."""
    parts = SparseParts.of(operator) if memory and operator.n > FORMABLE else None
    if parts is None:
        return None
    if 8 * parts.sparse.band.nbytes > memory:
        return None if parts.sparse.fills_in else _BEFORE_FACTORISING
    steps = int(parts.sparse.band_cost / _STEP) + 1
    if steps > _BEFORE_FACTORISING and not parts.sparse.fills_in:
        return _BEFORE_FACTORISING
    return steps if steps < longest_probe(operator.n) else None


def factorable(
    operator: Operator, tau: float, memory: float, spent: float = 0
) -> tuple[SparseParts, Ordering] | None:
    """The parts and an order, if the operator is sparse plus low rank with little fill, and the
    rounding of a factorisation is well below tau. The more products have been `spent`, the more
    fill is worth it."""
    parts = SparseParts.of(operator) if operator.n > FORMABLE else None
    if parts is None or not memory or (ordering := parts.sparse.ordering(spent)) is None:
        return None
    rounding = EPS * (parts.sparse.largest_row_sum + np.abs(parts.rest.diagonal).max())
    fits = 8 * ordering.nbytes <= memory  # a preconditioner keeps several
    return (parts, ordering) if fits and tau > 100 * rounding else None


def by_factorising(
    operator: Operator, tau: float, memory: float, spent: float
) -> Evidence | Array | None:
    """Evidence, or a direction for each eigenvalue below −tau. None if it is not `factorable`."""
    if (found := factorable(operator, tau, memory, spent)) is None:
        return None
    parts, ordering = found
    most = min(MOST_FACTORS, int(memory / (64 * operator.n)))
    factors = factorise(parts, ordering, tau)
    if factors and (verdict := by_factors(factors, divided(parts, factors), most)) is not None:
        return verdict
    form = None if ordering.panels else diagonalise(parts, ordering, tau, tau / 2, most)
    return form and by_factors(*form, most)


def by_factors(factors: Factors | Skyline, split: Split, most: int) -> Evidence | Array | None:
    """The verdict on T · split · Tᵀ, by an inertia count with no more than `most` factors."""
    low = np.flatnonzero(split.diagonal < 0)
    if low.size + split.columns.count > most:
        return None
    split = split.with_diagonal(low, -split.diagonal[low])
    if not split.columns.count:
        return BY_FACTORISATION
    if (coefficients := negative_inertia(split, 0.0)) is None:
        return None
    if not coefficients.size:
        return Evidence("proved", "a sparse factorisation and an inertia count")
    directions = split.columns.times(coefficients) / split.diagonal[:, None]
    directions = factors.divide(directions, transposed=True)
    return np.asarray(directions / column_norms(directions))


def countable(operator: Operator, tau: float) -> Split | None:
    """The operator as a diagonal above −tau plus few enough factors for an inertia count."""
    split = operator.split()
    if split is None:
        return None
    split = split.without_negatives(tau / 2)
    return split if split.columns.count <= min(max(operator.n // 2, 50), MOST_FACTORS) else None


def negative_inertia(split: Split, tau: float, overlooked: float = 0.0) -> Array | None:
    """One column c for each negative eigenvalue of E + BCBᵀ, where E = D + τ.

    The vectors E⁻¹Bc span a negative subspace. None means that rounding could hide one, and
    that it exceeds `overlooked` as a share of E.
    With K = BᵀE⁻¹B = HHᵀ, the matrix is congruent to I + HᵀCH padded by an identity.
    """
    shifted = split.diagonal + tau
    columns = split.columns
    gram = columns.gram(1 / shifted)
    size = np.sqrt(np.maximum(gram.diagonal(), TINY))
    squares, rotation = np.linalg.eigh(gram / size / size[:, None])
    half = size[:, None] * rotation * np.sqrt(np.maximum(squares, 0.0))
    weighted = split.core @ half
    values, vectors = np.linalg.eigh(half.T @ weighted)
    weighted = weighted @ vectors
    # To first order, an error δK moves an eigenvalue μ by cᵀ δK c / μ, with c the column here.
    moved = column_norms(size[:, None] * weighted) ** 2 / np.maximum(np.abs(values), 1.0)
    rounding = 8 * EPS * (squares.max(initial=1.0) * moved + np.abs(values).max(initial=1.0))
    negative = 1 + values < -rounding
    if np.any(~negative & (1 + values < rounding) & (rounding > overlooked)):
        return None
    return np.asarray(weighted[:, negative])


def has_cholesky(operator: Operator, tau: float) -> bool:
    array = operator.assembled()
    array[np.diag_indices(operator.n)] += tau
    return bool(scipy.linalg.lapack.dpotrf(array.T, lower=1, overwrite_a=1, clean=0)[1] == 0)


def shows_negative(operator: Operator, sizes: Array, rng: np.random.Generator) -> bool:
    """A short look for negative curvature, with each variable scaled from its size to one.

    It is an inertia count if that costs less than the products. Finding none proves nothing.
    """
    split = None if operator.is_external else countable(operator, 0.0)
    scale = 1 / np.sqrt(sizes)[:, None]
    if split is not None and split.columns.count <= _LOOK_FACTORS and split.diagonal.min() > 0:
        found = negative_inertia(split, 0.0, _OVERLOOKED)
        if found is not None and not found.size:
            return False
        if found is not None:
            directions = split.columns.times(found[:, :8]) / split.diagonal[:, None]
            return bool(np.any(column_dots(directions, operator.matmat(directions)) < 0))
    scaled, start = (
        Congruent.of(operator, sp.diags_array(scale[:, 0])),
        rng.standard_normal(scale.shape),
    )
    return bool(probe_from(scaled, 0.0, start, lambda _: 1e-3, _LOOK).directions.size)


def certify_scaled(
    operator: Operator, sizes: Array, tau: float, rng: np.random.Generator, memory: float
) -> Evidence | None:
    """Evidence that no eigenvalue is below −tau, with each variable scaled from its size to one."""
    scaled = operator.congruent(sp.diags_array(sizes**-0.5))
    if any(isinstance(term, Resolvents) for term in scaled.terms()):
        scaled, tau = _written_out(scaled, tau / 10, memory), 0.8 * tau
    verdict = certify(scaled, tau, rng, memory)
    return verdict if isinstance(verdict, Evidence) else None


def _written_out(operator: Operator, level: float, memory: float) -> Operator:
    """With explicit factors, for an inertia count. As it is, for a probe, if they won't serve."""
    terms = operator.terms()
    try:
        pairs = [eigenpairs_above(t, level, memory) for t in terms if isinstance(t, Resolvents)]
    except ProblemTooLargeError:
        return operator
    explicit = add(
        *(t for t in terms if not isinstance(t, Resolvents)),
        *(Factored.weighted(*p) for p in pairs),
    )
    return explicit if distance(operator, explicit) <= 1.5 * level else operator
