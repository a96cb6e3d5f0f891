"""Solving again for as long as an answer calls for other constraints.

Three kinds of constraint are left out at first. A bound on a vector that G meets is added only once
an answer violates it. So is a correlation, which is linear once the variances of its sides are
held. A correlation with free variances has a linear stand-in, which each round improves.
"""

from dataclasses import replace

import numpy as np

from .._dual.monitor import Halt, Status
from .._inputs.call import Call, Earlier
from .._spectrum.evidence import UNVERIFIED
from .answer import Answer, Solve

_MOST_ROUNDS = 60  # for correlations with free variances, which alone may never settle


def in_rounds(call: Call, inner: Solve) -> Answer:
    answer, rounds, rtol = inner(call), 0, call.options.rtol
    while answer.has_converged:
        y = np.where(np.isfinite(answer.y), answer.y, 0.0)
        revised = answer.constraints.revised(answer.draft.values, y, answer.objective, rtol)
        if revised is None:
            break
        rounds += revised.free is not None
        if rounds == _MOST_ROUNDS or (revised.free is not None and revised.free.has_collapsed):
            return _unsettled(answer)
        call = replace(call, constraints=revised, earlier=Earlier(y, answer.warm_start))
        answer = _next_round(call, inner, answer)
    if (free := answer.constraints.free) is None or free.log_t is None:
        return answer
    if answer.status is Status.INFEASIBLE:  # that is proved only of the stand-in
        why = answer.message.removeprefix(Status.INFEASIBLE.value).strip()
        return _unsettled(answer).with_sentence(why)
    if answer.status is Status.CONVERGED:
        return answer.with_sentence("With free variances, the optimum is a local one.")
    return answer


def _next_round(call: Call, inner: Solve, last: Answer) -> Answer:
    """The last answer stands if the time or the steps run out before this round has an iterate."""
    monitor, steps = call.monitor, len(call.monitor.history)
    try:
        monitor.check_limits(0, 1)
        status = (answer := inner(call)).status
        if len(monitor.history) > steps or answer.status is not Status.TIME_LIMIT:
            return answer
    except Halt as halt:
        status = halt.status
    miss = last.constraints.worst_miss(last.draft.values - last.relaxation, call.options.rtol)
    message = f"{status.value} {miss}".rstrip()
    return replace(last, status=status, message=message, has_converged=False)


def _unsettled(answer: Answer) -> Answer:
    message = (
        "No X was found that has these correlations with free variances, though there may be one. "
        "Loosen them, or give their variances targets."
    )
    return replace(answer, status=Status.STALLED, message=message, evidence=UNVERIFIED, bound=0.0)
