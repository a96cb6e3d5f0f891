"""The one check that a matrix has no eigenvalue below −τ.

It proves that where a proof is cheap: by an inertia count, a sparse factorisation, or a dense one.
Otherwise it probes, and turns to a factorisation once the probe has cost as much.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from .._operators import Operator, Split
from .._operators.parts import SparseParts
from .._operators.preconditioned import preconditioned
from .._support.limits import BYTES_PER_PAIR, DENSE_BYTES, FORMABLE, MOST_FACTORS
from .._support.memory import current_limit
from .._support.types import Array
from .evidence import BY_FACTORISATION, Evidence, Verdict
from .inertia import countable, factorable, negative_inertia
from .ldl import Factors, diagonalise, divided, factorise
from .probe import SHORT_RUN, longest_probe, miss_chance, probe
from .skyline import Skyline

# Costs, as measured on the sparse problems in benchmarks/.
_STEP = 5  # products, for one step of a probe
_SUPERLU_STEPS = 1800  # steps of a probe, for an ordering and SuperLU
_CHOLESKY_STEPS = 1 / 16_000  # the same for a dense Cholesky factorisation, for each entry
_LOOK_FACTORS = 600  # an inertia count on more costs more than a short look

_STRIP_STARTS = 8  # they fill one strip, and so cost no more than one
_LOOK_BLUR = 1e-3  # a count that rounding blurs by no more than this still beats a short probe


@dataclass(frozen=True, eq=False)
class Budget:
    """What a check may use. With `steps`, it is only a short look for negative directions."""

    memory: float  # for a factorisation
    steps: int | None = None
    starts: int = 1  # of a short look, each of which may find a direction
    single: bool = False  # whether a short look may be in float32
    chance: float = 1e-3  # of a miss, at which a short look ends
    spent: float = 0  # products so far, which a sparse factorisation may cost as much as
    factors: Factors | Skyline | None = None  # of the sparse part plus τ, if they are at hand
    sizes: Array | None = None  # the diagonal roughly, if a probe should only scale by that


def check_psd(
    X: Operator, tau: float, rng: np.random.Generator, budget: Budget, notice: float | None = None
) -> Verdict:
    """Evidence that no eigenvalue is below −tau, or directions of negative curvature, or neither.

    Eigenvalues between −tau and −notice are looked for too, as far as that is cheap.
    """
    notice = notice or tau
    verdict = _by_inertia(X, notice, budget) or _by_sparse_factors(X, notice, budget)
    if verdict or budget.steps:
        return verdict or _by_looking(X, tau, rng, budget)
    longest = longest_probe(X.n)
    forming, factorising = _forming_steps(X, budget), _factorising_steps(X, notice, budget)
    steps = int(min(forming, factorising, longest))
    if (
        notice < tau
        and not (verdict := _by_probing(X, notice, rng, min(steps, SHORT_RUN - 1))).is_unknown
    ):
        return verdict
    verdict = _by_probing(X, tau, rng, steps)
    if not verdict.is_unknown or steps == longest:
        return verdict
    if forming <= factorising:
        return _by_forming(X, notice)
    budget = replace(budget, spent=_STEP * steps)
    return _by_sparse_factors(X, notice, budget) or _by_probing(X, tau, rng, longest)


def _by_probing(X: Operator, tau: float, rng: np.random.Generator, steps: int) -> Verdict:
    if not steps:
        return Verdict()
    starts = rng.standard_normal((X.n, _STRIP_STARTS if SparseParts.for_strips(X, float) else 1))
    return probe(preconditioned(X, tau, float), starts, miss_chance, steps)


def _by_looking(X: Operator, tau: float, rng: np.random.Generator, budget: Budget) -> Verdict:
    rough = X.single() if budget.single else None
    starts = rng.standard_normal((X.n, budget.starts)).astype(np.float32 if rough else float)
    form = preconditioned(rough or X, tau, starts.dtype, budget.sizes)
    verdict = probe(form, starts, lambda _: budget.chance, budget.steps or 0)
    return Verdict() if rough and verdict.is_psd else verdict


def _by_inertia(X: Operator, tau: float, budget: Budget) -> Verdict | None:
    split = None if budget.steps and X.is_external else countable(X, tau)
    if split is None or (budget.steps and split.columns.count > _LOOK_FACTORS):
        return None
    if DENSE_BYTES * split.columns.count**2 > current_limit():
        return None
    return _counted(split._replace(diagonal=split.diagonal + tau), _LOOK_BLUR * bool(budget.steps))


def _counted(split: Split, blur: float = 0.0) -> Verdict | None:
    found = negative_inertia(split, 0.0, blur) if split.diagonal.min() > 0 else None
    if found is None:
        return None
    if not found.size:
        return Verdict(Evidence("proved", "an inertia count"))
    found = found[:, : 1 + int(current_limit() / (BYTES_PER_PAIR * len(split.diagonal)))]
    return Verdict.negative(split.columns.times(found) / split.diagonal[:, None])


def _by_sparse_factors(X: Operator, tau: float, budget: Budget) -> Verdict | None:
    if (found := factorable(X, tau, budget.memory, budget.spent)) is None:
        return None
    parts, ordering = found
    most = min(MOST_FACTORS, int(budget.memory / (64 * X.n)))
    factors = budget.factors or factorise(parts, ordering, tau)
    if factors and (verdict := _by_factors(factors, divided(parts, factors), most)):
        return verdict
    form = None if ordering.panels else diagonalise(parts, ordering, tau, tau / 2, most)
    return form and _by_factors(*form, most)


def _by_factors(factors: Factors | Skyline, split: Split, most: int) -> Verdict | None:
    """The verdict on T · split · Tᵀ, by an inertia count with no more than `most` factors."""
    low = np.flatnonzero(split.diagonal < 0)
    if low.size + split.columns.count > most:
        return None
    split = split.with_diagonal(low, -split.diagonal[low])
    if not split.columns.count:
        return Verdict(BY_FACTORISATION)
    if (verdict := _counted(split)) and verdict.is_negative:
        return Verdict.negative(factors.divide(verdict.directions, transposed=True))
    return verdict and Verdict(Evidence("proved", "a sparse factorisation and an inertia count"))


def _factorising_steps(X: Operator, tau: float, budget: Budget) -> float:
    """The steps of a probe that cost as much as a sparse factorisation that is yet to be tried."""
    parts = SparseParts.of(X) if budget.memory and X.n > FORMABLE else None
    if parts is None or factorable(X, tau, budget.memory, budget.spent):
        return np.inf
    fits = 8 * parts.sparse.band.nbytes <= budget.memory
    in_band = int(parts.sparse.band_cost / _STEP) + 1 if fits else np.inf
    return _SUPERLU_STEPS if in_band > _SUPERLU_STEPS and not parts.sparse.fills_in else in_band


def _forming_steps(X: Operator, budget: Budget) -> float:
    """The same for forming X and factorising it densely."""
    if 16 * X.n**2 > budget.memory:
        return np.inf
    is_at_hand = X.is_dense or (X.n <= FORMABLE and not X.is_external)
    return 0 if is_at_hand else (X.n + _CHOLESKY_STEPS * X.n**2) / 2


def _by_forming(X: Operator, tau: float) -> Verdict:
    factor, failed = _cholesky(X, tau)
    if not failed:
        return Verdict(Evidence("proved", "a Cholesky factorisation"))
    if X.n <= FORMABLE:  # then all the directions are affordable
        values, vectors = np.linalg.eigh(X.assembled())
        return Verdict.negative(vectors[:, : max(np.count_nonzero(values < -tau), 1)])
    # With A the block that was factorised and a the next column, (−A⁻¹a, 1, 0, …) is negative.
    last, column = failed - 1, factor[:, failed - 1].copy()
    factor[last:], column[last:] = 0.0, 0.0
    np.fill_diagonal(factor[last:, last:], 1.0)
    direction = -lapack.dpotrs(factor, column, lower=1)[0]
    direction[last] = 1.0
    return Verdict.negative(direction[:, None])


def _cholesky(X: Operator, tau: float) -> tuple[Array, int]:
    """The factor of X + τI below the diagonal; and the order of the minor that failed, or zero."""
    array = X.assembled()
    array[np.diag_indices(X.n)] += tau
    factor, failed = lapack.dpotrf(array.T, lower=1, overwrite_a=1, clean=0)
    return factor, int(failed)


def has_cholesky(X: Operator, tau: float) -> bool:
    return not _cholesky(X, tau)[1]
