"""The transforms in their fixed order, from a checked call down to the engines."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import TypeVar

from .._dual.monitor import Halt, Status
from .._inputs.call import Call
from . import remedies
from .answer import Answer
from .audit.attempt import Attempt
from .definite import with_cholesky_margin
from .inverse_weights import audited_at_full_size, with_inverse_weights
from .kept_factors import with_factors_aside
from .max_condition import with_max_condition
from .rounds import in_rounds
from .standard.findings import Contradiction
from .standard.form import standardize

In = TypeVar("In")
Out = TypeVar("Out")


def _chained(
    *transforms: Callable[[In, Callable[[In], Out]], Out], last: Callable[[In], Out]
) -> Callable[[In], Out]:
    """Each transform wraps all that come after it."""
    if not transforms:
        return last
    inner = _chained(*transforms[1:], last=last)
    return lambda given: transforms[0](given, inner)


_with_remedies = _chained(
    remedies.with_minimal_infeasible_subset,
    remedies.at_the_smallest_scale,
    remedies.with_room_for_rounding,
    remedies.with_reconciled_bounds,
    last=Attempt.at,
)


def _in_standard_form(call: Call) -> Answer:
    """It raises `Halt` if the run is cut short before it has an iterate."""
    why = "The time went on counting negative eigenvalues and preparing the first step."
    try:
        # keep_pattern promises a valid X, however soon the time runs out.
        with call.monitor.finishing() if call.options.form.is_pattern else nullcontext():
            form = standardize(call)
        why = f"{why} {form.problem.too_many_vectors}".rstrip()
        attempt = _with_remedies(form)
    except Contradiction as error:
        return Answer.infeasible(call, error)
    except Halt as halt:
        raise Halt(halt.status, why * (halt.status is Status.TIME_LIMIT)) from None
    with call.monitor.finishing():
        return Answer.of(attempt.audit, attempt.plan.route, attempt.plan.reason)


nearest = _chained(
    with_max_condition,
    with_cholesky_margin,
    audited_at_full_size,
    in_rounds,
    with_factors_aside,
    with_inverse_weights,
    last=_in_standard_form,
)
