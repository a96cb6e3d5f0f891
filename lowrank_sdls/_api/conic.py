"""Malick's (2004) general form: least squares over any cone whose projection is at hand."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from .._dual.constraints import Box
from .._dual.methods.quasi_newton import QuasiNewton, bfgs_steps
from .._dual.problem import MARGIN, Evaluation
from .._inputs.reading.labels import is_operator
from .._inputs.reading.scalars import in_range
from .._inputs.reading.space import Space, numbers
from .._support.linalg import dense
from .._support.types import EPS, Array
from .results.result import ConvergenceWarning


@dataclass(frozen=True, eq=False)
class ConicResult:
    """The outcome of `project_conic`.

    Attributes
    ----------
    x : ndarray
        In the cone, and shaped like the point.
    multipliers : ndarray
        y, with x = project(point − Aᵀy).
    success : bool
    nit : int
    violation : float
        The largest miss of Ax = b, relative to b; or where b is zero, to the size of Ax's terms.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> found = sdls.project_conic([2.0, -1.0], lambda x: x.clip(0), [[1, 1]], [1])
    >>> found.success, found.x.round(4)
    (True, array([1., 0.]))
    """

    x: Array
    multipliers: Array
    success: bool
    nit: int
    violation: float


@dataclass(frozen=True, eq=False)
class _Projected(Evaluation):
    x: Array


def project_conic(
    point: Any,
    project: Callable[[Array], Any],
    A: Any,
    b: Any,
    *,
    rtol: float = 1e-6,
    maxiter: int = 3000,
) -> ConicResult:
    """Project a point onto {x : Ax = b} ∩ K, for a closed convex cone K.

    Parameters
    ----------
    point : array_like
    project : callable
        The Euclidean projection onto K, taking and returning arrays shaped like `point`.
    A : (m, point.size) array, sparse array or LinearOperator
        Acts on the flattened point. An operator needs `rmatvec`.
    b : (m,) array_like
    rtol : float
        On each constraint, and on the objective.
    maxiter : int
        Of the quasi-Newton method on the dual.

    Examples
    --------
    The probability simplex is the nonnegative orthant cut by a plane:

    >>> found = project_conic([0.9, 0.7, -1.0], lambda x: x.clip(0), [[1, 1, 1]], [1])
    >>> found.x.round(4)
    array([0.6, 0.4, 0. ])
    """
    point = dense(numbers(point, "point"))
    in_range(rtol, "rtol", 1e-15, 0.5)
    in_range(maxiter, "maxiter", 0, kind=Integral)
    A = A if is_operator(A) else aslinearoperator(numbers(A, "A"))
    if A.shape[1] != point.size:
        raise ValueError(
            f"A has shape {A.shape}; expected {point.size} columns, one for each entry"
        )
    b, c = Space(A.shape[0]).vector(b, "b"), point.ravel()
    # Rows of about unit norm, from a sketch, make the first steps the right length.
    sketch = A.matmat(np.random.default_rng(0).standard_normal((c.size, 16)))
    norms = np.sqrt(np.mean(sketch**2, axis=1))
    norms[norms == 0] = 1.0

    def evaluate(y: Array) -> _Projected:
        x = numbers(project((c - A.rmatvec(y / norms)).reshape(point.shape)), "project(x)").ravel()
        if x.size != c.size:
            raise ValueError(f"project returned {x.size} entries for a point of {c.size}")
        return _Projected(y, A.matvec(x) / norms, -float(x @ x) / 2, 8 * EPS * float(x @ x), x)

    natural = max(np.abs(b / norms).max(initial=0.0), np.sqrt(np.mean(c**2))) or 1.0
    box = Box.equal(b / norms, np.where(b != 0, np.abs(b) / norms, natural))
    first = evaluate(np.zeros(b.size))
    steps = itertools.chain([first], bfgs_steps(evaluate, box, first, QuasiNewton().memory))
    for nit, found in enumerate(steps):
        violation = box.worst_violation(found.values)
        residual = np.maximum(np.abs(found.values - box.lower) - 16 * EPS * natural, 0.0)
        error = np.abs(found.y) @ residual + residual @ residual / 2
        success = violation <= rtol and error <= MARGIN * rtol * np.sum((found.x - c) ** 2) / 2
        if success or nit >= maxiter or np.abs(found.y).max() > natural / EPS:
            break
    if not success:
        message = (
            f"The relative violation is still {violation:.1e}; perhaps no point of the cone has "
            "Ax = b"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return ConicResult(found.x.reshape(point.shape), found.y / norms, bool(success), nit, violation)
