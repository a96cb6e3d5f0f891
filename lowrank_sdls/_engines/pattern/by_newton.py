"""A small pattern as an ordinary problem for Newton's method, with the zeros as constraints."""

from dataclasses import replace

import numpy as np

from ..._dual.constraints import Box, ConstraintMap, Terms
from ..._dual.driver import Outcome
from ..._dual.methods.dense_solves import solve_densely
from ..._dual.methods.proximal_point import Subproblems, solve_weighted
from ..._dual.monitor import Monitor, Status
from ..._dual.problem import Problem
from ..._dual.warm_start import WarmStart
from ..._operators import Dense, Sparse
from ..._spectrum.evidence import BY_EIGENVALUES
from ..._support.types import EPS, Array
from ..task import Task
from .pattern_program import Pattern, PatternProgram


def by_newton(task: Task, pattern: Pattern, monitor: Monitor) -> Outcome:
    problem, program = task.problem, PatternProgram(task.problem, pattern)
    m, triangle = problem.A.m, program.triangle
    rows, cols = np.nonzero(np.triu(pattern.allowed.toarray() == 0, 1))
    padded = _with_zeros(program, rows, cols)
    G = padded.G.toarray()
    if pattern.weights is None:
        start = _earlier_multipliers(program, task.warm_start, rows, cols)
        outcome = solve_densely(padded, start, monitor)
    else:
        H = triangle.matrix(np.sqrt(program.squares)).toarray()
        outcome = solve_weighted(Subproblems(padded, H, G, None), monitor)
    if outcome.ray is not None:
        return Outcome.unsolved(problem, outcome.status, outcome.method, outcome.ray[:m])
    array = G if outcome.solution.array is None else outcome.solution.array
    x = program.clip(array[triangle.rows, triangle.cols] - program.deflation)
    x = program.raised(x, _deficit(triangle.matrix(x).toarray()))
    status, objective = outcome.status, program.misfit(x)
    bound = max(outcome.bound + padded.box.penalty(outcome.y) - program.penalty(x), 0.0)
    if status in (Status.CONVERGED, Status.STALLED, Status.MAX_ITERATIONS):
        allowed = program.allowance(bound, problem.rtol) + outcome.noise
        if objective - bound <= allowed and program.violation(x) <= problem.rtol / 2:
            status = Status.CONVERGED
        elif status is Status.CONVERGED:
            status = Status.STALLED
    values, vectors = np.linalg.eigh(padded.shifted(outcome.y).toarray())
    warm = WarmStart(outcome.y[:m], vectors[:, values < 0] * np.sqrt(-values[values < 0]))
    return Outcome(
        status=status,
        method="newton",
        y=program.with_soft_multipliers(x, outcome.y[:m]),
        solution=program.solution(x, singular=outcome.solution.singular),
        objective=objective,
        bound=bound,
        noise=outcome.noise,
        evidence=BY_EIGENVALUES,
        warm_start=warm,
    )


def _with_zeros(program: PatternProgram, rows: Array, cols: Array) -> Problem:
    """The problem in X + deflation, with these entries of X constrained to zero.

    What is left on them ends up on the diagonal, so they are held tighter than the rest.
    """
    problem, n, matrix = program.problem, program.triangle.n, program.triangle.matrix
    zeros = ConstraintMap.stack(n, [Terms.one_each(n, None, rows, cols)])
    A = ConstraintMap.stack(n, [program.A, zeros.scaled(np.full(rows.size, np.sqrt(2)))])
    at_zero = Box.equal(np.zeros(rows.size), np.full(rows.size, problem.norm / n))
    deflated = A.measure(Sparse(matrix(program.deflation)))
    box = Box.stack(program.whole_box, at_zero).shifted(deflated)
    G, rtol = (
        Dense(matrix(program.target + program.deflation).toarray()),
        max(problem.rtol / 100, 1e-12),
    )
    padded = replace(problem, G=G, A=A, box=box, initial=A.measure(G), rtol=rtol, rescaled="no")
    return padded.low_rank_if_small()


def _earlier_multipliers(
    program: PatternProgram, warm: WarmStart, rows: Array, cols: Array
) -> Array | None:
    """The zeros' own follow from the cone's, whose root an earlier run left in `vectors`."""
    if warm.y is None or warm.vectors is None:
        return None
    left = warm.vectors @ warm.vectors.T - program.problem.A.adjoint(warm.y).toarray()
    return np.concatenate([warm.y, np.zeros(program.A.m - warm.y.size), 2**0.5 * left[rows, cols]])


def _deficit(X: Array) -> Array:
    """What to add to the diagonal to make X PSD, at each variable's own scale.

    The least eigenvalue decides that, unless it is lost in the rounding of the largest.
    """
    values = np.linalg.eigvalsh(X)
    rounding = 8 * EPS * np.abs(values).max()
    if abs(values[0]) < rounding:
        sizes = np.maximum(np.abs(X.diagonal()), EPS**2 * rounding)
        scaled = X / np.sqrt(sizes) / np.sqrt(sizes)[:, None]
        own = max(-np.linalg.eigvalsh(scaled)[0], 0.0) * sizes
        if own.max() < 2 * rounding:
            return np.asarray(own)
    return np.full(len(X), max(rounding - values[0], 0.0))
