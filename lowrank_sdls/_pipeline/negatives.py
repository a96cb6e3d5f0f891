"""Estimating how many eigenvalues will be negative, which decides between the routes."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._core.problem import Problem
from .._operators import Diag, Operator, add
from .._operators.parts import linked_parts
from .._spectrum.certify import factorable
from .._spectrum.estimates import (
    SpectrumEstimate,
    count_by_factorising,
    count_in_split,
    estimate_spectrum,
    spectral_norm,
)
from .._spectrum.ldl import divided, factorise
from .._support.limits import BYTES_PER_PAIR, DENSE_BYTES, MINUTES_OF_DENSE, MOST_PAIRS
from .._support.threads import own_threads
from .._support.types import fits_float32

_FEW = 100


def capacity(problem: Problem) -> int:
    """How many negative eigenpairs the matrix-free routes can carry."""
    return int(min(problem.memory / (BYTES_PER_PAIR * problem.G.n), MOST_PAIRS))


@dataclass(frozen=True, eq=False)
class Negatives:
    """Counts of the eigenvalues below −τ. Each is taken once, when it is first asked for.

    Unless `thorough`, a large problem gets one short look, and is then left to the iteration.
    """

    problem: Problem
    thorough: bool = False

    @cached_property
    def in_g(self) -> int:
        return self._count(self.problem.G)

    @cached_property
    def in_w(self) -> int:
        """At the multipliers that ignore the cone."""
        return self._count(self.problem.shifted(self.problem.start_without_cone))

    @cached_property
    def expected(self) -> int:
        """`in_w`, or for low-rank constraints a bound on it that costs nothing."""
        problem, y = self.problem, self.problem.start_without_cone
        if y.any() and not problem.A.is_low_rank:
            return self.in_w
        pushed = problem.A.adjoint(-y).negative_bound() or 0  # which leaves only G's to count
        return min(pushed + (problem.negatives or 0 if self._bounded else self.in_g), problem.G.n)

    def _count(self, W: Operator) -> int:
        return count_negatives(W, self.problem, self.thorough or W.n < MINUTES_OF_DENSE)

    def recount(self) -> int:
        return self._thorough.expected if self.problem.G.n >= MINUTES_OF_DENSE else 0

    @cached_property
    def _thorough(self) -> "Negatives":
        return self if self.thorough else Negatives(self.problem, True)

    @property
    def _bounded(self) -> bool:
        return self.problem.negatives is not None and self.problem.negatives <= _FEW

    def describe(self) -> str:
        n, pushed = self.problem.G.n, self.problem.start_without_cone.any()
        how_many = f"about {self.expected:,}"
        if self.expected < 10 or (self._bounded and self.expected <= _FEW):
            how_many = "few"  # a count this low is a guess or a bound
        return f"{how_many} of {n:,} eigenvalues are negative" + " under the constraints" * int(
            pushed
        )


def count_negatives(W: Operator, problem: Problem, thorough: bool = True) -> int:
    """Look until it is plain whether the count is large or small, or looking gets costly.

    Lanczos cannot see eigenvalues that are tiny beside ‖W‖₂. Scaling the variables to one size,
    which keeps the count, removes one cause of those. For the other, a cluster around zero, a
    factorisation decides if it is affordable.
    """
    n, tau = W.n, problem.psd_tolerance(abs(problem.trace))
    if (W.rank() or 0) <= min(n // 4, MOST_PAIRS) and (split := W.split()) is not None:
        return count_in_split(split, tau)
    if (linked := linked_parts(W)) and linked.rest.columns.count <= min(n // 4, MOST_PAIRS):
        return count_in_split(linked.rotated()[1], tau)
    sparse = factorable(W, tau, problem.memory)
    is_thin = sparse is not None and sparse[0].rest.columns.count <= MOST_PAIRS
    is_thin &= thorough or not (sparse and sparse[1].panels)
    if sparse and is_thin and (factors := factorise(*sparse, tau)):
        return count_in_split(divided(sparse[0], factors), 0.0)
    norm = problem.norm
    if problem.sizes is not None:
        scale = sp.diags_array(1 / np.sqrt(problem.sizes))
        W, tau = add(W, Diag(np.full(n, tau))).congruent(scale), 0.0
        norm = spectral_norm(W, problem.rng)
    many = min(capacity(problem), n // 12)
    affordable = n < MINUTES_OF_DENSE and DENSE_BYTES * n**2 <= problem.memory
    with own_threads() if W.is_sparse else nullcontext():
        for found in _looks(W, tau, norm, problem.rng, affordable):
            is_few = not thorough and found.negatives <= many / 4
            if is_few or found.at_least > many or found.at_most <= many:
                return found.negatives
    if affordable and not W.is_external:
        return count_by_factorising(add(W, Diag(np.full(n, tau))).assembled())
    return found.negatives if affordable else found.at_least


def _looks(
    W: Operator, tau: float, norm: float, rng: np.random.Generator, affordable: bool
) -> Iterator[SpectrumEstimate]:
    """Ever longer runs of Lanczos, for as long as they cost less than the alternative."""
    if affordable and W.is_dense and fits_float32(norm) and (rough := W.single()):
        yield estimate_spectrum(rough, max(tau, 1e-6 * norm), rng, 16, np.float32)
        return
    for steps in (60, 240) if affordable else (30, 120, 480, 1920):
        yield estimate_spectrum(W, tau, rng, steps)
        if steps * W.n > 10**8:
            return
