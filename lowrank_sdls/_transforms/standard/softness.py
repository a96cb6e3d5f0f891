"""Scaling the penalties of soft views, where X cannot move as freely as in the plain norm.

In the plain norm, a multiplier y moves its constraint's value by y. A view of confidence c then
goes the fraction c of its way if its softness is (1 − c)/c. Under a form for X or entry weights, it
moves the value by ρy, where ρ is the squared norm of A_i among the moves that are allowed. For a
large book on a sparse pattern ρ is tiny, and an unscaled penalty would leave the view unheard.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..._dual.constraints import ConstraintMap
from ..._engines.models.engine import standardized
from ..._engines.models.factors.start import leading_eigenpairs
from ..._engines.models.factors.target import TIE_BREAK
from ..._engines.pattern.couplings import Couplings
from ..._engines.pattern.pattern_program import entry_weights
from ..._engines.pattern.triangle import Triangle
from ..._engines.task import Task
from ..._support.deadline import checkpoint
from ..._support.linalg import column_dots
from ..._support.orthonormal import span
from ..._support.types import Array

_FIXED = 1e-12  # a ρ of rounding size: the value cannot move, and any penalty will do


def with_scaled_softness(task: Task) -> Task:
    problem, box = task.problem, task.problem.box
    if not (task.options.has_own_engine and box.is_soft.any()):
        return task
    responses, A = np.ones(problem.A.m), problem.A.take(np.flatnonzero(box.is_soft))
    responses[box.is_soft] = (_on_factors if task.options.form.is_model else _on_entries)(A, task)
    box = replace(box, softness=box.softness * responses)
    return replace(task, problem=replace(problem, box=box))


def _on_entries(A: ConstraintMap, task: Task) -> Array:
    is_pattern = task.options.form.is_pattern
    allowed = task.call.given.pattern if is_pattern else sp.csr_array(np.ones((A.n, A.n), bool))
    triangle = Triangle.of(allowed)
    weights = entry_weights(triangle, task.options.entry_weights)[1]
    found = Couplings.of(A, triangle).gram(1 / (weights * triangle.copies)).diagonal
    return np.where(found * weights.max() > _FIXED, found, 1 / weights.max())


def _on_factors(A: ConstraintMap, task: Task) -> Array:
    """X moves on the span Q of the loadings; off it too, if those are free; and on its diagonal."""
    form, problem, (found, on_diagonal) = task.options.form, task.problem, np.empty((2, A.m))
    H, has_specific = task.options.entry_weights, form.keyword != "rank"
    h = 1.0 if H is None else np.maximum(H.diagonal() ** 2, TIE_BREAK)
    if form.columns:
        Q = leading_eigenpairs(problem.G, form.columns, problem.rng)[1]
    else:
        Q = span(standardized(task.call.given.as_model[0], task).columns.toarray())
    for i in range(A.m):
        checkpoint()
        matrix = A.take(np.array([i])).adjoint(np.ones(1))
        inside = Q.T @ (product := matrix.matmat(Q))
        across = (product - Q @ inside) * bool(form.columns)
        left = matrix.diagonal() - column_dots((Q @ inside + 2 * across).T, Q.T)
        found[i] = np.sum(inside**2) + 2 * np.sum(across**2)
        on_diagonal[i] = left @ (left / h) * has_specific
    if H is not None:  # a move of the factors spreads over many entries, at their mean weight
        counted = H.power(2).sum() - H.diagonal() @ H.diagonal() * has_specific
        found /= counted / A.n**2 or 1.0
    found += on_diagonal
    return np.where(found > _FIXED, found, 1.0)
