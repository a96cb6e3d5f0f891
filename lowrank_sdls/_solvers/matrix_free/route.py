"""The routes that find only the negative eigenpairs, through products with G.

Their choice rests on a guess at how many those are, so the next route stands by where it can.
"""

import math
from abc import abstractmethod
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._core.driver import Outcome, drive
from ..._core.dual_ascent import DualAscent
from ..._core.monitor import Monitor, Status
from ..._core.problem import Problem
from ..._core.warm_start import WarmStart
from ..._pipeline.negatives import capacity
from ..._pipeline.solver import Plan, Route, Task
from ..._spectrum.backends import BACKENDS
from ..._spectrum.eigensolvers import TooManyNegatives, lapack
from ..._spectrum.primme_backend import primme
from ..._support.limits import BYTES_PER_PAIR, DENSE_BYTES, FLOPS
from ..._support.linalg import nbytes
from ..._support.memory import format_bytes, require
from ..._support.threads import own_threads
from ..._support.types import Array
from .compression import is_compressible, predict
from .dual import MatrixFreeDual
from .partial_dual import PartialDual
from .subspace_dual import SubspaceDual, is_anchored
from .subspace_method import Subspace

_COPIES = 2  # of G and the constraint vectors, counting those in float32 and for the audit
# Under constraints on entries, negative eigenvalues multiply as y moves, and each is dear. A rival
# that is cheaper than dense takes over beyond this many; at the first, if the constraints are many.
_MOST_WITH_ENTRIES, _FEW_CONSTRAINTS = 30, 200
_REGRET = 2  # it gives way once it looks like taking this many times as long as the next route
_PRODUCTS_PER_ROW = 20  # by then the dense route would have been cheaper


class _MatrixFreeRoute(Route):
    spectrum: str  # of the methods that it runs
    dual: type[MatrixFreeDual]

    @abstractmethod
    def _start(self, problem: Problem, warm: WarmStart) -> tuple[Array | None, Array | None]:
        """The first multipliers and eigenvectors."""

    def plan(self, task: Task) -> Plan | None:
        if (task.options.method or Subspace()).spectrum != self.spectrum:
            return None
        problem, n, demand = task.framed, task.problem.G.n, _demand(task)
        if demand is None and (task.options.eigensolver == "dense" or task.is_small):
            return None
        count, room = task.negatives.expected, capacity(problem)
        basis = problem.A.rank + 3 * count
        memory = float(BYTES_PER_PAIR * n * max(count, 1) + DENSE_BYTES * min(basis, n) ** 2)
        memory += _COPIES * (problem.G.nbytes + sum(map(nbytes, problem.A.frames)))
        seconds, reason = _seconds(problem, count), demand or task.negatives.describe()

        rival = task.after(self.name).plan() if demand is None else None
        if rival is not None and rival.refusal is None:
            if not problem.A.is_low_rank and rival.seconds < task.dense_seconds:
                room = min(room, _MOST_WITH_ENTRIES if problem.A.m <= _FEW_CONSTRAINTS else 0)
            if basis > n / 4 or count > room or memory > problem.memory or seconds > rival.seconds:
                return None
            counts = np.arange(count, min(room, n // 6) + 1)
            room = max([count, *counts[_seconds(problem, counts) <= _REGRET * rival.seconds][-1:]])
            run = partial(self._run_or_give_up, task, int(room), rival.seconds)
            return Plan(self.name, reason, memory, run, seconds)

        run = partial(self._run_or_refuse, task, room)
        if count > room:
            least = min(BYTES_PER_PAIR * n * count, task.dense_memory)
            return Plan(self.name, reason, least, run, refusal=_too_many(task, "About", count))
        return task.within_memory(Plan(self.name, reason, memory, run, seconds))

    def _run_or_refuse(self, task: Task, room: int, monitor: Monitor) -> Outcome:
        try:
            return self._run(task, room, monitor)
        except TooManyNegatives as error:
            return replace(self._given_up(task), refusal=_too_many(task, "At least", error.count))

    def _run_or_give_up(self, task: Task, room: int, rival: float, monitor: Monitor) -> Outcome:
        """`rival` is the seconds that the next route would take."""
        n = task.problem.G.n
        impatient = task.dense_can_take_over or (
            task.wants_structure and rival < task.dense_seconds
        )
        try:
            with monitor.allowing(_PRODUCTS_PER_ROW * n if impatient else math.inf):
                outcome = self._run(task, room, monitor)
        except TooManyNegatives:
            how_many = f"more than {room:,}" if room else "some"
            return replace(self._given_up(task), setback=f"{how_many} eigenvalues proved negative")
        if impatient and outcome.gave_up(monitor):
            return replace(
                self._given_up(task), setback="the subspace method made too little progress"
            )
        return outcome

    def _given_up(self, task: Task) -> Outcome:
        return Outcome.unsolved(task.problem, Status.STALLED, self.name)

    def _run(self, task: Task, room: int, monitor: Monitor) -> Outcome:
        problem, backend = task.framed.with_few_entries_framed(), BACKENDS[task.options.eigensolver]
        if backend is lapack:
            remedy = "Use eigensolver='auto'."
            require(task.dense_memory, problem.memory, "eigensolver='dense'", remedy)
        probe = task.warm_start.probe_of(problem.G)
        # PRIMME links a BLAS of its own, whose threads would fight NumPy's.
        with own_threads() if problem.G.is_sparse or backend is primme else nullcontext():
            start, vectors = self._start(problem, task.warm_start)
            dual = self.dual(problem, backend, room, probe)
            if vectors is not None:
                dual.remember(vectors)
                del vectors
            outcome = drive(DualAscent(task.options.method or Subspace(), dual, start), monitor)
        if backend is primme and "primme" not in dual.search.libraries:
            return replace(outcome, note="No eigensolver was needed, so PRIMME did not run.")
        return outcome


class SubspaceRoute(_MatrixFreeRoute):
    """One eigensolve, spread over the whole run."""

    name = spectrum = "subspace"
    dual = SubspaceDual

    def _start(self, problem: Problem, warm: WarmStart) -> tuple[Array | None, Array | None]:
        return predict(problem, warm.y) or (warm.y, warm.vectors)


class PartialRoute(_MatrixFreeRoute):
    """One eigensolve for each step of a named method."""

    name, spectrum = "partial", "negative"
    dual = PartialDual

    def _start(self, problem: Problem, warm: WarmStart) -> tuple[Array | None, Array | None]:
        return warm.y, warm.vectors


def _seconds(problem: Problem, count: Any) -> Any:
    """The subspace method's time for this many negative eigenvalues, fitted on factor models.

    Constraints on entries need more sweeps, and Newton's method then works on tall vectors.
    """
    n, factors = problem.G.n, problem.G.rank() or 0
    anchored = factors if is_anchored(problem) else 0
    basis = anchored + problem.A.rank + 3.0 * count
    sweep = 20 * n * basis * count + 50 * basis**3 + 100 * n * (factors - anchored) * count
    if is_compressible(problem):  # that leaves one step, with no corrections in the basis
        return (10 * n * (basis - 2 * count) ** 2 + 500 * basis**3) / FLOPS
    return (4 * n * basis**2 + (6 if problem.A.is_low_rank else 150) * sweep) / FLOPS


def _demand(task: Task) -> str | None:
    """The caller's word, if it rules out the dense route."""
    if task.options.method is not None and task.options.method.spectrum == "subspace":
        return "it was asked for"
    return (
        None
        if task.options.eigensolver in ("auto", "dense")
        else f"eigensolver={task.options.eigensolver!r}"
    )


def _too_many(task: Task, roughly: str, count: int) -> str:
    problem, n = task.problem, task.problem.G.n
    return (
        f"{roughly} {count:,} of {n:,} eigenvalues are negative. The matrix-free routes have room "
        f"for {capacity(problem):,} and would need {format_bytes(BYTES_PER_PAIR * n * count)}; the "
        f"dense route needs {format_bytes(task.dense_memory)}; the limit is "
        f"{format_bytes(problem.memory)} (max_memory). {task.ways_out}"
    )
