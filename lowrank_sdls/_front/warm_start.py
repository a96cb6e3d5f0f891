"""Starting from an earlier result."""

from dataclasses import replace

import numpy as np

from .._methods.monitor import Status
from .._routes.request import Request
from .._types import Array
from .result import Result
from .space import Labels
from .standard_form import StandardForm
from .statement import Statement


def warmed(request: Request, earlier: Result, statement: Statement, form: StandardForm) -> Request:
    """The request with the earlier multipliers, eigenvectors and probe, matched by label."""
    space, groups, old = statement.space, statement.groups, earlier.summary()._groups
    if earlier.X.shape[0] != space.n:
        raise ValueError(f"warm_start is of size {earlier.X.shape[0]}, and G of size {space.n}")
    sizes, old_sizes = ([group.size for group in side] for side in (groups, old))
    if sizes != old_sizes:
        raise ValueError(
            f"warm_start has constraints of sizes {old_sizes}, and this problem {sizes}"
        )
    if earlier.status is Status.INFEASIBLE:
        return request  # its multipliers were on their way to infinity
    pieces = [np.empty(0)]
    for group, before, values in zip(groups, old, earlier.multipliers, strict=True):
        pieces.append(np.asarray(values)[_reordering(before.names, group.names)])
    vectors, clearance = earlier._restart
    if vectors is not None:
        vectors = vectors[_reordering(earlier.X.labels, space.labels)]
    start = form.to_standard(np.concatenate(pieces))
    return replace(request, start=start, vectors=vectors, clearance=clearance)


def _reordering(old: Labels, new: Labels) -> Array | slice:
    """How to index what was labelled `old` to follow `new`, if they hold the same labels."""
    if old is None or new is None or not old.is_unique:
        return slice(None)
    found: Array = old.get_indexer(new)
    return slice(None) if np.any(found < 0) else found
