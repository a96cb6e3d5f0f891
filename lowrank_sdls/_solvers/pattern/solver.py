"""The solver for `keep_pattern`.

By either of its methods the answer is exactly on the pattern and PSD at any tolerance, and is
judged against a dual bound. G's factors are set aside, and added back at the end.
"""

from dataclasses import replace
from functools import partial

import scipy.sparse as sp

from ..._core.driver import Outcome, drive
from ..._core.dual_ascent import Method
from ..._core.monitor import Monitor, Status
from ..._core.problem import Problem
from ..._input.options import Options
from ..._methods.dense_solves import low_rank_contradiction
from ..._operators import Operator, add
from ..._operators.norms import entrywise, frobenius
from ..._pipeline.answer import Answer
from ..._pipeline.call import Call
from ..._pipeline.solver import Plan, Solver, Table, Task
from ..._presolve.faces import Confinement
from ..._presolve.scales import variable_sizes
from ..._results.result import Result
from ..._spectrum.lanczos import extreme_eigenvalues
from ..._support.limits import WEIGHTED_BYTES
from ..._support.threads import own_threads
from ..._support.types import Array, Matrix
from .by_newton import by_newton
from .iteration import TRIANGLE_BYTES, PatternIteration
from .pattern_program import Pattern, PatternProgram
from .sparse_part import on_sparse_part, part_null_vectors, pattern_objection, require_room

SMALL_PATTERN = 500
"""Up to this size the objective is held to rtol, with Newton's method standing by."""

_TINY_PATTERN, _TIGHT = 100, 1e-7  # Newton goes first below either; at n = 400 it takes a minute
_OBJECTIVE_RTOL = 1e-2  # for a large problem, unless the caller sets rtol
_FEW_VECTORS = 300  # a problem on their span takes a second or so
_LOOK, _SAME_MARGIN = 200, 2  # steps of Lanczos; and a factor that its error may make
_ROW_BYTES = 1400  # for one panel of R, with its velocity and a trial panel


class KeptPattern(Solver):
    route = "pattern"
    always_valid = True

    def __init__(self, call: Call, table: Table) -> None:
        super().__init__(call, table)
        if why := pattern_objection(call.given, call.options):
            raise ValueError(why)
        self.inner, self._allowed, self._factors = on_sparse_part(call)

    @staticmethod
    def is_requested(options: Options) -> bool:
        return options.form.keyword == "keep_pattern"

    @staticmethod
    def recommendation(call: Call) -> str:
        is_open = call.options.method is None and not call.options.form.keyword
        if not is_open or not call.G.is_sparse or pattern_objection(call.given, call.options):
            return ""
        return (
            "keep_pattern=True will work: it gives the nearest matrix on G's own pattern, at a "
            "cost that follows the nonzeros."
        )

    def confine(self, problem: Confinement, null_vectors: list[Matrix]) -> Confinement:
        coordinates, others = part_null_vectors(problem.G.n, null_vectors)
        options = self.call.options
        if coordinates:
            problem = super().confine(problem, coordinates)
        if coordinates and options.entry_weights is not None:
            weighted = entrywise(options.entry_weights, problem.change)
            problem = problem._replace(offset=frobenius(weighted, options.rtol) ** 2 / 2)
        return problem._replace(unremoved=others)

    def prepare(self, failed: Array | None = None) -> Task:
        if self._factors is not None:
            require_room(self.inner.constraints, self.call.options.floor)
        return super().prepare(failed)

    def objection(self, method: Method, problem: Problem) -> str:
        return "keep_pattern has a method of its own"

    def plan(self, task: Task) -> Plan:
        problem, options, confined = task.problem, task.options, task.form.confined
        n, allowed, reason = problem.G.n, self._allowed, "keep_pattern is set"
        if (face := confined.face) is not None:  # leave out the variables of zero variance
            allowed = sp.csr_array(face.projector @ allowed @ face.projector != 0)
        pattern = Pattern(allowed, options.entry_weights, confined.null_vectors)
        if n <= SMALL_PATTERN and (memory := float(WEIGHTED_BYTES * n**2)) <= problem.memory:
            run = by_newton if n <= _TINY_PATTERN or problem.rtol < _TIGHT else _by_either
            return Plan(self.route, reason, memory, partial(run, task, pattern))
        memory = TRIANGLE_BYTES * (allowed.nnz + n) / 2 + _ROW_BYTES * n
        rtol = options.rtol if options.has_rtol else _OBJECTIVE_RTOL
        ascend = partial(_by_ascent, task, pattern, rtol)
        return task.within_memory(Plan(self.route, reason, memory, ascend))

    def result(self, answer: Answer) -> Result:
        if self._factors is not None:
            draft, whole = answer.draft, self.call.constraints.fixed_diagonal
            base = add(self._factors, draft.base)
            diagonal = None if draft.diagonal is None else whole
            singular = draft.singular and self._stays_singular(draft.base, base)
            draft = replace(draft, base=base, diagonal=diagonal, singular=singular)
            answer = replace(answer, draft=draft, has_null_vectors=False)
        call = replace(self.inner, given=self.call.given)
        return answer.finished(call).result(call)

    def _stays_singular(self, sparse: Operator, whole: Operator) -> bool:
        """Whether the factors leave X's least eigenvalue about where the sparse part's margin is.

        k factors can fill k null vectors, and a large repair has hundreds.
        """
        rng, steps = self.call.options.rng, min(_LOOK, sparse.n)
        scale = sp.diags_array(variable_sizes(sparse.diagonal()) ** -0.5)
        own, both = (
            extreme_eigenvalues(M.congruent(scale), rng, steps)[0] for M in (sparse, whole)
        )
        return bool(both <= _SAME_MARGIN * abs(own) + self.call.options.rtol)


def _by_ascent(task: Task, pattern: Pattern, rtol: float, monitor: Monitor) -> Outcome:
    problem = task.problem
    is_few = 0 < problem.A.rank <= _FEW_VECTORS
    if is_few and (ray := low_rank_contradiction(problem)) is not None:
        return Outcome.unsolved(problem, Status.INFEASIBLE, "newton", ray)
    program = PatternProgram(problem, pattern)
    with own_threads():
        return drive(PatternIteration(program, rtol, task.warm_start), monitor)


def _by_either(task: Task, pattern: Pattern, monitor: Monitor) -> Outcome:
    outcome = _by_ascent(task, pattern, task.problem.rtol, monitor)
    return by_newton(task, pattern, monitor) if outcome.gave_up(monitor) else outcome
