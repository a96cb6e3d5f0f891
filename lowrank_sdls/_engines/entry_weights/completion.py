"""The completion of greatest determinant, by Newton's method on the missing entries.

Where no completion is definite, det(X + δI) is maximised instead, for a δ that falls towards zero.
The result is then within about δ of the limit, and PSD only to δ.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from ..._dual.constraints import Box, ConstraintMap
from ..._dual.methods.line_search import HALVING, backtrack
from ..._dual.quadratic_model import Hessian, model_step
from ..._operators import Dense
from ..._support.deadline import checkpoint
from ..._support.linalg import symmetrized
from ..._support.types import EPS, Array

# On X scaled to a unit diagonal. Newton's system has the condition number 1/δ², so δ ends here.
_SHIFTS = 10.0 ** -np.arange(7)
_DIRECT = 1500  # missing pairs, up to which that system is factorised
_MOST_STEPS, _MOST_CG_STEPS = 60, 500  # at one δ; any iterate is a valid completion


def by_regression(G: Array, free: Array) -> Array | None:
    """A definite completion, if regressing each variable on its known neighbours gives one.

    The variables are taken by maximum cardinality search. For a chordal pattern, such as blocks
    that overlap, this gives the completion of greatest determinant whenever a definite one exists.
    """
    X, is_done, counts = G.copy(), np.zeros(len(G), bool), np.zeros(len(G))
    while not is_done.all():
        checkpoint()
        first = int(np.argmax(np.where(is_done, -1, counts)))
        alike = np.flatnonzero(~is_done & (free == free[first]).all(axis=1))
        known, unknown = (
            np.flatnonzero(is_done & ~free[first]),
            np.flatnonzero(is_done & free[first]),
        )
        try:
            np.linalg.cholesky(X[np.ix_(*[np.append(known, alike)] * 2)])
            slopes = np.linalg.solve(X[np.ix_(known, known)], X[np.ix_(known, alike)])
        except np.linalg.LinAlgError:
            return None
        X[np.ix_(unknown, alike)] = filled = X[np.ix_(unknown, known)] @ slopes
        X[np.ix_(alike, unknown)] = filled.T
        is_done[alike], counts = True, counts + alike.size * ~free[first]
    return X


def completed(X: Array, free: Array, A: ConstraintMap, box: Box) -> Array:
    """Change the PSD X where `free` is true off the diagonal, and keep A(X) in the box."""
    deviations = np.sqrt(np.maximum(X.diagonal(), 0.0))
    is_live = deviations > 1e-14 * deviations.max()
    rows, cols = np.nonzero(np.triu(free & is_live & is_live[:, None], 1))
    if not rows.size:
        return X
    deviations[~is_live] = deviations.max()
    values, units = A.measure(Dense(X)), np.outer(deviations, deviations)
    A = A.congruent(sp.diags_array(deviations))
    start = X / units + np.diag(1.0 * ~is_live)
    gaps = _Gaps(start, rows, cols, A, box.shifted(-box.clip(values))).with_constraints_on_gaps()
    if gaps.is_centre():
        return X
    change = np.zeros(rows.size)
    for shift in _SHIFTS:
        goal = 1e-2 if shift > _SHIFTS[-1] else 1e-6
        change = gaps.centred(gaps.drawn_in(change, shift), shift, goal)
        if np.linalg.eigvalsh(gaps.start + gaps.matrix(change))[0] > shift:
            change = gaps.centred(change, 0.0, 1e-12)
            break
    return np.asarray(X + units * gaps.matrix(change))


@dataclass(frozen=True, eq=False)
class _Gaps:
    """The unknowns are changes to `start` at (rows, cols). The box bounds the change in A(X)."""

    start: Array
    rows: Array
    cols: Array
    A: ConstraintMap
    box: Box

    def matrix(self, change: Array) -> Array:
        out = np.zeros(self.start.shape)
        out[self.rows, self.cols] = out[self.cols, self.rows] = change
        return out

    def _measure(self, change: Array) -> Array:
        return self.A.measure(Dense(self.matrix(change)))

    def _adjoint(self, y: Array) -> Array:
        return 2 * self.A.adjoint(y).entries(self.rows, self.cols)

    def with_constraints_on_gaps(self) -> "_Gaps":
        norms = self.A.norms()
        seen = self._measure(np.random.default_rng(0).uniform(1, 2, self.rows.size))
        kept = np.flatnonzero(np.abs(seen) > 1e-12 * norms)
        A = self.A.take(kept).scaled(1 / norms[kept])
        box = self.box.take(kept).scaled(1 / norms[kept])
        return replace(self, A=A, box=box)

    def _logdet(self, change: Array, shift: float) -> float:
        shifted = self.start + self.matrix(change) + shift * np.eye(len(self.start))
        try:
            return float(2 * np.log(np.linalg.cholesky(shifted).diagonal()).sum())
        except np.linalg.LinAlgError:
            return -np.inf

    def is_centre(self) -> bool:
        """Whether the start is definite, and its inverse zero at the gaps."""
        try:
            factor = scipy.linalg.cho_factor(self.start)
        except np.linalg.LinAlgError:
            return False
        inverse = scipy.linalg.cho_solve(factor, np.eye(len(self.start)))
        scale = np.sqrt(np.abs(inverse.diagonal()))
        return bool(
            np.all(
                np.abs(inverse[self.rows, self.cols]) <= 1e-11 * scale[self.rows] * scale[self.cols]
            )
        )

    def drawn_in(self, change: Array, shift: float) -> Array:
        """Towards the start, which is PSD, until well inside the shifted cone."""
        for share in (1.0, 0.99, 0.9, 0.5, 0.05):
            if np.isfinite(self._logdet(share * change, shift / 2)):
                return share * change
        return 0 * change

    def centred(self, change: Array, shift: float, goal: float) -> Array:
        """Until Newton's decrement is below the goal."""
        value, y = self._logdet(change, shift), np.zeros(self.A.m)
        for _ in range(_MOST_STEPS if np.isfinite(value) else 0):
            checkpoint()
            X = self.start + self.matrix(change) + shift * np.eye(len(self.start))
            inverse = np.linalg.inv(X)
            divide, slope = self._divider(X, inverse), 2 * inverse[self.rows, self.cols]
            step = divide(slope)
            if y.size:
                y, step = self._constrained(divide, change, step, y)
            gain = float(slope @ step)
            if (found := self._search(change, step, shift, value, gain)) is None:
                break
            change, value = found
            if gain <= goal:
                break
        return change

    def _search(
        self, change: Array, step: Array, shift: float, value: float, slope: float
    ) -> tuple[Array, float] | None:
        def trial(length: float) -> tuple[tuple[Array, float], float, float]:
            found = self._logdet(moved := change + length * step, shift)
            return (moved, found), found - value, length * slope

        return backtrack(trial, 20, HALVING, sufficient=0.1, credit=100 * len(self.start) * EPS)

    def _constrained(
        self, divide: Callable[[Array], Array], change: Array, step: Array, y: Array
    ) -> tuple[Array, Array]:
        responses = np.array([divide(self._adjoint(unit)) for unit in np.eye(y.size)])
        curvature = np.array([self._measure(response) for response in responses])
        values = self._measure(change + step - y @ responses)
        y = model_step(Hessian.explicit(symmetrized(curvature)), self.box, y, values, 0.0, 0.0)
        return y, step - y @ responses

    def _divider(self, X: Array, inverse: Array) -> Callable[[Array], Array]:
        """Solves with the Hessian, inverse ⊗ inverse on the gaps. X ⊗ X preconditions it."""
        r, c, shape = self.rows, self.cols, (self.rows.size,) * 2
        if r.size <= _DIRECT:
            hessian = inverse[np.ix_(r, r)] * inverse[np.ix_(c, c)]
            hessian += inverse[np.ix_(r, c)] * inverse[np.ix_(c, r)]
            hessian[np.diag_indices(r.size)] *= 1 + 8 * r.size * EPS
            factors = scipy.linalg.lu_factor(2 * hessian)
            return lambda rhs: np.asarray(scipy.linalg.lu_solve(factors, rhs))
        forth, back = (
            LinearOperator(shape, lambda h, M=M: (M @ self.matrix(h) @ M)[r, c], dtype=float)
            for M in (inverse, X)
        )
        options = {"rtol": 1e-4, "maxiter": _MOST_CG_STEPS, "callback": lambda _: checkpoint()}
        return lambda rhs: np.asarray(cg(forth, rhs / 2, M=back, **options)[0])
