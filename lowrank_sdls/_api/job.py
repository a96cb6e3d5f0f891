"""One solve, from the caller's arguments to a result."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from .._core.monitor import Halt, Status
from .._core.warm_start import WarmStart
from .._input.constraint_set import read_constraints
from .._input.input_matrix import read_input_matrix
from .._input.options import check_gaps, read_monitor, read_options
from .._operators import watch
from .._pipeline.answer import Answer
from .._pipeline.call import Call
from .._pipeline.remedies import REMEDIES, Attempt, attempt
from .._pipeline.solver import Solver, Task
from .._presolve.findings import Contradiction
from .._reading.scalars import one_of
from .._results.result import Result
from .._solvers.table import TABLE
from .._spectrum.estimates import rough_diagonal


def read_call(G: Any, constraints: Any, named: Mapping[str, Any]) -> Call:
    """`named` holds every keyword argument of `solve`."""
    monitor, earlier = read_monitor(named), named["warm_start"]
    if earlier is not None and not isinstance(earlier, Result):
        raise TypeError(f"warm_start must be a Result, not {type(earlier).__name__}")
    asymmetry = one_of(
        named["asymmetry"], "asymmetry", ("error", "average", "keep", "lower", "upper")
    )
    given = read_input_matrix(
        G, asymmetry, gaps=None if named["entry_weights"] is None else partial(check_gaps, named)
    )
    options = read_options(named, given, TABLE.methods)
    kind = TABLE.solver_for(options)
    given = kind.stated_on(given)
    monitor.count(given.products)
    G = watch(given.operator, monitor.count)
    diagonal = rough_diagonal(G, options.rng)
    read = partial(
        read_constraints,
        G=G,
        diagonal=diagonal,
        given=given,
        options=options,
        as_vectors=not kind.takes_entries,
    )
    try:  # an operator's entries take products, up to one for each variable
        with monitor.interruptible() if G.is_external else nullcontext():
            stated = read(constraints)
    except Halt:
        raise Unread(Call(given, G, diagonal, read(()), options, monitor, earlier)) from None
    stated = stated.with_slack_idle() if kind.pays_for_each_vector else stated
    return Call(given, G, diagonal, stated, options, monitor, earlier)


class Unread(Exception):
    """The time ran out before the constraints had been measured in G."""

    def __init__(self, call: Call) -> None:
        super().__init__()
        why = "The time went on measuring the constraints in G."
        self.result = Answer.unsolved(call, Status.TIME_LIMIT, why).result(call)


def solver_for(call: Call) -> Solver:
    return TABLE.solver_for(call.options)(call, TABLE)


def run(solver: Solver) -> Result:
    call, advice = solver.inner, ""
    try:
        with call.monitor.running():
            with call.monitor.finishing() if solver.always_valid else nullcontext():
                advice = (task := solver.prepare()).problem.too_many_vectors
            last = attempt(task, call.monitor, REMEDIES)
            while last.outcome.status is Status.CONVERGED and last.audit.breaks_idle_bounds:
                call.monitor.check_limits(0, 1)
                last = attempt(_with_more_bounds(last), call.monitor, REMEDIES)
            solver = last.task.solver
    except Contradiction as error:
        these = "These contradict each other" if len(error.indices) > 1 else "This cannot hold"
        why = f"{these}: {call.constraints.statement.blame(error.indices)}. {error.why}"
        return solver.result(Answer.unsolved(call, Status.INFEASIBLE, why))
    except Halt as halt:
        why = "The time went on counting negative eigenvalues and preparing the first step."
        why = f"{why} {advice}".rstrip() * (halt.status is Status.TIME_LIMIT)
        return solver.result(Answer.unsolved(call, halt.status, why))
    with call.monitor.finishing():
        return solver.result(Answer.of(last.audit, last.plan.route, last.plan.reason))


def _with_more_bounds(last: Attempt) -> Task:
    """The next task of a working set, which starts where the last one ended."""
    call, audit = last.task.solver.call, last.audit
    idle = audit.call.constraints.with_more_working(audit.draft.values).idle
    task = solver_for(
        replace(call, constraints=replace(call.constraints, idle=idle), earlier=None)
    ).prepare()
    y = task.form.to_standard(audit.y)
    is_alike = task.problem.G.n == last.task.problem.G.n
    return replace(
        task, warm_start=last.outcome.warm_start.moved(y, slice(None)) if is_alike else WarmStart(y)
    )
