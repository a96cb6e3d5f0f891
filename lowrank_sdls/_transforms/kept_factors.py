"""Under `keep_pattern`, setting G's factors aside while its sparse part is repaired."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .._dual.scales import variable_sizes
from .._inputs.call import Call
from .._inputs.constraint_set import ConstraintSet
from .._inputs.options import Options
from .._operators import Operator, add, watch
from .._spectrum.lanczos import extreme_eigenvalues
from .._support.types import Matrix
from .answer import Answer, Solve
from .standard.findings import Contradiction

_LOOK, _SAME_MARGIN = 200, 2  # steps of Lanczos; and a factor that its error may make


def with_factors_aside(call: Call, inner: Solve) -> Answer:
    with call.monitor.finishing():
        try:
            part = on_sparse_part(call)
        except Contradiction as error:
            return Answer.infeasible(call, error)
    answer, factors = inner(part), call.given.sparse_and_rest[1]
    values = answer.draft.values + (part.constraints.offset - call.constraints.offset)
    draft = replace(answer.draft, values=values)
    if not factors:
        return replace(answer, constraints=call.constraints, draft=draft)
    whole = add(*factors, draft.base)
    diagonal = None if draft.diagonal is None else call.constraints.fixed_diagonal
    with call.monitor.finishing():
        singular = draft.singular and _stays_singular(draft.base, whole, call.options)
    draft = replace(draft, base=whole, diagonal=diagonal, singular=singular)
    return replace(answer, constraints=call.constraints, draft=draft, has_null_vectors=False)


def on_sparse_part(call: Call) -> Call:
    """It raises `Contradiction` if the factors leave no room."""
    (sparse, factors), constraints = call.given.sparse_and_rest, call.constraints
    given = replace(call.given, base=add(*sparse), added=()) if factors else call.given
    if factors:
        constraints = constraints.about(given.base)
    constraints = _on_pattern(constraints, given.pattern, call.options.rtol)
    if factors:
        _require_room(constraints, call.options.floor)
    G = watch(given.operator, call.monitor.count)
    return replace(call, given=given, G=G, diagonal=G.diagonal(), constraints=constraints)


def _stays_singular(sparse: Operator, whole: Operator, options: Options) -> bool:
    """Whether the factors leave X's least eigenvalue about where the sparse part's margin is.

    k factors can fill k null vectors, and a large repair has hundreds.
    """
    scale, steps = sp.diags_array(variable_sizes(sparse.diagonal()) ** -0.5), min(_LOOK, sparse.n)
    own, both = (
        extreme_eigenvalues(M.congruent(scale), options.rng, steps)[0] for M in (sparse, whole)
    )
    return bool(both <= _SAME_MARGIN * abs(own) + options.rtol)


def _require_room(constraints: ConstraintSet, floor: Operator) -> None:
    """Raise `Contradiction` if the factors give a variance more than its bound."""
    least = constraints.A.measure(floor)
    excess = (least - constraints.box.hard.clip(least)) * constraints.A.signs()
    if (beyond := np.flatnonzero(excess > constraints.noise)).size:
        given = least[beyond[0]] + constraints.offset[beyond[0]]
        why = (
            "keep_pattern keeps G's factors, and with the floor they alone give the first "
            f"{given:g}."
        )
        raise Contradiction(beyond, why)


def _on_pattern(constraints: ConstraintSet, pattern: Matrix, rtol: float) -> ConstraintSet:
    """The constraints without their bounds on entries outside the pattern, which cannot move."""
    box, pieces = constraints.box, [np.empty(0, bool)]
    for group in constraints.statement.groups:
        if group.places is None or not group.size:
            pieces.append(np.zeros(group.size, bool))
        else:
            pieces.append(~pattern[*group.places])
    outside = np.concatenate(pieces)
    excludes_zero = box.hard.violation(np.zeros(outside.size)) > rtol / 2
    if (wrong := np.flatnonzero(outside & excludes_zero)).size:
        raise ValueError(
            "keep_pattern leaves entries outside G's pattern as they are, which contradicts "
            f"{constraints.describe(wrong)}"
        )
    return replace(constraints, box=box.without(outside))
