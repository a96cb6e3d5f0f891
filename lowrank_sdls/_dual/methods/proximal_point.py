"""Minimising ‖H ∘ (X − G)‖ by the proximal point method.

No change of variable turns this norm into the plain one. But each proximal step,

    minimise ½‖X − X_k‖² + (1/2ε)‖H ∘ (X − G)‖²,

is a standard problem about X_k with one *soft* constraint for each weighted entry. Its softness
is ε/H², and Newton's method solves it as it is. The
steps converge at a rate that improves as ε shrinks, whatever zeros H has.

Where H is zero, the optimum may not be unique.
"""

from collections.abc import Callable, Generator
from dataclasses import replace

import numpy as np

from ..._operators import Dense
from ..._spectrum.evidence import BY_EIGENVALUES, UNVERIFIED
from ..._support.types import TINY, Array, Matrix
from ..constraints import Box, ConstraintMap, Terms
from ..dense_dual import DenseDual, DensePoint
from ..driver import Iteration, Outcome, drive
from ..dual_ascent import converge
from ..infeasibility import Infeasible
from ..monitor import Monitor, Progress, Status
from ..problem import MARGIN, Point, Problem, Solution
from .newton import Newton

_MAXITER = 500  # of Newton's steps in all, where a usual run takes tens
_MOST_NEWTON_STEPS = 30  # on one proximal problem, which need not be solved exactly
_MET = 1e-10  # of ‖G‖₂: about what rounding leaves when the multipliers have no bound


class Subproblems:
    """The proximal problems, and the certificate for the original one. X = PXP for a
    `projector` P."""

    def __init__(self, problem: Problem, H: Array, target: Array, projector: Matrix | None) -> None:
        self.problem, self.target = problem, target
        self.unit = float(H.max() or 1.0) ** 2
        self.squares = H**2 / self.unit
        n = problem.G.n
        rows, cols = np.nonzero(np.triu(self.squares) > 1e-30)
        entries = ConstraintMap.stack(n, [Terms.one_each(n, None, rows, cols)])
        self.soft = entries.scaled(np.where(rows == cols, 1.0, np.sqrt(2)))
        self.weights = self.squares[rows, cols]
        on_face = self.soft if projector is None else self.soft.congruent(projector)
        self.A = ConstraintMap.stack(n, [problem.A, on_face]).low_rank_if_small()
        wanted = self.soft.measure(Dense(self.target))
        self.box = Box.stack(problem.box, Box.equal(wanted, np.full(rows.size, problem.norm / n)))

    def dual(self, centre: Array, epsilon: float) -> DenseDual:
        G, own = Dense(centre), np.broadcast_to(self.problem.box.softness, self.problem.A.m)
        box = replace(self.box, softness=epsilon * np.append(self.unit * own, 1 / self.weights))
        about = replace(self.problem, G=G, A=self.A, box=box, initial=self.A.measure(G))
        dual = DenseDual(replace(about, rtol=1e-12, rescaled="no"))
        dual.final = False
        return dual

    def judge(self, point: Point, X: Array, centre: Array, epsilon: float) -> tuple[float, float]:
        """The objective at X, and how far from it the optimum can be.

        M = ε(N − A*y) is dual feasible, and minimising the Lagrangian entry by entry loses
        D²/2H² for D = H² ∘ (X − G) − M. Where H is zero or tiny, |D| times the range of an entry
        bounds the loss instead, taken from X and G; that is rigorous when the diagonal is fixed.
        """
        problem, m = self.problem, self.problem.A.m
        pull = self.squares * (X - self.target)
        D = np.abs(pull - epsilon * (X - centre + self.soft.adjoint(point.y[m:]).toarray()))
        sizes = np.maximum(X.diagonal(), np.abs(self.target).max(axis=1))
        spread = np.sqrt(np.maximum(sizes, sizes.mean()))
        reach = 2 * np.outer(spread, spread)
        near = self.squares * reach > D
        loss = np.sum(D[near] ** 2 / (2 * self.squares[near])) + D[~near] @ reach[~near]
        y = epsilon * point.y[:m]
        loss += np.abs(y) @ np.abs(problem.box.ascent(self.unit * y, point.values[:m]))
        objective = float(np.vdot(pull, X - self.target)) / 2
        return objective, min(float(loss), objective)

    def met(self, X: Array, values: Array) -> Array | None:
        """X with G's own weighted entries and its bounds met, if that changes next to nothing.

        Where only singular matrices fit those entries, the steps alone would never get there.
        """
        problem, missed = self.problem, self.problem.box.clip(values) - values
        tolerance = min(_MET * problem.norm, problem.psd_tolerance(X.trace()) / 100)
        if np.linalg.norm((X - self.target)[self.squares > 0]) + np.abs(missed).sum() > tolerance:
            return None
        return np.where(self.squares > 0, self.target, X + problem.A.adjoint(missed).toarray())

    def inner_error(self, point: DensePoint, epsilon: float) -> float:
        """How far Newton's residual moves X, in the proximal problem's own units."""
        weights = np.concatenate([np.full(self.problem.A.m, 10.0), 1 + self.weights / epsilon])
        return float(np.linalg.norm(weights * point.dual.problem.box.ascent(point.y, point.values)))


def solve_weighted(
    steps: Subproblems, monitor: Monitor, choose: Callable[[Array], Array] | None = None
) -> Outcome:
    """`choose` takes an optimum to a preferred one. If that is singular, the steps resume there."""
    dual = DenseDual(steps.problem)
    dual.final = False
    try:
        plain = converge(Newton(), dual, None, 1e-3)
    except Infeasible as proof:
        return Outcome.unsolved(steps.problem, Status.INFEASIBLE, "newton", proof.ray)
    assert isinstance(plain, DensePoint)
    return drive(_ProximalPoint(steps, plain, choose), monitor)


class _ProximalPoint(Iteration):
    """Starts from the answer in the plain norm. Each step of Newton's method is recorded."""

    maxiter = _MAXITER

    def __init__(
        self, steps: Subproblems, plain: DensePoint, choose: Callable[[Array], Array] | None
    ) -> None:
        self._steps, self._choose, self._X, self._y = steps, choose, plain.positive_part(), plain.y
        self._objective = self._loss = self._violation = 0.0
        self._records = self._newton_steps()

    def _newton_steps(self) -> Generator[Progress, None, None]:
        steps, problem, m = self._steps, self._steps.problem, self._y.size
        epsilon = float(np.median(steps.weights)) if steps.weights.size else 1.0
        y = np.concatenate([self._y, np.zeros(steps.weights.size)])
        while True:
            centre, loss_before = self._X, self._loss or np.inf
            for count, point in enumerate(Newton().iterate(steps.dual(centre, epsilon), y)):
                assert isinstance(point, DensePoint)
                X, values = point.positive_part(), point.values[:m]
                objective, loss = steps.judge(point, X, centre, epsilon)
                is_over = objective > self._objective / 2 or loss <= problem.allowance(objective)
                if is_over and (met := steps.met(X, values)) is not None:
                    X, objective, loss = met, 0.0, 0.0
                self._X = X
                self._y = epsilon * point.y[:m]
                self._objective = objective
                self._loss = loss
                values = problem.box.relaxed(steps.unit * self._y, values)
                self._violation = problem.box.worst_violation(values)
                bound = steps.unit * (objective - loss)
                yield problem.progress(values, steps.unit * objective, bound)
                moved = np.linalg.norm(X - centre) + TINY
                is_solved = steps.inner_error(point, epsilon) < 0.3 * moved
                if is_solved or count == _MOST_NEWTON_STEPS or self._X is not X:
                    break
            # A smaller ε makes the steps converge faster, and each of them harder.
            is_slow = loss > (1e-3 if count <= 6 else 0.1) * loss_before
            factor = 0.2 if is_solved and is_slow and epsilon > 1e-10 else 1.0
            y, epsilon = point.y / factor, epsilon * factor

    def step(self) -> Progress:
        return next(self._records)

    def verdict(self) -> Status | None:
        problem = self._steps.problem
        is_optimal = self._loss <= problem.allowance(self._objective)
        if not (is_optimal and self._violation <= MARGIN * problem.rtol):
            return None
        if self._choose is None:
            return Status.CONVERGED
        self._X, self._choose = self._choose(self._X).copy(), None
        return Status.CONVERGED if np.linalg.eigvalsh(self._X)[0] > problem.rounding else None

    def outcome(self, status: Status) -> Outcome:
        self._records.close()  # it refers to this object, and would keep its arrays in memory
        unit, X = self._steps.unit, self._X
        return Outcome(
            status=status,
            method="newton",
            y=unit * self._y,
            solution=Solution(Dense(X - self._steps.problem.G.toarray()), X),
            objective=unit * self._objective,
            bound=unit * (self._objective - self._loss),
            evidence=BY_EIGENVALUES if status is Status.CONVERGED else UNVERIFIED,
        )
