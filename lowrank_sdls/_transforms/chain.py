"""The transforms in their fixed order, from a checked call down to the engines."""

from contextlib import nullcontext
from functools import partial

from .._dual.monitor import Halt, Status
from .._inputs.call import Call
from .answer import Answer, Solve
from .definite import with_cholesky_margin
from .inverse_weights import audited_at_full_size, with_inverse_weights
from .kept_factors import with_factors_aside
from .max_condition import with_max_condition
from .remedies import with_remedies
from .rounds import in_rounds
from .standard.findings import Contradiction
from .standard.form import standardize


def nearest(call: Call) -> Answer:
    """Each transform that applies wraps all those below it."""
    options = call.options
    transforms = [
        (with_max_condition, options.max_condition is not None),
        (with_cholesky_margin, True),
        (audited_at_full_size, options.inverse_weights),
        (in_rounds, True),
        (with_factors_aside, options.form.is_pattern),
        (with_inverse_weights, options.inverse_weights),
    ]
    solve: Solve = _in_standard_form
    for transform, applies in reversed(transforms):
        if applies:
            solve = partial(transform, inner=solve)
    return solve(call)


def _in_standard_form(call: Call) -> Answer:
    """It raises `Halt` if the run is cut short before it has an iterate."""
    why = "The time was spent counting negative eigenvalues and preparing the first step."
    try:
        # keep_pattern promises a valid X, however soon the time runs out.
        with call.monitor.finishing() if call.options.form.is_pattern else nullcontext():
            form = standardize(call)
        why = f"{why} {form.problem.too_many_vectors}".rstrip()
        attempt = with_remedies(form)
    except Contradiction as error:
        return Answer.infeasible(call, error)
    except Halt as halt:
        raise Halt(halt.status, why * (halt.status is Status.TIME_LIMIT)) from None
    with call.monitor.finishing():
        return Answer.of(attempt.audit, attempt.plan.route, attempt.plan.reason)
