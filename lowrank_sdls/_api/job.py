"""One solve, from the caller's arguments to a result."""

from collections.abc import Mapping
from typing import Any

from .._core.monitor import Halt, Status
from .._input.constraint_set import read_constraints
from .._input.input_matrix import read_input_matrix
from .._input.options import read_monitor, read_options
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
    asymmetry = one_of(named["asymmetry"], "asymmetry", ("error", "average", "keep"))
    given = read_input_matrix(G, asymmetry, gaps=named["entry_weights"] is not None)
    options = read_options(named, given.space, TABLE.methods)
    kind = TABLE.solver_for(options)
    given = kind.stated_on(given)
    monitor.count(given.products)
    G = watch(given.operator, monitor.count)
    diagonal = rough_diagonal(G, options.rng)
    as_vectors = not kind.takes_entries
    constraints = read_constraints(constraints, G, diagonal, given, options, as_vectors=as_vectors)
    return Call(given, G, diagonal, constraints, options, monitor, earlier)


def solver_for(call: Call) -> Solver:
    return TABLE.solver_for(call.options)(call, TABLE)


def run(solver: Solver) -> Result:
    call = solver.inner
    try:
        task = solver.prepare()
        with call.monitor.running():
            last = attempt(task, call.monitor, REMEDIES)
    except Contradiction as error:
        these = "These contradict each other" if len(error.indices) > 1 else "This cannot hold"
        why = f"{these}: {call.constraints.describe(error.indices)}. {error.why}"
        return solver.result(Answer.unsolved(call, Status.INFEASIBLE, why))
    except Halt as halt:
        why = "The time went on counting negative eigenvalues and preparing the first step."
        why = f"{why} {task.problem.too_many_vectors}".rstrip()
        return solver.result(Answer.unsolved(call, halt.status, why))
    return solver.result(Answer.of(last.audit, last.plan.route, last.plan.reason))
