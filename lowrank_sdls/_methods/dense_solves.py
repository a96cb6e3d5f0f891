"""Solves by full eigendecompositions, which several solvers call on."""

from dataclasses import replace

import numpy as np

from .._core.dense_dual import DenseDual
from .._core.driver import Outcome, drive
from .._core.dual_ascent import DualAscent, Method, converge
from .._core.infeasibility import Infeasible, proves
from .._core.monitor import Monitor
from .._core.problem import Problem
from .._operators import Dense
from .._spectrum.basis import Basis
from .._support.types import Array
from .newton import Newton

_WORTH_POLISHING = 200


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
    few = replace(problem, A=A.take(own), box=problem.box.take(own), initial=problem.initial[own])
    basis = Basis(few.G, few.A.frames)
    small = few.in_basis(Dense(basis.projected), few.A.seen_in(basis.size, basis.coordinates))
    dual = DenseDual(replace(small, rescaled="no"))
    dual.final = False
    try:
        converge(Newton(), dual, None, 1.0)
    except Infeasible as proof:
        ray = np.bincount(own, proof.ray, A.m)
        return ray if proves(problem, ray) else None
    return None
