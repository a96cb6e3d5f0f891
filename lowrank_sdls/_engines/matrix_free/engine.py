"""The routes that find only the negative eigenpairs, through products with G.

How many those are shows only as the run goes on, so the next route stands by where it can.
"""

import math
from bisect import bisect
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._dual.driver import Outcome, drive
from ..._dual.dual_ascent import DualAscent
from ..._dual.monitor import Monitor, Status
from ..._dual.problem import Problem
from ..._dual.warm_start import WarmStart
from ..._operators.parts import linked_parts
from ..._spectrum.backends import BACKENDS, lapack
from ..._spectrum.inertia import factorable
from ..._spectrum.primme_backend import primme
from ..._support.limits import BYTES_PER_PAIR, DENSE_BYTES, FLOPS
from ..._support.linalg import nbytes
from ..._support.memory import ProblemTooLargeError, format_bytes, require
from ..._support.threads import own_threads
from ..negatives import Count, capacity
from ..task import Engine, Plan, Task, seconds_on_entries
from .compression import is_compressible, predict
from .eigensolver import factors_join_basis
from .partial_dual import PartialDual
from .subspace_dual import SubspaceDual
from .subspace_method import Subspace
from .too_many import EarlyCount, TooManyNegatives

_LEAST_PAIRS = 4  # the PSD check takes the memory of this many, however few there are
_COPIES = 2  # of G, counting those in float32 and for the audit
# Under constraints on entries, more eigenvalues turn negative as y moves, at a cost. A route
# that is cheaper than dense takes over beyond this many; at the first, if the constraints are many.
_MOST_WITH_ENTRIES, _FEW_CONSTRAINTS = 30, 200
_SWEEPS_ON_ENTRIES = 8  # each with a solve by Newton's method
_MOST_SLOWDOWN = 2  # it gives way once it looks like taking this many times the next route's time
_PRODUCTS_PER_ROW = 20  # by then the dense route would have been cheaper
_OPERATOR_FLOPS = 15_000  # for each row of a Lanczos step, as measured on an FFT


class SubspaceEngine(Engine):
    """One eigensolve, spread over the whole run."""

    name = spectrum = "subspace"  # the second as the methods that it runs have it
    dual = SubspaceDual

    def plan(self, task: Task) -> Plan | None:
        if (task.options.method or Subspace()).spectrum != self.spectrum:
            return None
        problem, n, demand = task.low_rank, task.problem.G.n, _demand(task)
        if demand is None and (task.options.eigensolver == "dense" or task.is_small):
            return None
        negatives, room = task.negatives, _room(task)
        count = negatives.expected.likely
        if not (fits := count <= room and _memory(task, count) <= problem.memory):
            count = negatives.closely.in_w.least  # a refusal must not rest on an estimate
        run, reason = partial(self._run, task, room, None), demand or negatives.describe()
        plan = Plan(self.name, reason, _memory(task, count), run, is_settled=bool(demand))
        if count > room:
            least = min(BYTES_PER_PAIR * n * count, task.dense_memory - 1)
            return replace(plan, memory=least, refusal=_too_many(task, negatives.closely.in_w))
        is_model = problem.G.rank() is not None or linked_parts(problem.G) is not None
        has_entries = is_model and not problem.A.is_low_rank
        most_with_entries = _MOST_WITH_ENTRIES if problem.A.m <= _FEW_CONSTRAINTS else 0
        is_slow = not fits or problem.A.rank + 3 * count > n / 4
        is_slow |= has_entries and count > most_with_entries

        def against(rival: float) -> Callable[[Monitor], Outcome]:
            counts = np.arange(count, min(room, n // 6) + 1)
            most = max([count, *counts[_seconds(problem, counts) <= _MOST_SLOWDOWN * rival][-1:]])
            if has_entries and rival < task.dense_seconds:
                most = min(most, most_with_entries)
            return partial(self._run, task, int(most), rival)

        seconds = math.inf if is_slow else _seconds(problem, count)
        plan = task.within_memory(replace(plan, seconds=seconds, against=against))
        if negatives.thorough and plan.refusal is None:
            return replace(plan, memory=_forecast(task, count))
        return plan

    def _run(self, task: Task, room: int, other: float | None, monitor: Monitor) -> Outcome:
        """`other` is the seconds that the next route would take, if it can take over."""
        is_limited = other is not None and (
            task.dense_can_take_over or (task.wants_structure and other < task.dense_seconds)
        )
        products = _products_in(other or 0.0, task.problem) if is_limited else math.inf
        given_up = Outcome.unsolved(task.problem, Status.STALLED, self.name)
        try:
            may_give_way = other is None and task.has_last_resort
            early = EarlyCount(task.problem.G, room) if may_give_way else None
            outcome = self._solve(task, room, products, early, monitor)
        except TooManyNegatives as error:
            if other is None:
                raise ProblemTooLargeError(_too_many(task, Count(error.args[0], 0))) from None
            how_many = f"more than {room:,}" if room else "some"
            return replace(given_up, fallback_reason=f"{how_many} eigenvalues proved negative")
        if is_limited and outcome.gave_up(monitor):
            fallback_reason = "the subspace method made too little progress"
            return replace(
                given_up,
                fallback_reason=fallback_reason,
                warm_start=WarmStart(outcome.warm_start.y),
            )
        return outcome

    def _solve(
        self, task: Task, room: int, products: float, early: EarlyCount | None, monitor: Monitor
    ) -> Outcome:
        problem, backend, warm = task.low_rank, BACKENDS[task.options.eigensolver], task.warm_start
        if backend is lapack:
            require(
                task.dense_memory, problem.memory, "eigensolver='dense'", "Use eigensolver='auto'."
            )
        # PRIMME links a BLAS of its own, whose threads would fight NumPy's.
        with own_threads() if problem.G.is_sparse or backend is primme else nullcontext():
            warm = (self.dual is SubspaceDual and predict(problem, warm.y)) or warm
            dual = self.dual(problem, room, warm, backend, lambda: monitor.nmatvec, early)
            ascent = DualAscent(task.options.method or Subspace(), dual, warm.y)
            del warm
            with monitor.allowing(products):
                outcome = drive(ascent, monitor)
        if backend is primme and not dual.eigensolver.has_used_backend:
            return replace(outcome, note="No eigensolver was needed, so PRIMME did not run.")
        return outcome


class PartialEngine(SubspaceEngine):
    """The same eigensolve, taken as far as each step of a named method needs."""

    name, spectrum = "partial", "negative"
    dual = PartialDual


def _room(task: Task) -> int:
    """The negative eigenpairs that fit in the memory, and that may fit in the time."""
    counts = np.arange(capacity(task.problem) + 1)
    fits = _seconds(task.low_rank, counts) <= _MOST_SLOWDOWN * task.seconds_allowed
    if task.has_last_resort:  # otherwise it is better to try than to refuse
        fits &= counts < bisect(counts, task.problem.memory, key=partial(_memory, task))
    return int(np.max(counts[fits | (counts <= _LEAST_PAIRS)]))


def _memory(task: Task, count: int) -> float:
    problem = task.low_rank
    n, tall = problem.G.n, 0 if problem.A.is_low_rank else 1
    small = DENSE_BYTES * min(problem.A.rank + 3 * count, n) ** 2
    is_subspace = (task.options.method or Subspace()).spectrum == "subspace"
    if is_subspace and is_compressible(problem):  # one step at full size
        return float(BYTES_PER_PAIR / 3 * n * max(count, _LEAST_PAIRS) + 20 * small)
    copies = _COPIES * problem.G.nbytes + sum(map(nbytes, problem.A.frames))
    return float(BYTES_PER_PAIR * n * (max(count, _LEAST_PAIRS) + 6 * tall) + small + copies)


def _forecast(task: Task, count: int) -> float:
    """For `diagnose`. In the basis, four constraint vectors were measured to take about the
    memory of one pair."""
    problem = task.low_rank
    likely = count and min(count, max(task.negatives.in_w.likely, problem.A.rank // 4))
    sparse = factorable(problem.G, problem.psd_tolerance(abs(problem.trace)), problem.memory)
    return _memory(task, likely) + (sparse[1].nbytes if sparse and sparse[1].panels else 0)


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
    on_entries = _SWEEPS_ON_ENTRIES * seconds_on_entries(problem)
    return (4 * n * basis**2 + 150 * sweep) / FLOPS + on_entries


def _products_in(seconds: float, problem: Problem) -> float:
    """As many as take this long, and as many again as would form an operator. Narrow dense
    products are bound by memory traffic, and run at about a quarter of `FLOPS`."""
    G, work, most = problem.G, seconds * FLOPS, _PRODUCTS_PER_ROW * problem.G.n
    if G.is_black_box:
        return min(most, G.n + work / (_OPERATOR_FLOPS * G.n))
    return min(most, work / (8 * G.n**2)) if G.is_dense else most


def _demand(task: Task) -> str | None:
    """The option, if any, that requires a matrix-free route."""
    method, eigensolver = task.options.method, task.options.eigensolver
    if method is not None and method.spectrum == "subspace":
        return "it was asked for"
    return None if eigensolver in ("auto", "dense") else f"eigensolver={eigensolver!r}"


def _too_many(task: Task, count: Count) -> str:
    n = task.problem.G.n
    return (
        f"{count.describe(n).capitalize()}. The matrix-free routes have room for "
        f"{_room(task):,} and would need {format_bytes(BYTES_PER_PAIR * n * count.least)}; "
        f"the dense route needs {format_bytes(task.dense_memory)}; the limit is "
        f"{format_bytes(task.options.memory)} (max_memory). {task.remedy}"
    )
