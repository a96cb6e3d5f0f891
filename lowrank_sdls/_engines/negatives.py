"""Counting the negative eigenvalues beforehand, which decides between the routes."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._dual.problem import Problem
from .._operators import Diag, Operator, add
from .._operators.parts import linked_parts
from .._spectrum.estimates import spectral_norm
from .._spectrum.inertia import count_by_factorising, count_in_split, factorable
from .._spectrum.ldl import divided, factorise
from .._spectrum.quadrature import Quadrature
from .._support.caching import cached_property
from .._support.limits import BYTES_PER_PAIR, DENSE_BYTES, MINUTES_OF_DENSE, MOST_PAIRS
from .._support.threads import own_threads
from .._support.types import EPS, fits_float32

_FEW = 100  # a known bound this low serves in place of a count
_CLOSE = 1.25  # bounds within this factor of each other are worth no longer look


def capacity(problem: Problem) -> int:
    """How many negative eigenpairs the matrix-free routes can carry."""
    return int(min(problem.memory / (BYTES_PER_PAIR * problem.G.n), MOST_PAIRS))


class Count(NamedTuple):
    """`least` is a lower bound, and the only figure that a refusal or a message may rest on."""

    least: int
    likely: int
    is_exact: bool = False  # but for eigenvalues within the tolerance of zero

    @classmethod
    def exactly(cls, count: int) -> "Count":
        return cls(count, count, True)

    def describe(self, n: int) -> str:
        how = "about" if self.is_exact else "at least"
        return f"{how} {self.least:,} of {n:,} eigenvalues are negative"


@dataclass(frozen=True, eq=False)
class Negatives:
    """Counts of the eigenvalues below −τ. Each is taken once, when it is first asked for.

    Unless `thorough`, a large matrix or an operator is counted only if that takes no products.
    The iteration will find out anyway.
    """

    problem: Problem
    thorough: bool = False

    @cached_property
    def in_g(self) -> Count:
        return count_negatives(self.problem.G, self.problem, self.thorough)

    @cached_property
    def in_w(self) -> Count:
        """At the multipliers that ignore the cone."""
        problem, y = self.problem, self.problem.start_without_cone
        return count_negatives(problem.shifted(y), problem, self.thorough) if y.any() else self.in_g

    @cached_property
    def expected(self) -> Count:
        """`in_w`, or for low-rank constraints what follows from G's own count."""
        problem, y = self.problem, self.problem.start_without_cone
        if y.any() and not problem.A.is_low_rank:
            return self.in_w
        is_bounded = problem.negatives is not None and problem.negatives <= _FEW
        own = Count(0, problem.negatives or 0) if is_bounded else self.in_g
        down, up = (problem.A.adjoint(sign * y).negative_bound() for sign in (-1, 1))
        least = 0 if up is None else max(own.least - up, 0)
        return Count(
            least, min(own.likely + (down or 0), problem.G.n), own.is_exact and not y.any()
        )

    @cached_property
    def closely(self) -> "Negatives":
        return self if self.thorough else Negatives(self.problem, True)

    def describe(self) -> str:
        n, count = self.problem.G.n, self.expected
        words = (
            count.describe(n)
            if count.least >= 10
            else f"few of {n:,} eigenvalues were known to be negative"
        )
        return words + " under the constraints" * int(self.problem.start_without_cone.any())


def count_negatives(W: Operator, problem: Problem, thorough: bool) -> Count:
    """Exactly if that is cheap, and otherwise by quadrature.

    Lanczos cannot see eigenvalues that are tiny beside ‖W‖₂. Scaling the variables to one size,
    which keeps the count, removes one cause of those. For the other, a cluster around zero, a
    factorisation decides if it is affordable.
    """
    n, tau = W.n, problem.psd_tolerance(abs(problem.trace))
    if (W.rank() or 0) <= min(n // 4, MOST_PAIRS) and (split := W.split()) is not None:
        return Count.exactly(count_in_split(split, tau))
    if (linked := linked_parts(W)) and linked.rest.columns.count <= min(n // 4, MOST_PAIRS):
        return Count.exactly(count_in_split(linked.rotated()[1], tau))
    is_wanted = thorough or (n < MINUTES_OF_DENSE and not W.is_external)
    sparse = factorable(W, tau, problem.memory)
    is_thin = sparse is not None and sparse[0].rest.columns.count <= MOST_PAIRS
    if (
        sparse
        and is_thin
        and (is_wanted or not sparse[1].panels)
        and (factors := factorise(*sparse, tau))
    ):
        return Count.exactly(count_in_split(divided(sparse[0], factors), 0.0))
    if not is_wanted:
        return Count(0, 0)
    norm = problem.norm
    if problem.sizes is not None:
        scale = sp.diags_array(1 / np.sqrt(problem.sizes))
        W, tau = add(W, Diag(np.full(n, tau))).congruent(scale), 0.0
        norm = spectral_norm(W, problem.rng)
    many = min(capacity(problem), n // 12)
    affordable = n < MINUTES_OF_DENSE and DENSE_BYTES * n**2 <= problem.memory and not W.is_external
    with own_threads() if W.is_sparse else nullcontext():
        for rules, level in _looks(W, tau, norm, problem.rng, affordable):
            low, high = rules.limits(level)
            is_few = high <= many and not (thorough and low)
            if is_few or (high <= _CLOSE * low and not affordable):
                return Count(rules.at_least(level), round(low if is_few else (low + high) / 2))
    if affordable:
        return Count.exactly(count_by_factorising(add(W, Diag(np.full(n, tau))).assembled()))
    return Count(rules.at_least(level), round(low))


def _looks(
    W: Operator, tau: float, norm: float, rng: np.random.Generator, affordable: bool
) -> Iterator[tuple[Quadrature, float]]:
    """Ever longer runs of Lanczos, for as long as they cost less than the alternative; each with
    the level below which its nodes are truly negative."""
    if affordable and W.is_dense and fits_float32(norm) and (rough := W.single()):
        yield Quadrature.of(rough, rng, 16, np.float32), -max(tau, 1e-6 * norm)
        return
    for steps in (60, 240) if affordable else (30, 120, 480):
        yield Quadrature.of(W, rng, steps), -max(tau, 16 * EPS * norm, W.noise)
        if steps * W.n > 10**8:
            return
