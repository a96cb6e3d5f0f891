"""Splitting a sparse problem into its connected components.

If neither G nor any constraint couples two sets of indices, flipping the signs of one set
leaves the problem as it was. The solution is unique, so it has no entries between them either.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._dual.driver import Outcome, drive
from ..._dual.dual_ascent import DualAscent
from ..._dual.methods.newton import Newton
from ..._dual.monitor import Halt, Monitor, Status
from ..._dual.problem import Problem, Solution
from ..._dual.warm_start import WarmStart
from ..._operators import Dense, Diag, Factored, Operator, Sparse, add
from ..._spectrum.evidence import BY_EIGENVALUES, UNVERIFIED
from ..._support.batches import Batches
from ..._support.linalg import side_by_side, unit_vectors
from ..._support.threads import own_threads
from ..._support.types import Array, Matrix
from ..choose import choose, run_engines
from ..task import Engine, Plan, Task
from .dual import BLOCK_BYTES, BlockDual

_BATCHED = 200  # the largest component that is solved in a batch
_BATCHED_WITH_VECTORS = 32  # a constraint vector is written out there, in size² entries
_WEAKEST_FIRST = ("unverified", "probed", "proved")


class _Parts(NamedTuple):
    label: Array  # the component of each index
    owner: Array  # and of each constraint
    sizes: Array


class _Piece(NamedTuple):
    """A large component with its own plan, or the batch of all the small ones."""

    indices: Array
    own: Array  # its constraints
    problem: Problem
    plan: Plan


class ComponentsEngine(Engine):
    name = "components"

    def plan(self, task: Task) -> Plan | None:
        if not task.wants_structure or (parts := _find_parts(task.problem)) is None:
            return None
        sizes, pieces = parts.sizes, [_piece(task, *g) for g in _groups(task.problem, parts)]
        reason = f"the problem falls into {sizes.size:,} parts, the largest of size {sizes.max():,}"
        memory = max(piece.plan.memory for piece in pieces)
        run = partial(_solve, task.problem, pieces)
        plan = task.within_memory(Plan(self.name, reason, memory, run, is_settled=True))
        refusals = filter(None, (piece.plan.refusal for piece in pieces))
        return replace(plan, refusal=next(refusals, plan.refusal))


def _piece(whole: Task, indices: Array, sizes: Array, own: Array) -> _Piece:
    problem, warm = _restricted(whole.problem, indices, own), whole.warm_start.y
    start = None if warm is None else warm[own]
    if sizes.size == 1:
        task = replace(whole, problem=problem, warm_start=WarmStart(start), fallback_reason="")
        task = replace(task, is_part=True)
        plan = choose(task)

        def run(monitor: Monitor) -> Outcome:
            return run_engines(task, monitor, plan).outcome

        return _Piece(indices, own, problem, replace(plan, run=run))

    @own_threads()
    def run_batch(monitor: Monitor) -> Outcome:
        dual = BlockDual(problem, Batches.of(np.arange(indices.size), sizes))
        return drive(DualAscent(Newton(), dual, start), monitor)

    memory = BLOCK_BYTES * float(np.sum(sizes**2.0))
    return _Piece(indices, own, problem, Plan("batch", "its parts are small", memory, run_batch))


def _find_parts(problem: Problem) -> _Parts | None:
    """The components, if there are several and it pays to part them."""
    if problem.negatives == 0 and problem.A.is_low_rank:
        return None  # the subspace method has nothing to gain
    G = _around_empty_rows(problem.G) if problem.G.is_dense else problem.G.tosparse()
    if G is None or any(not sp.issparse(f) and f.all(axis=0).any() for f in problem.A.frames):
        return None
    graph = sp.block_array([[G, _supports(problem).T], [None, sp.csr_array((problem.A.m,) * 2)]])
    label, owner = np.split(connected_components(graph, directed=False)[1], [problem.G.n])
    return _Parts(label, owner, np.bincount(label)) if label.any() else None


def _around_empty_rows(G: Operator) -> Matrix | None:
    """A graph that joins all the rows of a dense G but the empty ones, if there are any."""
    live = np.flatnonzero(G.matmat(np.random.default_rng(0).uniform(1, 2, (G.n, 1))))
    if not 0 < live.size < G.n:
        return None
    return sp.csr_array((np.ones(live.size), (live, np.full(live.size, live[0]))), (G.n, G.n))


def _supports(problem: Problem) -> Matrix:
    """An m×n matrix that is nonzero where a constraint involves an index."""
    support = sp.csr_array((problem.A.m, problem.G.n))
    for part in problem.A.parts:
        ends = unit_vectors(part.width, part.rows) + unit_vectors(part.width, part.cols)
        used = abs(part.coefficients) @ ends.T
        support += used if part.frame is None else used @ abs(sp.csc_array(part.frame)).T
    return sp.csr_array(support)


def _solve(problem: Problem, pieces: list[_Piece], monitor: Monitor) -> Outcome:
    n, m = problem.G.n, problem.A.m
    y, objective, bound, noise, method = np.zeros(m), 0.0, 0.0, 0.0, "newton"
    status, evidence, slacks, note = Status.CONVERGED, BY_EIGENVALUES, [], ""
    corrections: list[Operator] = []
    is_singular = False
    for indices, own, part, plan in pieces:
        try:
            outcome = plan.run(monitor)
        except Halt as halt:
            outcome = Outcome.unsolved(part, halt.status, method)
        if outcome.ray is not None:
            ray = np.bincount(own, outcome.ray, m)
            return Outcome.unsolved(problem, Status.INFEASIBLE, outcome.method, ray)
        y[own], objective, bound = outcome.y, objective + outcome.objective, bound + outcome.bound
        noise, is_singular = noise + outcome.noise, is_singular or outcome.solution.singular
        slacks += [] if outcome.evidence.slack is None else [outcome.evidence.slack]
        corrections += _embedded(
            outcome.solution, part, unit_vectors(n, indices), problem.G.is_dense
        )
        method = "subspace" if outcome.method == "subspace" else method
        evidence = min(evidence, outcome.evidence, key=lambda e: _WEAKEST_FIRST.index(e.level))
        if outcome.status is not Status.CONVERGED:
            status, evidence, note = outcome.status, UNVERIFIED, outcome.note
        if status in (Status.STOPPED, Status.TIME_LIMIT, Status.MAX_ITERATIONS):
            break
    return Outcome(
        status=status,
        method=method,
        y=y,
        solution=Solution(_merged(n, corrections), singular=is_singular),
        objective=objective,
        bound=bound,
        noise=noise,
        evidence=evidence._replace(slack=max(slacks, default=None)),
        note=note,
    )


def _groups(problem: Problem, parts: _Parts) -> Iterator[tuple[Array, Array, Array]]:
    """Indices, component sizes and constraints: each large component, then the batch.

    In the batch, the largest variable of a component comes first, as that keeps the small ones
    accurate in its eigendecomposition.
    """
    label, owner, sizes = parts
    limit = np.full(sizes.size, _BATCHED)
    for part in problem.A.parts:
        if part.frame is not None:
            limit[owner[np.diff(part.coefficients.indptr) > 0]] = _BATCHED_WITH_VECTORS
    alone = np.flatnonzero(sizes > limit)
    for one in alone[np.argsort(-sizes[alone], kind="stable")]:
        yield np.flatnonzero(label == one), sizes[[one]], np.flatnonzero(owner == one)
    batched = sizes <= limit
    if batched.any():
        order = np.lexsort((label,) if problem.sizes is None else (-problem.sizes, label))
        yield order[batched[label[order]]], sizes[batched], np.flatnonzero(batched[owner])


def _restricted(problem: Problem, indices: Array, own: Array) -> Problem:
    embedding = unit_vectors(problem.G.n, indices)
    G, A = problem.G.congruent(embedding), problem.A.take(own).congruent(embedding)
    share = indices.size / problem.G.n
    return replace(
        problem,
        G=G,
        A=A,
        box=problem.box.take(own),
        initial=problem.initial[own],
        trace=float(G.diagonal().sum()),
        offset=problem.offset * share,
        null_vectors=None,
        sizes=None if problem.sizes is None else problem.sizes[indices],
        psd_ratio=problem.psd_ratio * share,  # the others may add nothing to X's trace
    )


def _embedded(
    solution: Solution, part: Problem, embedding: Matrix, is_dense: bool
) -> Iterator[Operator]:
    if solution.array is not None:
        change = solution.array - part.G.toarray()
        yield (Dense(change) if is_dense else Sparse(sp.csr_array(change))).congruent(embedding.T)
        return
    for term in solution.correction.terms():
        sparse = (
            Factored(sp.csc_array(term.factor), term.core) if isinstance(term, Factored) else term
        )
        yield sparse.congruent(embedding.T)


def _merged(n: int, terms: list[Operator]) -> Operator:
    """One sparse term and one factored, however many components there were."""
    out = [Diag(np.zeros(n)), *(term for term in terms if term.is_dense)]
    if listed := [m.tocoo() for term in terms if (m := term.tosparse()) is not None]:
        rows, cols, data = map(np.hstack, zip(*((*m.coords, m.data) for m in listed), strict=True))
        out.append(Sparse(sp.csr_array((data, (rows, cols)), shape=(n, n))))
    if factored := [term for term in terms if isinstance(term, Factored)]:
        core = sp.block_diag([sp.csr_array(term.core) for term in factored], format="csr")
        out.append(Factored(side_by_side([term.factor for term in factored]), core))
    return add(*out)
