"""The routes that find only the negative eigenpairs, through products with G.

Their choice rests on a guess at how many those are, so the next route stands by where it can.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._core.driver import Outcome, drive
from ..._core.dual_ascent import DualAscent
from ..._core.monitor import Monitor, Status
from ..._core.problem import Problem
from ..._operators.parts import linked_parts
from ..._pipeline.negatives import capacity
from ..._pipeline.solver import Plan, Route, Task, seconds_on_entries
from ..._spectrum.backends import BACKENDS
from ..._spectrum.certify import factorable
from ..._spectrum.eigensolvers import TooManyNegatives, lapack
from ..._spectrum.primme_backend import primme
from ..._support.limits import BYTES_PER_PAIR, DENSE_BYTES, FLOPS
from ..._support.linalg import nbytes
from ..._support.memory import format_bytes, require
from ..._support.threads import own_threads
from .compression import is_compressible, predict
from .dual import MatrixFreeDual
from .partial_dual import PartialDual
from .subspace_dual import SubspaceDual, factors_join_basis
from .subspace_method import Subspace

_COPIES = 2  # of G, counting those in float32 and for the audit
# Under constraints on entries, more eigenvalues turn negative as y moves, at a cost. A route
# that is cheaper than dense takes over beyond this many; at the first, if the constraints are many.
_MOST_WITH_ENTRIES, _FEW_CONSTRAINTS = 30, 200
_SWEEPS_ON_ENTRIES = 8  # each with a solve by Newton's method
_REGRET = 2  # it gives way once it looks like taking this many times as long as the next route
_PRODUCTS_PER_ROW = 20  # by then the dense route would have been cheaper


class _MatrixFreeRoute(Route):
    spectrum: str  # of the methods that it runs
    dual: type[MatrixFreeDual]

    def plan(self, task: Task) -> Plan | None:
        if (task.options.method or Subspace()).spectrum != self.spectrum:
            return None
        problem, n, demand = task.low_rank, task.problem.G.n, _demand(task)
        if demand is None and (task.options.eigensolver == "dense" or task.is_small):
            return None
        count, room = task.negatives.expected, capacity(problem)
        seconds, reason = _seconds(problem, count), demand or task.negatives.describe()
        run = partial(self._run_within, task, room, None)
        plan = Plan(
            self.name, reason, self._memory(problem, count), run, seconds, is_settled=bool(demand)
        )
        if count > room:
            least = min(BYTES_PER_PAIR * n * count, task.dense_memory - 1)
            return replace(plan, memory=least, refusal=_too_many(task, "About", count))
        is_model = problem.G.rank() is not None or linked_parts(problem.G) is not None
        has_entries = is_model and not problem.A.is_low_rank
        if has_entries and (problem.A.m > _FEW_CONSTRAINTS or count > _MOST_WITH_ENTRIES) and count:
            seconds = math.inf
        if problem.A.rank + 3 * count > n / 4:
            seconds = math.inf

        def against(rival: float) -> Callable[[Monitor], Outcome]:
            counts = np.arange(count, min(room, n // 6) + 1)
            most = max([count, *counts[_seconds(problem, counts) <= _REGRET * rival][-1:]])
            if has_entries and rival < task.dense_seconds:
                most = min(most, _MOST_WITH_ENTRIES if problem.A.m <= _FEW_CONSTRAINTS else 0)
            return partial(self._run_within, task, int(most), rival)

        plan = task.within_memory(replace(plan, seconds=seconds, against=against))
        if task.negatives.thorough and plan.refusal is None and self.dual is SubspaceDual:
            return replace(plan, memory=self._forecast(task, count))
        return plan

    def _forecast(self, task: Task, count: int) -> float:
        """A refusal rests on the bound, and a forecast on the count. In the basis, four constraint
        vectors were measured to take about the memory of one pair."""
        problem = task.low_rank
        likely = count and min(count, max(task.negatives.in_w, problem.A.rank // 4))
        sparse = factorable(problem.G, problem.psd_tolerance(abs(problem.trace)), problem.memory)
        return self._memory(problem, likely) + (
            sparse[1].nbytes if sparse and sparse[1].panels else 0
        )

    def _memory(self, problem: Problem, count: int) -> float:
        n, tall = problem.G.n, 0 if problem.A.is_low_rank else 1
        small = DENSE_BYTES * min(problem.A.rank + 3 * count, n) ** 2
        if self.dual is SubspaceDual and is_compressible(problem):  # one step at full size
            return float(BYTES_PER_PAIR / 3 * n * max(count, 4) + 20 * small)
        pairs = (max(count, 1) + 6 * tall) * (1 if self.dual is SubspaceDual else 2)
        copies = _COPIES * problem.G.nbytes + sum(map(nbytes, problem.A.frames))
        return float(BYTES_PER_PAIR * n * pairs + small + copies)

    def _run_within(self, task: Task, room: int, other: float | None, monitor: Monitor) -> Outcome:
        """`other` is the seconds that the next route would take, if it can take over."""
        is_limited = other is not None and (
            task.dense_can_take_over or (task.wants_structure and other < task.dense_seconds)
        )
        given_up = Outcome.unsolved(task.problem, Status.STALLED, self.name)
        try:
            with monitor.allowing(
                _products_in(other or 0.0, task.problem) if is_limited else math.inf
            ):
                outcome = self._run(task, room, monitor)
        except TooManyNegatives as error:
            if other is None:
                return replace(given_up, refusal=_too_many(task, "At least", error.count))
            how_many = f"more than {room:,}" if room else "some"
            return replace(given_up, setback=f"{how_many} eigenvalues proved negative")
        if is_limited and outcome.gave_up(monitor):
            return replace(given_up, setback="the subspace method made too little progress")
        return outcome

    def _run(self, task: Task, room: int, monitor: Monitor) -> Outcome:
        problem, backend = task.low_rank, BACKENDS[task.options.eigensolver]
        if backend is lapack:
            remedy = "Use eigensolver='auto'."
            require(task.dense_memory, problem.memory, "eigensolver='dense'", remedy)
        warm, probe = task.warm_start, task.warm_start.probe_of(problem.G)
        # PRIMME links a BLAS of its own, whose threads would fight NumPy's.
        with own_threads() if problem.G.is_sparse or backend is primme else nullcontext():
            predicted = predict(problem, warm.y) if self.dual is SubspaceDual else None
            start, vectors = predicted or (warm.y, warm.vectors)
            dual = self.dual(problem, backend, room, probe)
            dual.watch(task.negatives.recount, lambda: monitor.nmatvec)
            if vectors is not None:
                dual.remember(vectors)
                del vectors, predicted
            outcome = drive(DualAscent(task.options.method or Subspace(), dual, start), monitor)
        if backend is primme and "primme" not in dual.search.libraries:
            return replace(outcome, note="No eigensolver was needed, so PRIMME did not run.")
        return outcome


class SubspaceRoute(_MatrixFreeRoute):
    """One eigensolve, spread over the whole run."""

    name = spectrum = "subspace"
    dual = SubspaceDual


class PartialRoute(_MatrixFreeRoute):
    """One eigensolve for each step of a named method."""

    name, spectrum = "partial", "negative"
    dual = PartialDual


def _seconds(problem: Problem, count: Any) -> Any:
    """The subspace method's time for this many negative eigenvalues, fitted on factor models.

    Constraints on entries need more sweeps, and Newton's method then works on tall vectors.
    """
    n, factors = problem.G.n, problem.G.rank() or 0
    fixed = factors if factors_join_basis(problem) else 0
    basis = fixed + problem.A.rank + 3.0 * count
    sweep = 20 * n * basis * count + 50 * basis**3 + 100 * n * (factors - fixed) * count
    if is_compressible(problem):  # that leaves one step, with no corrections in the basis
        return (10 * n * (basis - 2 * count) ** 2 + 500 * basis**3) / FLOPS
    if problem.A.is_low_rank:
        return (4 * n * basis**2 + 6 * sweep) / FLOPS
    return (4 * n * basis**2 + 150 * sweep) / FLOPS + _SWEEPS_ON_ENTRIES * seconds_on_entries(
        problem
    )


def _products_in(seconds: float, problem: Problem) -> float:
    """Narrow products are bound by memory traffic, and run at about a quarter of `FLOPS`."""
    most = _PRODUCTS_PER_ROW * problem.G.n
    return min(most, seconds * FLOPS / (8 * problem.G.n**2)) if problem.G.is_dense else most


def _demand(task: Task) -> str | None:
    """The option, if any, that requires a matrix-free route."""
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
        f"{format_bytes(task.options.memory)} (max_memory). {task.ways_out}"
    )
