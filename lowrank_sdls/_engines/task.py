"""What an engine is given, and the plan that it offers in return."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

from .._dual.driver import Outcome
from .._dual.face import Face
from .._dual.hessian import explicit_bytes
from .._dual.monitor import Monitor
from .._dual.problem import Problem
from .._dual.warm_start import WarmStart
from .._inputs.call import Call
from .._inputs.combinations import pattern_objection, polynomial_objection
from .._inputs.options import Options
from .._operators import Operator
from .._support.caching import cached_property
from .._support.limits import DENSE_BYTES, DENSE_FOR_MODELS, MINUTES_OF_DENSE, SMALL
from .._support.memory import too_large
from .._support.threads import cores
from .._support.types import Array, Matrix
from .negatives import Negatives


class Engine(ABC):
    """One way to solve the standard problem."""

    name: ClassVar[str]  # it is reported as the result's `route`
    is_exact: ClassVar[bool] = True  # whether it can reach rtol; if not, it is the last resort

    @abstractmethod
    def plan(self, task: "Task") -> "Plan | None":
        """How it would solve the task, or None if it does not apply."""


class Preparation(NamedTuple):
    """What the standard form made of G, for the engines whose X keeps a structure."""

    floor: Operator  # that was taken off it
    sizes: Array  # of the variables, once weighted
    unprojected: Operator  # W^½ (G − floor) W^½
    face: Face | None  # onto which that was projected
    null_vectors: Matrix  # that the constraints force on X, and that are left to the engine


@dataclass(frozen=True, eq=False)
class Plan:
    """How a task would be solved. `solve` runs it, and `diagnose` reports it."""

    route: str
    reason: str
    memory: float  # bytes at the peak, beyond what the call holds anyway
    run: Callable[[Monitor], Outcome]  # holds whatever planning found out
    seconds: float = 0.0  # on two cores and to a factor of three, where engines compete
    refusal: str | None = None  # why it cannot run, and what to do instead
    is_settled: bool = False  # whether the options call for it, or no other plan can be better
    is_last: bool = False  # whether no other engine should take over if it fails
    against: Callable[[float], Callable[[Monitor], Outcome]] | None = None
    """If `seconds` rests on a guess: a run that gives way to a rival of this many seconds."""


@dataclass(frozen=True, eq=False)
class Task:
    """A standard problem, and what has been learnt of it."""

    call: Call
    preparation: Preparation
    problem: Problem
    engines: tuple[Engine, ...]  # that are left to choose from
    warm_start: WarmStart
    fallback_reason: str = ""  # why the engine that was chosen first gave up
    is_part: bool = False  # whether it is one component of a larger task

    @property
    def options(self) -> Options:
        return self.call.options

    def within_memory(self, plan: Plan, remedy: str = "") -> Plan:
        """The plan, refused if it needs more memory than there is."""
        if plan.memory <= self.problem.memory:
            return plan
        what, needed = f"The {plan.route} route ({plan.reason})", plan.memory + self.call.held
        refusal = too_large(needed, self.options.memory, what, remedy or self.remedy)
        return replace(plan, refusal=refusal)

    @cached_property
    def why_no_polynomial(self) -> str | None:
        is_low_rank = self.low_rank.A.is_low_rank and self.problem.rescaled == "no"
        return polynomial_objection(self.call.given, self.options, is_low_rank)

    @property
    def has_last_resort(self) -> bool:
        """Whether a polynomial X would be taken, if the exact routes did not fit."""
        is_open = self.options.method is None and not all(each.is_exact for each in self.engines)
        return is_open and not self.why_no_polynomial

    @property
    def seconds_allowed(self) -> float:
        """On two cores. An exact route that is sure to take longer gives way to the last resort.

        Eigendecompositions gain about the root of the number of cores.
        """
        limit = self.options.time_limit
        is_limited = limit is not None and self.has_last_resort and not self.is_small
        return math.sqrt(cores() / 2) * limit if limit is not None and is_limited else math.inf

    @property
    def advice(self) -> str:
        """A sentence on `keep_pattern`, if that could take a call that is too large without it."""
        call, options = self.call, self.options
        is_open = options.method is None and not options.form.keyword
        if not is_open or not call.G.is_sparse or pattern_objection(call.given, options):
            return ""
        return (
            "keep_pattern=True will work: it gives the nearest matrix on G's own pattern, at a "
            "cost that follows the nonzeros."
        )

    @property
    def remedy(self) -> str:
        if advice := self.advice:
            return f"{advice} Otherwise lower the floor, or raise max_memory."
        return "Lower the floor, solve a smaller part, or raise max_memory."

    @cached_property
    def low_rank(self) -> Problem:
        """The problem with constraints on few entries as low-rank ones."""
        return self.problem.low_rank_if_small()

    def after(self, route: str, fallback_reason: str, warm_start: WarmStart) -> "Task":
        """The task as the other engines see it, once this one has given up."""
        others = tuple(each for each in self.engines if each.name != route)
        warm_start = self.warm_start if warm_start.y is None else warm_start
        rest = replace(self, engines=others, fallback_reason=fallback_reason, warm_start=warm_start)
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
