"""Lower bounds on the objective of every X with few factors. Any multipliers give one."""

from dataclasses import dataclass

import numpy as np

from ...._dual.problem import quadratic_part
from ...._operators import Diag, Factored, Operator, add
from ...._spectrum.check import Budget, check_psd
from ...._spectrum.lanczos import extreme_eigenvalues
from ...._support.limits import FORMABLE, SLOW_EIGENVALUES
from ...._support.linalg import symmetrized
from ...._support.orthonormal import orthonormalize
from ...._support.types import EPS, Array
from .target import Target

_LANCZOS_STEPS, _CLEARANCE = 40, 0.02  # of the spectrum's width: a probe then takes 100 steps


@dataclass(frozen=True, eq=False)
class Bounds:
    """With W = G − A*(y), the objective is at least a known term plus ½‖X − W‖²."""

    target: Target
    y: Array

    @property
    def _W(self) -> Operator:
        return self.target.program.problem.shifted(self.y)

    @property
    def _is_formed(self) -> bool:
        problem = self.target.program.problem
        largest = SLOW_EIGENVALUES if problem.G.is_dense else FORMABLE
        return problem.G.n <= largest and 24 * problem.G.n**2 <= problem.memory

    def by_rank(self, Y: Array) -> float:
        """No PSD matrix of rank r is nearer to W than its r greatest eigenpairs (Eckart and Young).
        At the multipliers of a global optimum, this bound is usually exact."""
        problem, count = self.target.program.problem, Y.shape[1]
        if self._is_formed:
            values = np.linalg.eigvalsh(self._W.assembled())[-count:]
        else:
            values = _leading_from_above(self._W, Y, problem.rng)
        kept = float(np.sum(np.maximum(values, 0.0) ** 2))
        rounding = 8 * EPS * np.sqrt(len(Y)) * (self.target.square + kept)
        return float((self.target.square - kept) / 2 - problem.box.support(self.y) - rounding)

    def by_blocks(self, count: int) -> float:
        """Off the diagonal, any block of a model with k factors has rank k at most."""
        if not self._is_formed:
            return 0.0
        problem = self.target.program.problem
        known, noise = quadratic_part(problem, self.y, problem.A.gram(self.y), 0.0)
        return known - noise - problem.box.support(self.y) + _tails(self._W.assembled(), count)


def _tails(W: Array, count: int) -> float:
    """Over the blocks that halving leaves above the diagonal, the squares beyond rank `count`."""
    if (half := len(W) // 2) <= count:
        return 0.0
    odd, even = W[1::2], W[::2]  # alternate rows, as neighbours tend to be alike
    squares = np.linalg.eigvalsh(odd[:, ::2] @ odd[:, ::2].T)
    own = max(squares[:-count].sum() - 8 * EPS * half * squares[-1], 0.0)
    return float(own + _tails(odd[:, 1::2], count) + _tails(even[:, ::2], count))


def _leading_from_above(W: Operator, Y: Array, rng: np.random.Generator) -> Array:
    """Upper bounds on the greatest eigenvalues, from a subspace that is nearly invariant.

    In a basis that starts with it, W = [H Bᵀ; B C] ⪯ diag(H + BᵀB/t, C + tI) for any t > 0. A probe
    bounds C.
    """
    Q = orthonormalize(Y)
    B, k = W.matmat(Q), Q.shape[1]
    H = symmetrized(Q.T @ B)
    B -= Q @ H
    core = np.block([[H, np.eye(k)], [np.eye(k), np.zeros((k, k))]])
    below = add(W.negated(), Factored(np.hstack([Q, B]), core))  # −C
    least, greatest = extreme_eigenvalues(below, rng, _LANCZOS_STEPS)
    margin = _CLEARANCE * (greatest - least) + 1e3 * EPS * np.abs(H).max(initial=0.0)
    top, squares = max(-least, 0.0) + margin, B.T @ B
    raised = add(below, Diag(np.full(W.n, top - margin)))
    if not check_psd(raised, margin, rng, Budget(memory=0)).is_psd:
        return np.array([np.inf])
    lowest = np.linalg.eigvalsh(H)[0] if k else 0.0
    t = max(lowest - top, np.sqrt(squares.trace()), EPS * top)
    values = np.append(np.linalg.eigvalsh(H + squares / t), np.full(Y.shape[1], top + t))
    return np.sort(values)[-Y.shape[1] :]
