"""Constraints on betas, which are linear: a beta of β means cov(p, b) − β var(b) = 0."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._dual.constraints import ConstraintMap, Terms
from .._support.types import Array, Matrix
from .constraints import Constraint, Written, covariances
from .reading.space import Space

KEPT_SHARE = 0.01
"""Of its variance in G, which a benchmark keeps. Without any, it would meet every beta."""


@dataclass(eq=False, repr=False)
class Beta(Constraint):
    """Constrain the beta of each portfolio to a benchmark: their covariance over its variance.

    The benchmark's variance may move too, down to a hundredth of its value in G.

    Parameters
    ----------
    portfolios, benchmark : vectors as for `Covariance`
        Columns pair up in order, and a single column pairs with every column of the other.
    equal, lower, upper : scalar, (m,) array or Series
    relative : bool
        Whether the bounds are multiples of the beta in G.

    Examples
    --------
    >>> from lowrank_sdls import solve
    >>> view = Beta([1.0, 0.0], [0.0, 1.0], equal=0.5)
    >>> solve([[1.0, 0.0], [0.0, 1.0]], view).summary().after.round(6)
    array([0.5])
    """

    portfolios: Any
    benchmark: Any

    def _write(self, space: Space, name: str) -> Written:
        sides = {"portfolios": self.portfolios, "benchmark": self.benchmark}
        return covariances(space, sides, name)


def benchmark_variances(written: Written) -> tuple[Written, Array]:
    """The variances of a `Beta`'s benchmarks, and which of them goes with each covariance."""
    terms = written.terms
    used, which = np.unique(terms.cols, return_inverse=True)
    return Written(Terms.one_each(terms.n, terms.frame, used, used).low_rank()), which


@dataclass(frozen=True, eq=False)
class Betas:
    """A beta's own constraint holds its upper bound if it has one, and else its lower. The lower
    of two different bounds is held by a copy."""

    places: Array  # 3 rows: each one's covariance, its benchmark's variance, and the copy
    bounds: Array  # 2 rows, on the betas themselves

    @property
    def _subtracted(self) -> Array:
        """The multiple of the variance, for the constraint itself and for its copy."""
        lower, upper = self.bounds
        both = np.array([np.where(np.isfinite(upper), upper, lower), lower])
        return np.where(np.isfinite(both), both, 0.0)

    def mixing(self, m: int) -> Matrix:
        """What takes the covariances and variances to the values that are constrained."""
        own, variance, copy = self.places
        entries = self._subtracted.ravel(), (np.append(own, copy), np.tile(variance, 2))
        return sp.csr_array(sp.eye_array(m) - sp.csr_array(entries, (m, m)))

    def linear(self, A: ConstraintMap) -> ConstraintMap:
        mixing = self.mixing(A.m)
        parts = (replace(part, coefficients=mixing @ part.coefficients) for part in A.parts)
        return replace(A, parts=tuple(parts))

    def linear_bounds(self, bounds: Array, initial: Array) -> Array:
        (own, variance, copy), (lower, upper) = self.places, self.bounds
        has_lower, has_upper, bounds = np.isfinite(lower), np.isfinite(upper), bounds.copy()
        needs_copy = has_lower & has_upper & (lower < upper)
        bounds[0, own] = np.where(has_lower & ~needs_copy, 0.0, -np.inf)
        bounds[1, own] = np.where(has_upper, 0.0, np.inf)
        bounds[0, copy] = np.where(needs_copy, 0.0, -np.inf)
        bounds[0, variance] = KEPT_SHARE * initial[variance]
        bounds[1, copy] = bounds[1, variance] = np.inf
        return bounds

    def of(self, values: Array) -> Array:
        """The betas, from the values that are constrained."""
        own, variance = values[self.places[:2]]
        shares = np.divide(own, variance, out=np.zeros(own.size), where=variance > 0)
        return np.asarray(self._subtracted[0] + shares)
