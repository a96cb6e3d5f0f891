"""What a solver is, and the steps that it may make its own.

`Solver` itself is the general one. It leaves the standard problem to the `Route` with the quickest
`Plan`. An option that changes the problem, such as a form for X, selects a subclass instead.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from .._core.driver import Outcome
from .._core.dual_ascent import Method
from .._core.hessian import explicit_bytes
from .._core.monitor import Monitor, Status
from .._core.problem import Problem
from .._core.warm_start import WarmStart
from .._input.input_matrix import InputMatrix
from .._input.misreading import misread
from .._input.options import Options
from .._presolve.faces import Confinement
from .._presolve.standard_form import StandardForm, standardize
from .._results.result import Result
from .._support.caching import cached_property
from .._support.limits import DENSE_BYTES, DENSE_FOR_MODELS, MINUTES_OF_DENSE, SMALL
from .._support.memory import too_large
from .._support.types import Array, Matrix
from .answer import Answer
from .audit import Audit
from .call import Call
from .draft import Draft, draft_of
from .earlier_result import warm_start_from
from .negatives import Negatives

_QUICK = 1.0  # seconds; a plan that is sure to take less is not worth comparing


class Table(NamedTuple):
    """All the ways to solve, in order of preference."""

    solvers: tuple[type["Solver"], ...]
    routes: tuple["Route", ...]
    methods: Mapping[str, Method]

    def solver_for(self, options: Options) -> type["Solver"]:
        return next(solver for solver in self.solvers if solver.is_requested(options))


class Solver:
    """Carries one call from its checked arguments to a result. The constructor may refuse it."""

    route: ClassVar[str] = ""  # the name in the result, if it has a method of its own
    preparation: ClassVar[str] = "counting negative eigenvalues and preparing the first step"
    always_valid: ClassVar[bool] = False  # whether X is PSD even if the run is cut short
    takes_entries: ClassVar[bool] = True  # if not, a correlation of assets is one of unit vectors
    pays_for_each_vector: ClassVar[bool] = True  # if so, slack bounds wait outside a working set
    retries_finely: ClassVar[bool] = True  # whether finer rounding levels can mend a failed audit

    def __init__(self, call: Call, table: Table) -> None:
        self.call, self.table = call, table

    @staticmethod
    def is_requested(options: Options) -> bool:
        return True

    @staticmethod
    def recommendation(call: Call) -> str:
        """A sentence, if this solver could take a call that is too large for the others."""
        return ""

    @staticmethod
    def stated_on(given: InputMatrix) -> InputMatrix:
        """The matrix that the constraints speak of, if that is more than G."""
        return given

    def cautions(self) -> Iterator[str]:
        """What the caller should be warned of, before the solve. A plain misreading raises."""
        call = self.call
        yield from call.given.cautions
        # Under nearest_correlation the diagonal is the first constraint, so it has been measured.
        diagonal = call.constraints.initial[: call.G.n] if call.options.is_correlation else None
        yield from misread(
            call.given.operator, call.given.space, call.options.entry_weights, diagonal
        )

    @cached_property
    def inner(self) -> Call:
        """The call that is solved, if the caller's has to be restated. `result` undoes that."""
        return self.call

    def own_answer(self) -> Answer | None:
        """The whole solve, from a solver whose problem has no standard form.

        It may raise `Contradiction`, or `Halt` if it has no iterate to show.
        """
        return None

    def confine(self, problem: Confinement, null_vectors: list[Matrix]) -> Confinement:
        return problem.on_face(null_vectors, self.call.options.memory)

    def prepare(self, failed: Array | None = None) -> "Task":
        """May raise `Contradiction`. `failed` is as for `standardize`."""
        call, methods = self.inner, self.table.methods
        left = replace(call.options, memory=max(call.options.memory - self.call.held, 1.0))
        given = call.G, call.diagonal, call.constraints, left
        form = standardize(*given, self.confine, failed)
        warm = (
            warm_start_from(call.earlier, call.constraints, form) if call.earlier else WarmStart()
        )
        if (method := call.options.method) and (why := self.objection(method, form.problem)):
            names = [name for name in methods if not self.objection(methods[name], form.problem)]
            raise ValueError(
                f"method={method.name!r} does not apply: {why}. "
                f"These do: {', '.join(map(repr, ['auto', *names]))}."
            )
        return Task(self, form, form.problem, () if self.route else self.table.routes, warm)

    def objection(self, method: Method, problem: Problem) -> str | None:
        """Why a named method does not apply, if it does not."""
        eigensolver = self.call.options.eigensolver
        if method.spectrum == "full" and eigensolver not in ("auto", "dense"):
            return f"it needs every eigenpair, which eigensolver={eigensolver!r} does not give"
        if problem.box.is_soft.any() and not method.takes_soft:
            return "it takes no confidence below 1"
        return method.objection(problem)

    def plan(self, task: "Task") -> "Plan":
        """The quickest plan that fits in memory, which is told what the next best would take."""
        plans: list[Plan] = []
        for plan in filter(None, (route.plan(task) for route in task.routes)):
            is_quick = plan.seconds < _QUICK and plan.refusal is None and plan.against is None
            if plan.is_settled or (is_quick and not plans):
                return plan
            plans.append(plan)
        fitting = sorted(
            (plan for plan in plans if plan.refusal is None), key=lambda plan: plan.seconds
        )
        best, *others = fitting or [min(plans, key=lambda plan: plan.memory)]
        return (
            replace(best, run=best.against(others[0].seconds)) if others and best.against else best
        )

    def preview(self) -> tuple["Task", "Plan"]:
        """What `diagnose` reports on."""
        task = self.prepare()
        vars(task).update(negatives=Negatives(task.low_rank, thorough=True))
        return task, self.plan(task)

    def audits(self, form: StandardForm, outcome: Outcome) -> Iterator[Audit]:
        """Ways to write X down, of which the first to pass is kept.

        They are G itself, if the change is only rounding; G plus the correction, if that keeps the
        rounding of large entries out of a tiny distance; and the route's own X.
        """
        call, problem, solution = self.inner, form.problem, outcome.solution
        converged, rtol = outcome.status is Status.CONVERGED, call.options.rtol
        audit = partial(Audit, call, form, outcome)
        is_valid = converged or self.always_valid
        draft = partial(draft_of, call, form, solution, exact_diagonal=is_valid)
        distance = float(np.sqrt(2 * (outcome.objective + problem.offset)))
        if (H := call.options.entry_weights) is not None:
            distance /= H.max() or 1.0
        rounding = np.sqrt(problem.G.n) * problem.rounding
        holds = call.constraints.box.worst_violation(call.constraints.initial) <= rtol / 4
        holds &= call.given.missing is None  # G has zeros there, and X their completion
        if converged and holds and distance**2 <= rounding**2 + 2 * outcome.noise:
            unchanged = replace(Draft.unchanged(call), diagonal=form.diagonal)
            yield audit(unchanged, ignored=distance if H is None else np.inf)
        tiny = problem.sizes is not None and rtol * distance < rounding
        if converged and tiny and solution.array is not None:
            yield audit(draft(as_sum=True))
        yield audit(draft())

    def result(self, answer: Answer) -> Result:
        return answer.finished(self.call).result(self.call)


class Route(ABC):
    """One of the general solver's ways to solve the standard problem."""

    name: ClassVar[str]

    @abstractmethod
    def plan(self, task: "Task") -> "Plan | None":
        """How it would solve the task, or None if it does not apply."""


@dataclass(frozen=True, eq=False)
class Plan:
    """How a task would be solved. `solve` runs it, and `diagnose` reports it."""

    route: str
    reason: str
    memory: float  # bytes at the peak, beyond what the call holds anyway
    run: Callable[[Monitor], Outcome]  # holds whatever planning found out
    seconds: float = 0.0  # on two cores and to a factor of three, where routes compete
    refusal: str | None = None  # why it cannot run, and what to do instead
    is_settled: bool = False  # whether the options call for it, or no other plan can be better
    against: Callable[[float], Callable[[Monitor], Outcome]] | None = None
    """If `seconds` rests on a guess: a run that gives way to a rival of this many seconds."""


@dataclass(frozen=True, eq=False)
class Task:
    """A standard problem, and what has been learnt of it."""

    solver: Solver
    form: StandardForm
    problem: Problem  # the form's own; or a part of it, or one with wider bounds
    routes: tuple[Route, ...]  # that are left to choose from
    warm_start: WarmStart
    setback: str = ""  # why the route that was chosen first gave up

    @property
    def options(self) -> Options:
        return self.solver.inner.options

    def plan(self) -> Plan:
        return self.solver.plan(self)

    def within_memory(self, plan: Plan, remedy: str = "") -> Plan:
        """The plan, refused if it needs more memory than there is."""
        if plan.memory <= self.problem.memory:
            return plan
        what, needed = (
            f"The {plan.route} route ({plan.reason})",
            plan.memory + self.solver.call.held,
        )
        return replace(
            plan, refusal=too_large(needed, self.options.memory, what, remedy or self.ways_out)
        )

    @property
    def advice(self) -> str:
        """On another solver that could take the call, if there is one."""
        others = (solver.recommendation(self.solver.inner) for solver in self.solver.table.solvers)
        return " ".join(filter(None, others))

    @property
    def ways_out(self) -> str:
        if advice := self.advice:
            return f"{advice} Otherwise lower the floor, or raise max_memory."
        return "Lower the floor, solve a smaller part, or raise max_memory."

    @cached_property
    def low_rank(self) -> Problem:
        """The problem with constraints on few entries as low-rank ones."""
        return self.problem.low_rank_if_small()

    def after(self, route: str, setback: str, warm_start: WarmStart) -> "Task":
        """The task as the other routes see it, once this one has given up."""
        others = tuple(each for each in self.routes if each.name != route)
        warm_start = self.warm_start if warm_start.y is None else warm_start
        rest = replace(self, routes=others, setback=setback, warm_start=warm_start)
        vars(rest).update(low_rank=self.low_rank, negatives=self.negatives)  # what has been learnt
        return rest

    @property
    def dense_memory(self) -> float:
        entries = self.problem.G.n**2
        return float(DENSE_BYTES * entries + (explicit_bytes(self.problem.A, entries // 4) or 0))

    @property
    def dense_seconds(self) -> float:
        """About seven eigendecompositions."""
        return 1e-9 * self.problem.G.n**3 + seconds_on_entries(self.problem)

    @property
    def dense_fits(self) -> bool:
        return self.dense_memory <= self.problem.memory

    @property
    def is_small(self) -> bool:
        return self.problem.G.n <= SMALL and self.dense_fits

    @property
    def wants_structure(self) -> bool:
        """Whether the choice is open, and the problem large enough for its structure to matter."""
        return (
            self.options.method is None and self.options.eigensolver == "auto" and not self.is_small
        )

    @property
    def dense_can_take_over(self) -> bool:
        """Whether the choice is open, and a dense solve would take moments."""
        largest = MINUTES_OF_DENSE if self.problem.G.rank() is None else DENSE_FOR_MODELS
        return self.wants_structure and self.dense_fits and self.problem.G.n < largest

    @cached_property
    def negatives(self) -> Negatives:
        return Negatives(self.low_rank)


def seconds_on_entries(problem: Problem) -> float:
    """What constraints on entries add to one solve by Newton's method, as measured."""
    return 0.0 if (part := problem.A.on_entries) is None else 5e-6 * part.rows.size
