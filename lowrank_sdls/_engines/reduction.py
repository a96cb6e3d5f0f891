"""The exact reduction for G = cI + low rank, under low-rank and trace constraints.

Let V span all the factors and constraint vectors. The problem is invariant under rotations of
V's complement, and its solution is unique, so X = V X̃ Vᵀ + β(I − VVᵀ). The complement then acts
as a single coordinate that holds β√(n − k), and what remains is an ordinary problem of size
k + 1. The negative part may have rank near n, as in Malick's (2001) calibration problem.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from .._dual.constraints import ConstraintMap, Terms
from .._dual.driver import Outcome
from .._dual.methods.dense_solves import solve_densely
from .._dual.monitor import Monitor
from .._dual.problem import Problem, Solution
from .._operators import Dense, Diag, Factored, add
from .._support.limits import DENSE_BYTES, FLOPS
from .._support.linalg import Columns, cross
from .._support.orthonormal import span
from .._support.types import EPS, Array
from .task import Engine, Plan, Task

_SHARE = 0.02  # of the objective's allowance; the trace can be several times the guess


class ReductionEngine(Engine):
    name = "scalar-plus-low-rank"

    def plan(self, task: Task) -> Plan | None:
        problem, n, rank = task.problem, task.problem.G.n, task.problem.G.rank()
        if rank is None or not task.wants_structure:
            return None
        # Weights of 1/v on a floor in proportion to v leave a multiple of I only to rounding.
        diagonal = sum((t.values for t in problem.G.terms() if isinstance(t, Diag)), np.zeros(n))
        if np.ptp(diagonal) > 8 * EPS * np.abs(diagonal).max() + _negligible(problem, diagonal):
            return None
        multiples, rest = _without_traces(problem.A)
        size = rank + rest.rank + 1
        memory = 32.0 * n * size + DENSE_BYTES * size**2
        if not rest.is_low_rank or size > 0.8 * n or memory > problem.memory:
            return None
        seconds = (10 * n * size**2 + 100 * size**3) / FLOPS
        reason = (
            f"G - floor is a multiple of I plus low rank, which leaves a problem of size {size}"
        )
        return Plan(self.name, reason, memory, partial(_solve, task, multiples, rest), seconds)


def _negligible(problem: Problem, diagonal: Array) -> float:
    """An unevenness of G's diagonal, such as a floor's margin, that costs the bound little.

    The cost is that times the trace of the cone's multiplier, which is guessed here, and measured
    once it is known.
    """
    n, scale = diagonal.size, float(np.abs(diagonal).max())
    if np.ptp(diagonal) > problem.rtol * scale:
        return 0.0
    least = max(problem.bound_without_cone(problem.start_without_cone), 0.0)
    trace = n * scale + np.sqrt(2 * n * least)
    return float(_SHARE * problem.allowance(least) / trace) if trace else 0.0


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
    return multiples, rest.low_rank_if_small()


def _solve(task: Task, multiples: Array, rest: ConstraintMap, monitor: Monitor) -> Outcome:
    problem, n, split = task.problem, task.problem.G.n, task.problem.G.split()
    assert split is not None
    V = span(Columns(n, (*split.factors, *rest.frames)).toarray())
    k, c = V.shape[1], float(split.diagonal.min())
    uneven = split.diagonal - c  # this stays in X as it is, and is PSD
    aside = problem.A.measure(Diag(uneven))
    problem = replace(problem, box=problem.box.shifted(-aside), initial=problem.initial - aside)
    identity = np.append(np.ones(k), np.sqrt(n - k))

    G = np.diag(c * identity)
    for factor, core in zip(split.factors, split.cores, strict=True):
        Factored(cross(V, factor), core).add_to(G[:k, :k])
    A = rest.seen_in(k + 1, lambda frame: np.pad(cross(V, frame), ((0, 1), (0, 0))))
    if multiples.any():
        index = np.arange(k + 1)
        traces = Terms(k + 1, None, index, index, sp.csr_array(np.outer(multiples, identity)))
        A = replace(A, parts=(traces, *A.parts))
    outcome = solve_densely(problem.in_basis(Dense(G), A), task.warm_start.y, monitor)

    X = G if outcome.solution.array is None else outcome.solution.array
    shift = X[k, k] / identity[k] - c
    core = X[:k, :k] - G[:k, :k] - shift * np.eye(k)
    correction = add(Diag(np.full(n, shift)), Factored(V, (core + core.T) / 2))
    evidence = outcome.evidence._replace(slack=0.0)  # V mixes the variables
    multiplier = add(correction, problem.A.adjoint(outcome.y))
    bound = outcome.bound - (uneven @ multiplier.diagonal() if uneven.any() else 0.0)
    solution = Solution(correction, singular=outcome.solution.singular)
    return replace(outcome, solution=solution, evidence=evidence, bound=float(bound))
