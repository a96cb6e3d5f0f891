"""Which Ritz pairs need more work, and the directions that improve them."""

import numpy as np

from ..._spectrum.eigensolvers import Search
from ..._spectrum.ritz import jacobi_davidson, shared_corrections
from ..._support.types import Array
from .schur import PartialPoint

# Tuned for the fewest products on the sparse problems in benchmarks/. None affects a promise.
GROWING_SWEEPS = 12
_FIRST_CG_STEPS, _CG_GROWTH = 6, 1.7  # CG's limit, sweep by sweep
_CG_REDUCTION = 0.1, 0.4  # the range of the factor by which one sweep cuts a residual
_FLOAT32_SWEEPS = 30  # a run longer than this may be held back by float32
_WORTH_SHARING = 32  # corrections; fewer fit in two strips anyway
_ENTRY_REDUCTION = 0.3  # of the residuals, for each unit of error under constraints on entries
_ACCURATE = 0.15  # a residual of this share of its depth passes `accurate_pairs`
DEEP = 4  # in units of τ: pairs this far down are worth refining for the probe of G


def residual_targets(
    point: PartialPoint, tau: float, edge: float | None, *, for_probe_of_g: bool
) -> Array:
    """The residual norm at which each pair stops needing work. `edge` is a cluster's."""
    problem, ritz, lifts, count = point.problem, point.ritz, point.lifts, point.ritz.count
    depth, errors = -ritz.values[:count], ritz.errors[:count]
    if lifts is not None:
        depth, errors = depth + lifts.heights[:count], errors[errors >= lifts.bearable[:count]]
    share = problem.allowance(point.bound(problem.box)) / (2 * max(count, 1))
    targets = np.sqrt(np.minimum(share, depth * np.sqrt(share)))
    shallow = depth <= tau  # these may instead stay out of Schur form
    targets[shallow] = np.maximum(0.1 * targets, share / depth)[shallow]
    if for_probe_of_g:
        targets = np.minimum(targets, _ACCURATE * np.maximum(depth, DEEP * tau))
    if not problem.A.is_low_rank:  # constraints on entries feel R to first order
        error = max(problem.scaled_error(point), 1.0)
        targets = np.minimum(targets, _ENTRY_REDUCTION * errors.max(initial=0.0) / error)
    # A guard is at rest once its error bar no longer reaches below zero.
    targets = np.concatenate([targets, ritz.values[count:] + tau])
    if lifts is not None:
        targets = np.maximum(targets, 0.8 * lifts.bearable)
    if edge is not None:  # most of a cluster's guards are only there to be deflated
        targets[ritz.values > edge / 4] = np.inf
    return np.asarray(np.maximum(targets, problem.rounding))


def by_cg(
    point: PartialPoint,
    chosen: Array,
    targets: Array,
    search: Search,
    sweeps: int,
    edge: float | None,
) -> Array:
    ritz, W = point.ritz, point.problem.shifted(point.y)
    # Early on y is still moving, and an accurate correction would be wasted.
    steps = int(_FIRST_CG_STEPS * _CG_GROWTH ** min(sweeps, GROWING_SWEEPS))
    single, shared = search.single and sweeps < _FLOAT32_SWEEPS, None
    if (
        edge is not None
        and (close := chosen[ritz.values[chosen] > -2 * edge]).size > _WORTH_SHARING
    ):
        shared = shared_corrections(W, ritz, close, targets[close], steps, single)
        chosen = chosen if shared is None else np.setdiff1d(chosen, close)
    reduction = np.clip(0.5 * targets[chosen] / ritz.errors[chosen], *_CG_REDUCTION)
    own = jacobi_davidson(W, ritz, chosen, reduction, steps, single)
    return own if shared is None else np.hstack([own, shared])
