"""One solve, from the caller's arguments to a result."""

from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

from .._core.monitor import Halt, Status
from .._input.constraint_set import read_constraints
from .._input.input_matrix import read_input_matrix
from .._input.options import check_gaps, read_monitor, read_options
from .._operators import watch
from .._pipeline.answer import Answer
from .._pipeline.call import Call
from .._pipeline.remedies import REMEDIES, attempt
from .._pipeline.solver import Solver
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
            return Call(given, G, diagonal, read(constraints), options, monitor, earlier)
    except Halt:
        raise Unread(Call(given, G, diagonal, read(()), options, monitor, earlier)) from None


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
    except Contradiction as error:
        these = "These contradict each other" if len(error.indices) > 1 else "This cannot hold"
        why = f"{these}: {call.constraints.statement.blame(error.indices)}. {error.why}"
        return solver.result(Answer.unsolved(call, Status.INFEASIBLE, why))
    except Halt as halt:
        why = "The time went on counting negative eigenvalues and preparing the first step."
        why = f"{why} {advice}".rstrip()
        return solver.result(Answer.unsolved(call, halt.status, why))
    with call.monitor.finishing():
        return solver.result(Answer.of(last.audit, last.plan.route, last.plan.reason))
