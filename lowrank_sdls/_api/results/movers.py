"""Finding the volatilities and correlations that moved most, without forming X."""

from typing import Any

import numpy as np

from ..._inputs.matrices.adjusted import AdjustedMatrix
from ..._inputs.matrices.models import as_model
from ..._inputs.reading.labels import plain
from ..._inputs.reading.space import Space
from ..._operators import Operator
from ..._support.batches import flatten
from ..._support.limits import QUICK_EIGENVALUES
from ..._support.linalg import Columns, column_norms, unit_vectors
from ..._support.types import Array, Matrix
from .changes import Attribution, Changes, Moves
from .report import Summary

_ROUNDING = 1e-9  # a smaller move is none
_SKETCH, _IN_BLOCK, _IN_FULL = 16, 600, 16
"""Random vectors that rank the rows of a large matrix; the rows whose block is then compared; and
the first of those, which are compared whole."""


def of_portfolios(G: Operator, X: AdjustedMatrix, portfolios: Any, top: int) -> Changes:
    vectors, names = X._space.columns(portfolios, "portfolios")
    if vectors.shape[1] > QUICK_EIGENVALUES:
        raise ValueError(f"changes() compares up to {QUICK_EIGENVALUES:,} portfolios; pass fewer")
    before, after = (M.project(Columns(M.n, (vectors,))) for M in (G, X._operator))
    space = Space(len(before), names)
    attribution = _attribution(G, X, vectors, _names(space, np.arange(space.n)))
    return Changes(_compared(before, after, space, top, every=True), True, attribution)


def of_variables(G: Operator, X: AdjustedMatrix, summary: Summary, top: int) -> Changes:
    is_small = G.n <= QUICK_EIGENVALUES
    if is_small:
        tables = _compared(G.toarray(), X._operator.toarray(), X._space, top)
    else:
        tables = _searched(G, X._operator, X._space, _most_constrained(summary), top)
    old, new = as_model(G, None, None), X._as_model()
    if old and new and _are_rescaled(old._parts[0], new._parts[0]):
        factors = Space(len(new.factor_covariance), new.factor_labels)
        found = _compared(old.factor_covariance, new.factor_covariance, factors, top)
        tables |= {f"factor {title}": moves for title, moves in found.items()}
    names = tables["volatilities"].names
    if not (old and new and names):
        return Changes(tables, is_small)
    vectors = unit_vectors(G.n, X._space.positions(names, "names"))
    return Changes(tables, is_small, _attribution(G, X, vectors, names))


def _are_rescaled(old: Matrix, new: Matrix) -> bool:
    """Whether two sets of loadings differ only in the scale of their rows."""
    if old.shape != new.shape or not old.shape[1]:
        return False
    probes = np.random.default_rng(0).standard_normal((old.shape[1], 2))
    (a, b), (c, d) = (old @ probes).T, (new @ probes).T
    return bool(np.all(np.abs(a * d - b * c) <= _ROUNDING * np.hypot(a, b) * np.hypot(c, d)))


def _attribution(
    G: Operator, X: AdjustedMatrix, vectors: Matrix, names: list[Any]
) -> Attribution | None:
    old, new, each = as_model(G, None, None), X._as_model(), np.arange(len(names))
    if old is None or new is None:
        return None
    parts = np.zeros((2, 2, len(names)))
    for when, model in enumerate((old, new)):
        for term in model._operator.terms():
            parts[int(not term.is_factored), when] += term.forms(vectors, each, each)
    return Attribution(names, parts.reshape(4, -1).T)


def _compared(
    before: Array, after: Array, space: Space, top: int, every: bool = False
) -> dict[str, Moves]:
    """With `every`, those that did not move are listed too."""
    index, (rows, cols) = np.arange(space.n), np.triu_indices(space.n, 1)
    deviations = _deviations(before.diagonal(), after.diagonal())
    pairs = np.array([before[rows, cols], after[rows, cols]])
    return {
        "volatilities": _volatilities(index, deviations, space, top, every),
        "correlations": _correlations(rows, cols, pairs, deviations, space, top, every),
    }


def _searched(G: Operator, X: Operator, space: Space, named: Array, top: int) -> dict[str, Moves]:
    n, both = G.n, (G, X)
    noise = np.random.default_rng(0).standard_normal((n, _SKETCH))
    if G.is_black_box or X.is_black_box:  # a diagonal takes n products, so read only likely rows
        old = G.matmat(noise)
        moves = column_norms((X.matmat(noise) - old).T) / np.maximum(column_norms(old.T), 1e-150)
        index = known = np.union1d(named, np.argsort(-moves)[: _IN_BLOCK // 4])
        deviations = np.zeros((2, n))
        blocks = [M.project(Columns(n, (unit_vectors(n, index),))) for M in both]
        deviations[:, index] = _deviations(*(block.diagonal() for block in blocks))
        whole = index[:0]
    else:
        known, deviations = np.arange(n), _deviations(G.diagonal(), X.diagonal())
        scales = _reciprocal(deviations)[..., None]
        old, new = (scale * M.matmat(scale * noise) for scale, M in zip(scales, both, strict=True))
        order = np.argsort(-column_norms((new - old).T))
        index, whole = np.union1d(named, order[: max(_IN_BLOCK, top)]), order[:_IN_FULL]
        blocks = [M.congruent(unit_vectors(n, index)).toarray() for M in both]
    i, j = np.triu_indices(index.size, 1)
    found = [(index[i], index[j], np.array([block[i, j] for block in blocks]))]
    columns = np.array([M.matmat(unit_vectors(n, whole).toarray()).T for M in both])
    outside = np.setdiff1d(np.arange(n), index, assume_unique=True)
    for row, pairs in zip(whole, columns.swapaxes(0, 1), strict=True):
        scaled = (pairs * _reciprocal(deviations * deviations[:, [row]]))[:, outside]
        best = outside[_largest(np.abs(scaled[1] - scaled[0]), top)]
        found.append((np.minimum(row, best), np.maximum(row, best), pairs[:, best]))
    rows, cols, pairs = map(np.hstack, zip(*found, strict=True))
    return {
        "volatilities": _volatilities(known, deviations[:, known], space, top),
        "correlations": _correlations(rows, cols, pairs, deviations, space, top),
    }


def _most_constrained(summary: Summary) -> Array:
    """The variables of the constrained entries that moved most, which a sketch could overlook."""
    moves = summary.by_constraint(np.abs(summary.after - summary.before))
    pairs = zip(summary._groups, moves, strict=True)
    places = [
        g.places[:, _largest(np.asarray(move), 50)] for g, move in pairs if g.places is not None
    ]
    return np.unique(flatten(places))


def _volatilities(
    index: Array, deviations: Array, space: Space, top: int, every: bool = False
) -> Moves:
    moves = np.abs(deviations[1] - deviations[0]) * _reciprocal(deviations.max(axis=0))
    best = _largest(moves, top, -1 if every else _ROUNDING)
    return Moves(_names(space, index[best]), *deviations[:, best])


def _correlations(
    rows: Array,
    cols: Array,
    covariances: Array,
    deviations: Array,
    space: Space,
    top: int,
    every: bool = False,
) -> Moves:
    values = covariances * _reciprocal(deviations[:, rows] * deviations[:, cols])
    best = _largest(np.abs(values[1] - values[0]), top, -1 if every else _ROUNDING)
    return Moves(
        list(zip(_names(space, rows[best]), _names(space, cols[best]), strict=True)),
        *values[:, best],
    )


def _largest(sizes: Array, count: int, least: float = 0.0) -> Array:
    chosen = np.argpartition(-sizes, count)[:count] if count < sizes.size else np.arange(sizes.size)
    chosen = np.sort(chosen[sizes[chosen] > least])
    return np.asarray(chosen[np.argsort(-sizes[chosen], kind="stable")])


def _names(space: Space, index: Array) -> list[Any]:
    return [plain(name) for name in (index if space.labels is None else space.labels[index])]


def _deviations(*variances: Array) -> Array:
    return np.asarray(np.sqrt(np.maximum(variances, 0.0)))


def _reciprocal(values: Array) -> Array:
    return np.asarray(np.divide(1, values, out=np.zeros(values.shape), where=values > 0))
