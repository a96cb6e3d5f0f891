"""What a route is: given a `Task`, it offers a `Plan` or declines."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

from .._core.dense_dual import DENSE_BYTES
from .._core.driver import Outcome
from .._core.method import Method
from .._core.monitor import Monitor
from .._core.problem import Problem
from .._core.warm_start import WarmStart
from .._support.memory import format_bytes
from .negatives import MINUTES_OF_DENSE, Negatives

SMALL = 400
"""Up to this size one eigendecomposition takes milliseconds, and nothing beats the dense route."""

DENSE_FOR_MODELS = 3000
"""Diagonal plus low rank has a route of its own, so dense is no fallback above this size."""

FLOPS = 3e10
"""In a second of large matrix products on two cores, as measured. Only ratios of costs matter."""

KEEP_PATTERN = (
    "keep_pattern=True will work: it gives the nearest matrix on G's own pattern, at a cost that "
    "follows the nonzeros."
)


class Variant(ABC):
    """A change to the standard problem, such as a pattern, that one route alone solves."""

    @abstractmethod
    def objection(self, method: Method) -> str | None:
        """Why a named method cannot solve it, if it cannot."""


@dataclass(frozen=True, eq=False)
class Task:
    """A problem, the caller's wishes on how to solve it, and what has been learnt of it."""

    problem: Problem
    routes: tuple["Route", ...]  # to choose from, in order of preference
    method: Method | None = None  # None leaves the choice open
    eigensolver: str = "auto"
    variant: Variant | None = None
    warm_start: WarmStart = field(default_factory=WarmStart)
    setback: str | None = None  # why the route that was chosen first gave up
    pattern_would_do: bool = False  # whether keep_pattern would take the caller's arguments

    @property
    def ways_out(self) -> str:
        """The advice that goes with a refusal."""
        if self.pattern_would_do:
            return f"{KEEP_PATTERN} Otherwise lower the floor, or raise max_memory."
        return "Lower the floor, solve a smaller part, or raise max_memory."

    @cached_property
    def framed(self) -> Problem:
        """The problem with constraints on few entries as low-rank ones, unless it is large and
        sparse: its components and its count are easier to see without."""
        G = self.problem.G
        is_sparse = G.n > SMALL and G.storage == "sparse"
        return self.problem if is_sparse else self.problem.with_few_entries_framed()

    def plan(self) -> "Plan":
        """That of the first route that offers one."""
        return next(plan for route in self.routes if (plan := route.plan(self)) is not None)

    def after(self, route: "Route", setback: str | None = None) -> "Task":
        """The task as the routes further down see it, once this one has given up."""
        rest = replace(self, routes=self.routes[self.routes.index(route) + 1 :], setback=setback)
        vars(rest).update(framed=self.framed, negatives=self.negatives)  # what has been learnt
        return rest

    @property
    def dense_memory(self) -> float:
        return float(DENSE_BYTES * self.problem.G.n**2)

    @property
    def dense_seconds(self) -> float:
        """About seven eigendecompositions."""
        return 1e-9 * self.problem.G.n**3

    @property
    def dense_fits(self) -> bool:
        return self.dense_memory <= self.problem.memory

    @property
    def is_small(self) -> bool:
        return self.problem.G.n <= SMALL and self.dense_fits

    @property
    def wants_structure(self) -> bool:
        """Whether the choice is open, and the problem large enough for its structure to matter."""
        is_open = self.method is None and self.eigensolver == "auto"
        return is_open and not self.is_small

    @property
    def dense_can_take_over(self) -> bool:
        """Whether the choice is open, and a dense solve would take moments."""
        largest = MINUTES_OF_DENSE if self.problem.G.rank() is None else DENSE_FOR_MODELS
        return self.wants_structure and self.dense_fits and self.problem.G.n < largest

    @cached_property
    def negatives(self) -> Negatives:
        return Negatives(self.framed)


@dataclass(frozen=True, eq=False)
class Plan:
    """A route's offer. `solve` runs it, and `diagnose` reports it."""

    route: "Route"
    reason: str
    memory: float  # bytes at the peak
    run: Callable[[Monitor], Outcome]  # holds whatever planning found out
    refusal: str | None = None  # why it cannot run, and what to do instead
    seconds: float = math.inf  # on two cores and to a factor of three, where routes compete


class Route(ABC):
    """One way to solve the standard problem."""

    name: ClassVar[str]
    always_valid: ClassVar[bool] = False  # whether X is PSD even if the run is cut short

    @abstractmethod
    def plan(self, task: Task) -> Plan | None:
        """How it would solve the task, or None to leave it to the routes further down."""

    def offer(
        self, task: Task, reason: str, memory: float, run: Callable[[Monitor], Outcome]
    ) -> Plan:
        """A plan, which is refused if it needs more memory than there is."""
        if memory <= task.problem.memory:
            return Plan(self, reason, memory, run)
        refusal = (
            f"The {self.name} route ({reason}) needs about {format_bytes(memory)}, and the limit "
            f"is {format_bytes(task.problem.memory)} (max_memory). {task.ways_out}"
        )
        return Plan(self, reason, memory, run, refusal)


class Setback(Exception):
    """A running route gives up, and the choice is made again. The argument says why."""
