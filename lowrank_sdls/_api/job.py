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
from .._pipeline.answer import MOST_ROUNDS, Answer, doubt_hint
from .._pipeline.call import Call
from .._pipeline.remedies import REMEDIES, Attempt, attempt
from .._pipeline.solver import Solver, Task
from .._presolve.findings import Contradiction
from .._reading.scalars import one_of
from .._results.result import Result
from .._solvers.table import TABLE
from .._spectrum.estimates import rough_diagonal
from .._support.deadline import checking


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
    in_time = checking(None if kind.always_valid else monitor.halt_if_late)
    try:  # an operator's entries take products, and so does an operator in a constraint
        with monitor.interruptible() if G.is_external else in_time:
            stated = read(constraints)
    except Halt:
        raise Unread(Call(given, G, diagonal, read(()), options, monitor, earlier)) from None
    stated = stated.with_slack_idle() if kind.pays_for_each_vector else stated
    return Call(given, G, diagonal, stated, options, monitor, earlier)


class Unread(Exception):
    """The time ran out before the constraints had been measured in G."""

    def __init__(self, call: Call) -> None:
        super().__init__()
        why = "The time went on reading the constraints, and measuring them in G."
        solver = solver_for(call)
        self.result = solver.result(Answer.unsolved(solver.inner, Status.TIME_LIMIT, why))


def solver_for(call: Call) -> Solver:
    return TABLE.solver_for(call.options)(call, TABLE)


def run(solver: Solver) -> Result:
    call, advice, rounds, last = solver.inner, "", 0, None
    try:
        with call.monitor.running():
            if (answer := solver.own_answer()) is not None:
                return solver.result(answer)
            with call.monitor.finishing() if solver.always_valid else nullcontext():
                advice = (task := solver.prepare()).problem.too_many_vectors
            last = attempt(task, call.monitor, REMEDIES)
            while (again := _revised(last)) is not None:
                rounds = again.solver.call.constraints.rounds_after(rounds, MOST_ROUNDS)
                if rounds == MOST_ROUNDS:
                    break
                last = _next_round(again)
                solver = last.task.solver
    except Contradiction as error:
        these = "These contradict each other" if len(error.indices) > 1 else "This cannot hold"
        why = f"{these}: {call.constraints.statement.blame(error.indices)}. {error.why}"
        why = f"{why} {doubt_hint(call, error.indices)}".rstrip()
        answer = Answer.unsolved(solver.inner, Status.INFEASIBLE, why)
        return solver.result(answer.if_free(solver.call.constraints, rounds))
    except Halt as halt:
        if last is None:
            why = f"The time went on {solver.preparation}."
            why = f"{why} {advice}".rstrip() * (halt.status is Status.TIME_LIMIT)
            return solver.result(Answer.unsolved(solver.inner, halt.status, why))
        last = replace(last, outcome=replace(last.outcome, status=halt.status))
    with call.monitor.finishing():
        answer = Answer.of(last.audit, last.plan.route, last.plan.reason)
        return solver.result(answer.if_free(solver.call.constraints, rounds))


def _next_round(task: Task) -> Attempt:
    """Raises `Halt` if the time or the steps run out before it has an iterate of its own."""
    monitor = task.solver.call.monitor
    monitor.check_limits(0, 1)
    steps, latest = len(monitor.history), attempt(task, monitor, REMEDIES)
    if latest.outcome.status is Status.TIME_LIMIT and len(monitor.history) == steps:
        raise Halt(Status.TIME_LIMIT)
    return latest


def _revised(last: Attempt) -> Task | None:
    """The task with more bounds or correlations, if the last answer calls for one."""
    call = last.task.solver.call
    if last.outcome.status is not Status.CONVERGED:
        return None
    audit, stated = last.audit, call.constraints
    values = audit.draft.values + (audit.call.constraints.offset - stated.offset)
    if (revised := stated.revised(values, audit.y, audit.objective, call.options.rtol)) is None:
        return None
    task = solver_for(replace(call, constraints=revised, earlier=None)).prepare()
    y, is_alike = task.form.to_standard(audit.y), task.problem.G.n == last.task.problem.G.n
    return replace(
        task, warm_start=last.outcome.warm_start.moved(y, slice(None)) if is_alike else WarmStart(y)
    )
