"""Starting from an earlier result."""

import numpy as np

from .._core.monitor import Status
from .._core.warm_start import WarmStart
from .._input.constraint_set import ConstraintSet
from .._presolve.standard_form import StandardForm
from .._reading.labels import Labels
from .._results.result import Result
from .._support.types import Array


def warm_start_from(earlier: Result, constraints: ConstraintSet, form: StandardForm) -> WarmStart:
    """What the earlier result has to hand on, matched by label and put in standard form."""
    space, groups, old = constraints.space, constraints.statement.stated, earlier.summary()._groups
    if earlier.X.shape[0] != space.n:
        raise ValueError(f"warm_start is of size {earlier.X.shape[0]}, and G of size {space.n}")
    sizes, old_sizes = ([group.size for group in side] for side in (groups, old))
    if sizes != old_sizes:
        raise ValueError(
            f"warm_start has constraints of sizes {old_sizes}, and this problem {sizes}"
        )
    if earlier.status is Status.INFEASIBLE:
        return WarmStart()  # its multipliers were on their way to infinity
    pieces = [np.empty(0)]
    for group, before, values in zip(groups, old, earlier.multipliers, strict=True):
        pieces.append(np.asarray(values)[reordering(before.names, group.names)])
    y = np.concatenate(pieces)
    y = form.to_standard(np.pad(y, (0, constraints.A.m - y.size)) / constraints.units)
    if form.problem.G.n != space.n:  # the problem was reduced to the constraints' span
        return WarmStart(y)
    return earlier._warm_start.moved(y, reordering(earlier.X.labels, space.labels))


def reordering(old: Labels, new: Labels) -> Array | slice:
    """How to index what was labelled `old` to follow `new`, if they hold the same labels."""
    if old is None or new is None or not old.is_unique:
        return slice(None)
    found: Array = old.get_indexer(new)
    return slice(None) if np.any(found < 0) else found
