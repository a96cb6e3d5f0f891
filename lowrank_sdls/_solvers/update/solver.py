"""The steps of an update: restating the views, running Newton's method, and auditing the model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._constraints import ConstraintMap
from ..._core.driver import Outcome, drive
from ..._core.dual_ascent import DualAscent
from ..._core.monitor import Monitor
from ..._core.problem import Problem
from ..._input.input_matrix import InputMatrix
from ..._input.options import Options
from ..._methods.dense_solves import ray_of
from ..._methods.newton import Newton
from ..._operators import Diag, Factored, add
from ..._pipeline.answer import Answer
from ..._pipeline.audit import Audit
from ..._pipeline.call import Call
from ..._pipeline.draft import Draft
from ..._pipeline.solver import Plan, Solver, Table, Task
from ..._presolve.findings import Contradiction
from ..._presolve.standard_form import StandardForm
from ..._reading.space import Space
from ..._results.result import Result
from ..._support.batches import flatten, stacked_eigh
from ..._support.caching import cached_property
from ..._support.limits import SMALL
from ..._support.memory import require
from ..._support.types import Array
from .cones import Cones
from .curvature import NYSTROM_RANK
from .dual import UpdateDual
from .joint import Joint
from .views import ViewMap

_REASON = "update_model keeps the loadings"
_POLISH = 3  # steps, each of which gains two digits or more
_EXACT = 1e-10  # of a variance: a diagonal this near to the one asked for is given as that


class ModelUpdate(Solver):
    route = "model-update"
    retries_finely = pays_for_each_vector = False

    def __init__(self, call: Call, table: Table) -> None:
        super().__init__(call, table)
        assert isinstance(call.given.base, Joint) and call.options.update is not None
        self._model, self._update = call.given.base, call.options.update
        self._memory = _memory(self._model, call.constraints.A)
        remedy = "Use fewer views, or raise max_memory."
        require(self._memory + call.held, call.options.memory, "update_model", remedy)
        moving = _assets_in(call.constraints.A, call.given.space.n)
        self._cones = Cones.of(
            self._model, moving[:0] if self._update.keep_specific else moving, call.options
        )

    @staticmethod
    def is_requested(options: Options) -> bool:
        return options.update is not None

    @staticmethod
    def stated_on(given: InputMatrix) -> InputMatrix:
        (common,) = (term for term in given.base.terms() if isinstance(term, Factored))
        own = add(Diag(np.zeros(common.n)), *(t for t in given.base.terms() if t is not common))
        factors = Space(len(common.core), given.factor_labels, "the model's factors")
        space = replace(given.space, owner="the model", factors=factors)
        return replace(
            given, space=space, base=Joint(common.factor, common.core, own), whole=given.operator
        )

    @cached_property
    def inner(self) -> Call:
        call, origin = self.call, self._cones.origin
        G, floor = Diag(origin), Diag(self._update.min_share * origin)
        A = ViewMap.on(self._cones, call.constraints.A)
        is_live = A.norms() > 16 * call.constraints.noise  # or it sees only what has no variance
        views = replace(call.constraints, A=A.scaled(1.0 * is_live))
        return replace(
            call,
            given=InputMatrix(Space(G.n), G),
            G=G,
            diagonal=origin,
            constraints=views.about(G),
            options=replace(call.options, floor=floor),
        )

    def prepare(self, failed: Array | None = None) -> Task:
        self._check_each()
        return super().prepare(failed)

    def _check_each(self) -> None:
        """Find a view that is impossible alone, since it asks for less than must be kept."""
        stated, views = self.call.constraints, self.inner.constraints
        least, signs = self._update.min_share * views.initial, views.A.signs()
        excess, is_stuck = least - views.box.clip(least), views.A.norms() == 0
        is_wrong = views.box.hard.violation(least) > self.call.options.rtol / 2
        for i in np.flatnonzero(is_wrong & (is_stuck | (signs * excess > 0)))[:1]:
            asked, reached = stated.box.active(excess)[i], least[i] + views.offset[i]
            if signs[i] * asked < 0:
                raise ValueError(
                    f"{stated.describe([i])} cannot be {asked:g}: a variance is never negative"
                )
            why = f"It cannot go beyond {reached:g}. {self._limits}"
            if is_stuck[i]:
                why = "Nothing that it depends on can move: what has no variance keeps none."
                why += " keep_specific=True holds the rest." * self._update.keep_specific
            raise Contradiction(np.array([i]), why)

    @property
    def _limits(self) -> str:
        kept, share = self._update
        limits = [f"min_share={share:g} keeps that much of every variance"] * (share > 0)
        limits += ["keep_specific=True holds the specific risk"] * kept
        return "; ".join(["The loadings are fixed", *limits]) + "."

    def plan(self, task: Task) -> Plan:
        def run(monitor: Monitor) -> Outcome:
            problem = task.problem
            is_worth = problem.A.m <= SMALL or self.call.constraints.fixed_diagonal is not None
            ascent = DualAscent(
                Newton(), UpdateDual(problem), task.warm_start.y, polish=_POLISH * is_worth
            )
            outcome = drive(ascent, monitor)
            if outcome.ray is None:
                return outcome
            return replace(
                outcome, headline="No update of this model meets the views.", note=self._limits
            )

        return Plan(self.route, _REASON, self._memory, run)

    def can_refute(self, outcome: Outcome) -> bool:
        return True

    def refutation(self, problem: Problem) -> Array | None:
        return ray_of(UpdateDual(problem)) if problem.A.m <= SMALL // 4 else None

    def audits(self, form: StandardForm, outcome: Outcome) -> Iterator[Audit]:
        constraints = self.call.constraints
        X = self._cones.updated(outcome.solution.correction)
        draft = Draft(X, (), outcome.solution.correction, constraints.A.measure(X))
        exact = constraints.fixed_diagonal
        if exact is not None and np.allclose(X.of_assets.diagonal(), exact, rtol=_EXACT, atol=0):
            draft = replace(draft, diagonal=exact)
        changes = self._cones.changes_to(X)
        yield UpdateAudit(
            self.call, form, outcome, draft, changes=changes, share=self._update.min_share
        )

    def result(self, answer: Answer) -> Result:
        draft = answer.draft if isinstance(answer.draft.base, Joint) else Draft.unchanged(self.call)
        assert isinstance(draft.base, Joint)
        return replace(answer, draft=replace(draft, base=draft.base.of_assets)).result(self.call)


@dataclass(frozen=True, eq=False, kw_only=True)
class UpdateAudit(Audit):
    """The floor and the distance are measured on the finished model, block by block."""

    changes: list[tuple[Array, Array]]  # as `Cones.changes_to` gives them
    share: float

    def _cancels(self) -> str | None:
        return None

    def _clears_floor(self) -> bool:
        least = self.share * (1 - self.call.options.rtol) - 1
        return all(
            np.all(stacked_eigh(stack)[0][:, 0] >= least - rounding)
            for stack, rounding in self.changes
        )

    @cached_property
    def objective(self) -> float:
        return sum(float(np.vdot(stack, stack)) for stack, _ in self.changes) / 2

    @cached_property
    def _tolerance(self) -> float:
        rounding = np.linalg.norm(flatten([rounding for _, rounding in self.changes]))
        noise = rounding * (np.sqrt(2 * self.objective) + rounding)
        return float(self.call.options.rtol * self.objective + noise)

    @property
    def bound(self) -> float:
        return max(self._route_bound, 0.0)


def _assets_in(A: ConstraintMap, n: int) -> Array:
    """Those that some view involves."""
    is_used = np.zeros(A.n, bool)
    for part in A.parts:
        if part.frame is None:
            is_used[part.rows] = is_used[part.cols] = True
        else:
            is_used |= (part.frame != 0).sum(axis=1) > 0
    return np.flatnonzero(is_used[:n])


def _memory(model: Joint, A: ConstraintMap) -> float:
    """Peak bytes."""
    k = len(model.covariance)
    terms = sum(np.minimum(np.diff(part.coefficients.indptr), k).sum() for part in A.parts)
    stored = sum(part.rows.size if part.frame is None else part.frame.size for part in A.parts)
    return float(
        100 * (model.n + stored) + 200 * k**2 + terms * (64 * k + 24 * min(terms, NYSTROM_RANK))
    )
