"""Solves by full eigendecompositions, which several engines call on."""

from dataclasses import replace

import numpy as np

from ..._operators import Dense
from ..._spectrum.basis import Basis
from ..._support.types import Array
from ..dense_dual import DenseDual
from ..driver import Outcome, drive
from ..dual_ascent import DualAscent, Method, converge
from ..infeasibility import Infeasible, proves
from ..monitor import Monitor
from ..problem import Dual, Problem
from .newton import Newton

_WORTH_POLISHING = 200  # up to this size, one more step takes only milliseconds


def solve_densely(
    problem: Problem, start: Array | None, monitor: Monitor, method: Method | None = None
) -> Outcome:
    method = method or Newton()
    is_newton = isinstance(method, Newton)
    polish = is_newton and problem.G.n <= _WORTH_POLISHING
    dual = DenseDual(problem, mixed=is_newton)
    return drive(DualAscent(method, dual, start, polish=polish), monitor)


def low_rank_contradiction(problem: Problem) -> Array | None:
    """A proof that the low-rank constraints alone cannot be met, if there is one.

    That is decided on their span, where Newton's method is cheap. A gradient method would take
    hundreds of steps to find it out.
    """
    A = problem.A.low_rank_if_small()
    is_low_rank = np.ones(A.m, bool)
    if A.on_entries is not None:
        is_low_rank = np.diff(A.on_entries.coefficients.indptr) == 0
    if (own := np.flatnonzero(is_low_rank)).size < 2:
        return None
    if (found := contradiction_on_span(replace(problem, A=A).with_only(own))) is None:
        return None
    return np.bincount(own, found, A.m)


def contradiction_on_span(problem: Problem) -> Array | None:
    """The same, if all the constraints are of low rank."""
    basis = Basis(problem.G, problem.A.frames)
    A = problem.A.seen_in(basis.size, basis.coordinates)
    dual = DenseDual(problem.in_basis(Dense(basis.projected), A))
    dual.final = False
    ray = ray_of(dual)
    return ray if ray is not None and proves(problem, ray) else None


def ray_of(dual: Dual) -> Array | None:
    try:
        converge(Newton(), dual, None, 1.0)
    except Infeasible as proof:
        return proof.ray
    return None
