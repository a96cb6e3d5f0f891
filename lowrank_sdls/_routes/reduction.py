"""The exact reduction for G = cI + low rank, under low-rank and trace constraints.

Let V span all the factors and constraint vectors. The problem is invariant under rotations of
V's complement, and its solution is unique, so X = V X̃ Vᵀ + β(I − VVᵀ). The complement then acts
as a single coordinate that holds β√(n − k), and what remains is an ordinary problem of size
k + 1. The negative part may have rank near n, as in Malick's (2001) calibration problem.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .._constraints import ConstraintMap, Terms
from .._dual.problem import Problem, Solution
from .._linalg import Columns, cross
from .._methods.driver import Outcome
from .._methods.monitor import Monitor
from .._operators import Dense, Diag, Factored, add
from .._orthonormal import span
from .._types import Array
from . import direct
from .request import Request


def reduced_size(problem: Problem) -> int | None:
    """The size that the problem shrinks to, if it has this form and shrinks enough."""
    split = problem.G.split()
    if split is None or np.ptp(split.diagonal) > 0:
        return None
    rest = _without_traces(problem.A)[1]
    size = split.columns.count + rest.rank + 1
    return size if rest.is_low_rank and size <= 0.8 * problem.G.n else None


def _without_traces(A: ConstraintMap) -> tuple[Array, ConstraintMap]:
    """For each constraint, the multiple of I that it is (or zero); and A without those."""
    multiples = np.zeros(A.m)
    entries = A.on_entries
    if entries is not None:
        for i in np.flatnonzero(np.diff(entries.coefficients.indptr) == A.n):
            core = entries.matrix_of(i)[1]
            if core.shape[0] == core.nnz == A.n and np.ptp(core.diagonal()) == 0:
                multiples[i] = core.diagonal()[0]
    rest = A.scaled(1.0 * (multiples == 0)).take(np.arange(A.m)) if multiples.any() else A
    return multiples, rest.with_few_entries_framed()


def solve(problem: Problem, request: Request, monitor: Monitor) -> Outcome:
    split, n = problem.G.split(), problem.G.n
    assert split is not None
    multiples, rest = _without_traces(problem.A)
    V = span(Columns(n, (*split.factors, *rest.frames)).toarray())
    k, c = V.shape[1], float(split.diagonal[0])
    identity = np.append(np.ones(k), np.sqrt(n - k))

    G = np.diag(c * identity)
    for factor, core in zip(split.factors, split.cores, strict=True):
        Factored(cross(V, factor), core).add_to(G[:k, :k])
    A = rest.seen_in(k + 1, lambda frame: np.pad(cross(V, frame), ((0, 1), (0, 0))))
    if multiples.any():
        index = np.arange(k + 1)
        traces = Terms(k + 1, None, index, index, sp.csr_array(np.outer(multiples, identity)))
        A = replace(A, parts=(traces, *A.parts))
    outcome = direct.dense(replace(problem, G=Dense(G), A=A), request, monitor)

    X = G if outcome.solution.array is None else outcome.solution.array
    shift = X[k, k] / identity[k] - c
    core = X[:k, :k] - G[:k, :k] - shift * np.eye(k)
    correction = add(Diag(np.full(n, shift)), Factored(V, (core + core.T) / 2))
    return replace(outcome, solution=Solution(correction))
