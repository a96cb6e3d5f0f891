"""One call, from the caller's arguments to a `Result`."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._dual.monitor import Halt, Status
from .._engines.table import METHODS
from .._inputs.call import Call
from .._inputs.combinations import cautions, check_combination, check_polynomial
from .._inputs.constraint_set import as_list, read_constraints
from .._inputs.input_matrix import InputMatrix, read_input_matrix
from .._inputs.matrices.adjusted import AdjustedMatrix
from .._inputs.options import check_gaps, read_memory, read_monitor, read_options
from .._inputs.reading.scalars import one_of
from .._operators import watch
from .._spectrum.estimates import rough_diagonal
from .._support.deadline import checking
from .._support.memory import limited, require
from .._transforms.answer import Answer, Solve
from .._transforms.chain import nearest
from .earlier_result import read_earlier
from .results.certificate import Certificate
from .results.origin import Origin
from .results.report import Summary
from .results.result import ConvergenceWarning, InputWarning, Result

_NEGLIGIBLE = 5e6  # bytes, which planning may take to give a more helpful refusal

Restate = Callable[[InputMatrix], InputMatrix]


def carry_out(
    G: Any,
    constraints: Any,
    named: dict[str, Any],
    stacklevel: int,
    solve: Solve = nearest,
    restate: Restate | None = None,
) -> Result:
    """Solve, with warnings that point at the caller's own line.

    `named` holds every keyword argument of `solve`. `restate` gives the matrix that the constraints
    speak of, if that is more than G.
    """
    named = named | {"max_memory": read_memory(named)}  # the default is read from files
    with limited(named["max_memory"]):
        try:
            call = read_call(G, constraints, named, restate)
            if call.held > max(call.options.memory, _NEGLIGIBLE):  # before planning adds to it
                remedy = "Use fewer constraints, or raise max_memory."
                require(call.held, call.options.memory, "Any route for this problem", remedy)
            for caution in cautions(call):
                warnings.warn(caution, InputWarning, stacklevel=stacklevel)
            with call.monitor.running():
                answer = solve(call)
        except _TimeLimitWhileReading as unread:
            why = "The time was spent reading the constraints, and measuring them in G."
            answer = Answer.unsolved(call := unread.call, Status.TIME_LIMIT, why)
        except Halt as halt:
            answer = Answer.unsolved(call, halt.status, halt.why)
        result = _result_of(answer, call)
    if not result.success:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=stacklevel)
    return result


def read_call(
    G: Any, constraints: Any, named: Mapping[str, Any], restate: Restate | None = None
) -> Call:
    monitor, earlier = read_monitor(named), named["warm_start"]
    if earlier is not None and not isinstance(earlier, Result):
        raise TypeError(f"warm_start must be a Result, not {type(earlier).__name__}")
    ways = "error", "average", "keep", "lower", "upper"
    gaps = None if named["entry_weights"] is None else partial(check_gaps, named)
    given = read_input_matrix(G, one_of(named["asymmetry"], "asymmetry", ways), gaps=gaps)
    options = read_options(named, given, METHODS)
    given = restate(given) if restate else given
    if options.asks_polynomial:  # before the diagonal of an operator is measured, in n products
        check_polynomial(given, constraints := as_list(constraints), options)
    monitor.count(given.products)
    G = watch(given.operator, monitor.count)
    diagonal = rough_diagonal(G, options.rng)
    read = partial(read_constraints, G=G, diagonal=diagonal, given=given, options=options)
    in_time = checking(None if options.form.is_pattern else monitor.halt_if_late)
    try:  # an operator's entries take products, and so does an operator in a constraint
        with monitor.interruptible() if G.is_external else in_time:
            stated = read(constraints)
    except Halt:
        raise _TimeLimitWhileReading(Call(given, G, diagonal, read(()), options, monitor)) from None
    if options.update is None:  # which keeps a working set of its own, within each step
        stated = stated.with_working_set()
    call = Call(given, G, diagonal, stated, options, monitor)
    check_combination(call)
    return call if earlier is None else replace(call, earlier=read_earlier(earlier, call))


class _TimeLimitWhileReading(Exception):
    """The time ran out before the constraints had been measured in G."""

    def __init__(self, call: Call) -> None:
        super().__init__()
        self.call = call


def _result_of(answer: Answer, call: Call) -> Result:
    draft, constraints = answer.draft, answer.constraints
    X = AdjustedMatrix(
        draft.base,
        draft.added,
        call.given.space.labels,
        array=draft.array,
        diagonal=draft.diagonal,
        singular=draft.singular,
        valid=answer.status is Status.CONVERGED,
        skew=call.given.skew,
        memory=call.options.memory,
        factor_labels=None if call.options.form.columns else call.given.factor_labels,
        dims=call.given.dims,
        degree=draft.degree,
    )
    psd, violation = answer.evidence, constraints.worst_violation(draft.values, answer.relaxation)
    summary = Summary.of(constraints, draft.values, answer.y, answer.relaxation, call.options.rtol)
    return Result(
        X=X,
        distance=float(np.sqrt(2 * answer.objective)),
        status=answer.status,
        message=answer.message,
        method=answer.method,
        route=answer.route,
        nmatvec=call.monitor.nmatvec,
        history=tuple(call.monitor.history),
        certificate=Certificate(psd.level, psd.how, answer.objective, answer.bound, violation),
        _summary=replace(summary, _notes=summary._notes + answer.notes),
        _warm_start=replace(answer.warm_start, factors=None),
        _before=call.given.as_given,
        _origin=Origin(call.given.triangle),
    )
