"""Reading `warm_start`: what an earlier result has to hand on, matched by label."""

import numpy as np

from .._dual.monitor import Status
from .._dual.warm_start import WarmStart
from .._inputs.call import Call, Earlier
from .._inputs.constraint_set import ConstraintSet
from .._inputs.reading.labels import locate
from .._inputs.reading.space import Space
from .._operators import Split
from .._support.linalg import dense
from .._support.types import Array
from .results.result import Result

_MODEL_ROUTES = "kept-loadings", "fitted-factors"


def read_earlier(result: Result, call: Call) -> Earlier | None:
    """None if it cannot help."""
    constraints, order = call.constraints, _matching(result.X._space, call.given.space)
    if order is None or result.status is Status.INFEASIBLE:  # whose multipliers had no limit
        return None
    y, warm = _multipliers(result, constraints), result._warm_start
    if constraints.statement.stated and not constraints.working.admissible(y).any():
        return None
    if order.min() < 0:
        vectors = None if warm.vectors is None else warm.vectors[order] * (order >= 0)[:, None]
        return Earlier(y, WarmStart(vectors=vectors))
    model = result.X._base.split() if result.route in _MODEL_ROUTES else None
    if model is not None:
        factors = tuple(dense(factor)[order] for factor in model.factors)
        model = Split(model.diagonal[order], factors, model.cores)
    if result.X.shape[0] > order.size:
        warm = WarmStart(vectors=warm.vectors)
    return Earlier(y, warm.reordered(order), model)


def _multipliers(earlier: Result, constraints: ConstraintSet) -> Array:
    """Those of the constraints that are alike, and zero for the others."""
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
            found = _matching(Space(was.size, was.names), Space(group.size, group.names))
            if found is not None:
                piece[found >= 0] = np.asarray(values)[found[found >= 0]]
    y = np.concatenate([[], *pieces])
    y, units = np.pad(y, (0, constraints.A.m - y.size)), constraints.units.copy()
    units[statement.betas[0]] = constraints.initial[statement.betas[1]]
    reached = constraints.box.clip(constraints.initial)[statement.volatilities]
    units[statement.volatilities] = np.where(reached > 0, 2 * np.sqrt(np.abs(reached)), np.inf)
    return np.asarray(y / units)


def _matching(old: Space, new: Space) -> Array | None:
    """Where each of the new things stood among the old, or −1. None if there is no telling."""
    if old.labels is not None and new.labels is not None and old.labels.is_unique:
        found = locate(old.labels, new.labels)
        if found.max(initial=-1) >= 0:
            return found
    return np.arange(new.n) if old.n == new.n else None
