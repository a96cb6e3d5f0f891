"""Starting from an earlier result."""

import numpy as np

from .._core.monitor import Status
from .._core.warm_start import WarmStart
from .._input.constraint_set import ConstraintSet
from .._presolve.standard_form import StandardForm
from .._reading.labels import locate
from .._reading.space import Space
from .._results.result import Result
from .._support.types import Array


def warm_start_from(earlier: Result, constraints: ConstraintSet, form: StandardForm) -> WarmStart:
    """What the earlier result has to hand on, matched by label and put in standard form."""
    space, y = constraints.space, earlier_multipliers(earlier, constraints)
    if y is None or (order := matching(earlier.X._space, space)) is None:
        return WarmStart()
    y = form.to_standard(y)
    if constraints.statement.stated and not y.any():
        return WarmStart()
    if form.problem.G.n != space.n:  # in other variables
        return WarmStart(y)
    if earlier.X.shape[0] == space.n and order.min() >= 0:
        return earlier._warm_start.moved(y, order)
    vectors = earlier._warm_start.vectors
    return WarmStart(y, None if vectors is None else vectors[order] * (order >= 0)[:, None])


def earlier_multipliers(earlier: Result, constraints: ConstraintSet) -> Array | None:
    """Those of the constraints that are alike, and zero for the others."""
    if earlier.status is Status.INFEASIBLE:  # whose multipliers had no limit
        return None
    statement, groups = constraints.statement, constraints.statement.stated
    old = list(zip(earlier.summary()._groups, earlier.multipliers, strict=True))
    pieces = [np.zeros(group.size) for group in groups]
    for piece, group in zip(pieces, groups, strict=True):
        alike = (
            k
            for k, (was, _) in enumerate(old)
            if (was.kind, was.title) == (group.kind, group.title)
        )
        if (k := next(alike, None)) is not None:
            was, values = old.pop(k)
            if (
                found := matching(Space(was.size, was.names), Space(group.size, group.names))
            ) is not None:
                piece[found >= 0] = np.asarray(values)[found[found >= 0]]
    y = np.concatenate([[], *pieces])
    y, units = np.pad(y, (0, constraints.A.m - y.size)), constraints.units.copy()
    units[statement.betas[0]] = constraints.initial[statement.betas[1]]
    reached = constraints.box.clip(constraints.initial)[statement.volatilities]
    units[statement.volatilities] = np.where(reached > 0, 2 * np.sqrt(np.abs(reached)), np.inf)
    return np.asarray(y / units)


def matching(old: Space, new: Space) -> Array | None:
    """Where each of the new things stood among the old, or −1. None if there is no telling."""
    if old.labels is not None and new.labels is not None and old.labels.is_unique:
        found = locate(old.labels, new.labels)
        if found.max(initial=-1) >= 0:
            return found
    return np.arange(new.n) if old.n == new.n else None
