"""The one loop that runs every iteration: it records each step, and keeps the limits."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from .._operators import Diag
from .._spectrum.evidence import UNVERIFIED, Evidence
from .._support.types import Array
from .infeasibility import Infeasible
from .monitor import Halt, Monitor, Progress, Status
from .problem import Problem, Solution
from .warm_start import WarmStart


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """How a run ended, in the terms of the standard form."""

    status: Status
    method: str
    y: Array
    solution: Solution
    objective: float = 0.0
    bound: float = 0.0
    noise: float = 0.0  # the rounding error that `objective` and `bound` share
    objective_rtol: float = 0.0  # if the run aimed for less than rtol
    evidence: Evidence = UNVERIFIED
    ray: Array | None = None  # the proof, if infeasible
    warm_start: WarmStart = field(default_factory=WarmStart)
    note: str = ""  # a sentence for the result's message
    headline: str = ""  # one to open it with, if the status's own would mislead
    fallback_reason: str = ""  # why the route gave up, if the next one should take over

    def gave_up(self, monitor: Monitor) -> bool:
        return monitor.gave_up(self.status)

    @classmethod
    def unsolved(
        cls, problem: Problem, status: Status, method: str, ray: Array | None = None
    ) -> "Outcome":
        """X = G, for a run that has no iterate to show."""
        y, unchanged = np.zeros(problem.A.m), Solution(Diag(np.zeros(problem.G.n)))
        return cls(status=status, method=method, y=y, solution=unchanged, ray=ray)


class Iteration(ABC):
    """The state of one run. Any of its work may raise `Halt` or `Infeasible`."""

    maxiter: int  # the limit on its steps, if the caller sets none

    @abstractmethod
    def step(self) -> Progress | None:
        """Go to the next iterate. None leaves it out of the history, as for a starting point."""

    @abstractmethod
    def verdict(self) -> Status | None:
        """The status with which the run ends at this iterate, or None to go on."""

    @abstractmethod
    def outcome(self, status: Status) -> Outcome:
        """The best answer so far. The time limit does not interrupt this."""


def drive(iteration: Iteration, monitor: Monitor) -> Outcome:
    steps, ray = 0, None
    try:
        while True:
            if (progress := iteration.step()) is not None:
                steps += 1
                monitor.record(progress)
            if (status := iteration.verdict()) is not None:
                break
            monitor.check_limits(steps, iteration.maxiter)
    except Halt as halt:
        status = halt.status
    except Infeasible as proof:
        status, ray = Status.INFEASIBLE, proof.ray
    with monitor.finishing():
        return replace(iteration.outcome(status), ray=ray)
