"""The engine for `keep_pattern`.

By either of its methods the answer is exactly on the pattern and PSD at any tolerance, and is
judged against a dual bound.
"""

from functools import partial

import scipy.sparse as sp

from ..._dual.driver import Outcome, drive
from ..._dual.methods.dense_solves import low_rank_contradiction
from ..._dual.monitor import Monitor, Status
from ..._support.limits import WEIGHTED_BYTES
from ..._support.threads import own_threads
from ..task import Engine, Plan, Task
from .by_newton import by_newton
from .iteration import TRIANGLE_BYTES, PatternIteration
from .pattern_program import Pattern, PatternProgram

SMALL_PATTERN = 500
"""Up to this size the objective is held to rtol, with Newton's method standing by."""

_TINY_PATTERN, _TIGHT = 100, 1e-7  # Newton goes first below either; at n = 400 it takes a minute
_OBJECTIVE_RTOL = 1e-2  # for a large problem, unless the caller sets rtol
_FEW_VECTORS = 300  # a problem on their span takes a second or so

_ROW_BYTES = 1400  # for one panel of R, with its velocity and a trial panel


class PatternEngine(Engine):
    name = "pattern"

    def plan(self, task: Task) -> Plan | None:
        problem, options, n = task.problem, task.options, task.problem.G.n
        if not options.form.is_pattern:
            return None
        allowed = task.call.given.pattern
        if (face := task.preparation.face) is not None:  # leave out the variables of zero variance
            allowed = sp.csr_array(face.projector @ allowed @ face.projector != 0)
        pattern = Pattern(allowed, options.entry_weights, task.preparation.null_vectors)
        if n <= SMALL_PATTERN and (memory := float(WEIGHTED_BYTES * n**2)) <= problem.memory:
            method = by_newton if n <= _TINY_PATTERN or problem.rtol < _TIGHT else _by_either
            run = partial(method, task, pattern)
        else:
            memory = TRIANGLE_BYTES * (allowed.nnz + n) / 2 + _ROW_BYTES * n
            rtol = options.rtol if options.has_rtol else _OBJECTIVE_RTOL
            run = partial(_by_ascent, task, pattern, rtol)
        plan = Plan(self.name, "keep_pattern is set", memory, run, is_settled=True)
        return task.within_memory(plan)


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
