"""Minimising ‖H ∘ (X − G)‖ by the proximal point method.

No change of variable turns this norm into the plain one. But each proximal step,

    minimise ½‖X − X_k‖² + (1/2ε)‖H ∘ (X − G)‖²,

is a standard problem about X_k with one *soft* constraint for each weighted entry. In the dual,
softness only subtracts ½(ε/H²)y² from the bound, so Newton's method solves it as it is. The
steps converge at a rate that improves as ε shrinks, whatever zeros H has.

Where H is zero, the optimum may not be unique. If G had missing entries, those are then moved to
the completion of greatest determinant, and if that is not definite, the steps resume from there.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._constraints import Box, ConstraintMap, Terms
from ..._core.dense_dual import DenseDual, DensePoint
from ..._core.driver import Outcome, converge
from ..._core.infeasibility import Infeasible
from ..._core.method import Method
from ..._core.monitor import Halt, Monitor, Status
from ..._core.problem import MARGIN, Dual, Point, Problem, Solution
from ..._core.quadratic_model import Hessian
from ..._methods.newton import Newton
from ..._operators import Dense
from ..._pipeline.solver import Plan, Route, Task, Variant
from ..._spectrum.certify import BY_EIGENVALUES, UNVERIFIED, Evidence
from ..._support.types import TINY, Array, Matrix
from .completion import completed

_MAXITER = 500
_MOST_NEWTON_STEPS = 30
_MET = 1e-10  # of ‖G‖₂: about what rounding leaves when the multipliers have no bound

ENTRY_BYTES = 250
"""Peak bytes for each entry of G."""


@dataclass(frozen=True, eq=False)
class EntryWeighting(Variant):
    """Minimise ‖weights ∘ (X − target)‖; X = PXP if there is a projector P."""

    weights: Array
    target: Array
    projector: Matrix | None
    completes: bool = False  # whether the entries without weight should maximise the determinant

    def objection(self, method: Method) -> str | None:
        return None if isinstance(method, Newton) else "entry_weights are solved by Newton's method"


class EntryWeightsRoute(Route):
    name = "entry-weights"

    def plan(self, task: Task) -> Plan | None:
        if not isinstance(task.variant, EntryWeighting):
            return None
        run = partial(solve_weighted, task.problem.with_few_entries_framed(), task.variant)
        reason = "entry_weights is set"
        if task.eigensolver not in ("auto", "dense"):
            reason += ", for which no eigensolver is needed but LAPACK's"
        return self.offer(task, reason, ENTRY_BYTES * task.problem.G.n**2, run)


@dataclass(frozen=True, eq=False)
class _SoftPoint(Point):
    hard: DensePoint
    softness: Array

    def hessian(self) -> Hessian:
        inner, softness = self.hard.hessian(), self.softness
        if inner.matrix is not None:
            return Hessian.explicit(inner.matrix + np.diag(softness))
        return Hessian(lambda h: inner.times(h) + softness * h, inner.diagonal + softness)

    def solution(self) -> Solution:
        return self.hard.solution()


class _SoftDual(Dual):
    def __init__(self, problem: Problem, softness: Array) -> None:
        self.problem, self._softness, self._hard = problem, softness, DenseDual(problem)

    def at(self, y: Array) -> _SoftPoint:
        hard, give = self._hard.at(y), self._softness * y
        smooth = hard.smooth - float(give @ y) / 2
        return _SoftPoint(y, hard.values - give, smooth, hard.noise, 0.0, hard, self._softness)

    def verify(self, point: Point) -> Evidence:
        return BY_EIGENVALUES


class _Steps:
    """The proximal problems, and the certificate for the original one."""

    def __init__(self, problem: Problem, weighting: EntryWeighting) -> None:
        self.problem, self.target = problem, weighting.target
        self.unit = float(weighting.weights.max() or 1.0) ** 2
        self.squares = weighting.weights**2 / self.unit
        n = problem.G.n
        rows, cols = np.nonzero(np.triu(self.squares) > 1e-30)
        entries = ConstraintMap.stack(n, [Terms.one_each(n, None, rows, cols)])
        self.soft = entries.scaled(np.where(rows == cols, 1.0, np.sqrt(2)))
        self.stiffness = self.squares[rows, cols]
        projector = weighting.projector
        on_face = self.soft if projector is None else self.soft.congruent(projector)
        self.A = ConstraintMap.stack(n, [problem.A, on_face]).with_few_entries_framed()
        wanted = self.soft.measure(Dense(self.target))
        self.box = Box.stack(problem.box, Box.equal(wanted, np.full(rows.size, problem.norm / n)))

    def dual(self, centre: Array, epsilon: float) -> _SoftDual:
        G = Dense(centre)
        about = replace(
            self.problem, G=G, A=self.A, box=self.box, initial=self.A.measure(G), rtol=1e-12
        )
        softness = np.concatenate([np.zeros(self.problem.A.m), epsilon / self.stiffness])
        return _SoftDual(replace(about, rescaled="no"), softness)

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
        loss += np.abs(y) @ np.abs(problem.box.ascent(y, point.values[:m]))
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

    def completed(self, X: Array) -> Array:
        problem, A, box = self.problem, self.problem.A, self.problem.box
        if (null := problem.null_vectors) is not None:
            each = np.arange(null.shape[1])
            A = ConstraintMap.stack(A.n, [A, Terms.one_each(A.n, null, each, each)])
            box = Box.stack(box, Box.equal(np.zeros(each.size), np.ones(each.size)))
        return completed(X, self.squares == 0, A, box)

    def inner_error(self, point: Point, epsilon: float) -> float:
        """How far Newton's residual moves X, in the proximal problem's own units."""
        weights = np.concatenate([np.full(self.problem.A.m, 10.0), 1 + self.stiffness / epsilon])
        return float(np.linalg.norm(weights * self.box.ascent(point.y, point.values)))


def solve_weighted(problem: Problem, weighting: EntryWeighting, monitor: Monitor) -> Outcome:
    try:
        plain = converge(Newton(), DenseDual(problem), None, 1e-3)
    except Infeasible as proof:
        return Outcome.before_starting(problem, Status.INFEASIBLE, "newton", proof.ray)
    assert isinstance(plain, DensePoint)
    steps, m = _Steps(problem, weighting), problem.A.m
    X = plain.positive_part()
    epsilon = float(np.median(steps.stiffness)) if steps.stiffness.size else 1.0
    y = np.concatenate([plain.y, np.zeros(steps.stiffness.size)])
    objective, loss, status, multipliers = 0.0, 0.0, Status.CONVERGED, plain.y
    to_complete = weighting.completes
    try:
        while True:
            centre, error_before = X, loss or np.inf
            for count, point in enumerate(Newton().iterate(steps.dual(centre, epsilon), y)):
                assert isinstance(point, _SoftPoint)
                X, multipliers = point.hard.positive_part(), epsilon * point.y[:m]
                before, (objective, loss) = objective, steps.judge(point, X, centre, epsilon)
                values = point.values[:m]
                is_over = objective > before / 2 or loss <= problem.allowance(objective)
                if is_over and (met := steps.met(X, values)) is not None:
                    X, objective, loss = met, 0.0, 0.0
                violation = float(problem.box.violation(values).max(initial=0.0))
                residual = float(np.linalg.norm(values - problem.box.clip(values)))
                monitor.record(
                    residual, violation, *(steps.unit * v for v in (objective, objective - loss))
                )
                if loss <= problem.allowance(objective) and violation <= MARGIN * problem.rtol:
                    X = steps.completed(X) if to_complete else X
                    if not to_complete or np.linalg.eigvalsh(X)[0] > problem.rounding:
                        raise Halt(Status.CONVERGED)
                    to_complete = False
                    break
                monitor.check_limits(len(monitor.history), _MAXITER)
                moved = np.linalg.norm(X - centre) + TINY
                if steps.inner_error(point, epsilon) < 0.3 * moved or count == _MOST_NEWTON_STEPS:
                    break
            # A smaller ε makes the steps converge faster, and each of them harder.
            factor = 0.2 if count <= 6 and loss > 1e-3 * error_before and epsilon > 1e-10 else 1.0
            y, epsilon = point.y / factor, epsilon * factor
    except Halt as halt:
        status = halt.status
    solution = Solution(Dense(X - problem.G.toarray()), X)
    evidence = BY_EIGENVALUES if status is Status.CONVERGED else UNVERIFIED
    scaled = (steps.unit * objective, steps.unit * (objective - loss))
    return Outcome(status, "newton", steps.unit * multipliers, solution, *scaled, evidence)
