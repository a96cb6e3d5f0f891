"""Constraints on correlations, which are linear once the variances are held."""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._dual.constraints import ConstraintMap, Terms
from .._support.linalg import column_dots, cross, side_by_side, unit_vectors
from .._support.types import TINY, Array, Matrix
from .constraints import Constraint, Written, both_sides, on_entries, paired, side_name
from .reading.factor import as_factors
from .reading.labels import Labels, depth, is_operator, is_pandas
from .reading.space import Space, in_step


class Pairs(NamedTuple):
    """A `Correlation` as covariances, and the variances of everything that it names."""

    covariances: Written
    variances: Written
    ends: Array  # 2×m: the two variances of each covariance


class _Side(NamedTuple):
    vectors: Matrix
    names: Labels
    assets: Array | None


@dataclass(eq=False, repr=False)
class Correlation(Constraint):
    """Constrain the correlation of each pair of portfolios, or of single assets.

    One that the answer meets anyway changes nothing. One that binds holds the variance of each side
    where the call's other constraints put it.

    Parameters
    ----------
    left, right : vectors as for `Covariance`; or positions or labels of assets
        They pair up in order, and a single one pairs with each of the other side. A list of n
        numbers is one portfolio.
    equal, lower, upper : scalar, (m,) array or Series
        Between −1 and 1. For two sides of labelled assets, a Series is indexed by pairs.
    relative : bool
        Whether the bounds are multiples of the correlation in G.
    hold_variances : bool
        If false, the variances may move too, to meet the correlation at less distance. That
        is not convex, so `success` then promises the correlation and a local optimum.

    Examples
    --------
    >>> from lowrank_sdls import solve
    >>> solve([[4.0, 0.0], [0.0, 1.0]], Correlation(0, 1, equal=0.9)).X.toarray().round(6)
    array([[4. , 1.8],
           [1.8, 1. ]])
    """

    left: Any
    right: Any
    hold_variances: bool = field(default=True, kw_only=True)

    def _write(self, space: Space, name: str) -> Written:
        return self._pairs(space, name).covariances

    def _pairs(self, space: Space, name: str) -> Pairs:
        """Pairs of assets are entries of X."""
        left = _side(self.left, space, f"{name}: left")
        partner = self.right
        if left.assets is not None and _names_assets(partner, space, f"{name}: right"):
            partner = in_step(self.left, partner, f"{name}: right")
        right = _side(partner, space, f"{name}: right")
        width = left.vectors.shape[1]
        rows, cols = paired(
            np.arange(width), np.arange(right.vectors.shape[1]), f"{name}: left and right"
        )
        if left.assets is not None and right.assets is not None:
            places = np.array([left.assets[rows], right.assets[cols]])
            used, ends = np.unique(places, return_inverse=True)
            written, ends = on_entries(space, *places), ends.reshape(2, -1)
            if is_pandas(self.left) and len(self.left) == rows.size:
                written = written._replace(names=self.left.index)
            return Pairs(written, on_entries(Space(space.n), used, used), ends)
        frame = side_by_side([left.vectors, right.vectors])
        ends = np.array([rows, width + cols])
        sides = sorted((left, right), key=lambda side: side.assets is not None)
        fitting = (s.names for s in sides if s.names is not None and len(s.names) == rows.size)
        each = np.arange(frame.shape[1])
        caption = both_sides(left.names, rows, right.names, cols)
        covariances = Written(
            Terms.one_each(space.n, frame, *ends), next(fitting, None), None, caption
        )

        def of_side(i: int) -> str:
            own = (left.names, i, "left") if i < width else (right.names, i - width, "right")
            return f"of {side_name(*own)}"

        variances = Written(Terms.one_each(space.n, frame, each, each), caption=of_side)
        return Pairs(covariances, variances, ends)


def _side(value: Any, space: Space, name: str) -> _Side:
    if not _names_assets(value, space, name):
        return _Side(*space.columns(value, name), None)
    assets = space.positions(value, name)
    names = None if space.labels is None else space.labels[assets]
    return _Side(unit_vectors(space.height, assets), names, assets)


def _names_assets(value: Any, space: Space, name: str) -> bool:
    if sp.issparse(value) or isinstance(value, dict) or as_factors(value) or is_operator(value):
        return False
    if is_pandas(value):
        return bool(value.ndim == 1 and value.infer_objects().dtype.kind not in "biuf")
    if isinstance(value, Integral | str) or hasattr(value, "get_indexer"):  # as an Index has
        return True
    has_levels = space.labels is not None and depth(space.labels) > 1
    first = value[0] if isinstance(value, list) and value else value
    if has_levels and isinstance(first, tuple):
        return True
    array = np.asarray(value)
    if array.ndim > 1 or array.dtype.kind in "bfc":
        return False
    if array.dtype.kind not in "iu" or array.size != space.n:
        return True
    if array.min() >= 0 and array.max() >= 2:
        raise ValueError(
            f"{name} has {space.n} integers, which could be a portfolio's weights or assets. Give "
            "weights as floats, or assets as a pandas Index or in two constraints."
        )
    return False


def given_variances(A: ConstraintMap, fixed: Array, wanted: Array) -> Array:
    """For the variances numbered `wanted`, what the values in `fixed` make them; NaN if nothing.

    `fixed` is NaN for all but equalities. A multiple of a vector fixes that vector too.
    """
    out, of_assets = np.full(A.m, np.nan), np.full(A.n, np.nan)
    singles = []
    for part in A.parts:
        lone, rows, scale = part.lone_variances()
        known, asked = np.isfinite(fixed[lone]), np.isin(lone, wanted)
        if part.frame is None:
            singles.append((lone, rows, scale))
            continue
        used = part.vectors(rows[known | asked])
        lone, scale, known = (array[known | asked] for array in (lone, scale, known))
        squares = column_dots(used, used)
        is_single = np.asarray((used != 0).sum(axis=0)) == 1
        assets = np.asarray(abs(used[:, is_single]).argmax(axis=0)) if is_single.any() else lone[:0]
        singles.append((lone[is_single], assets, (scale * squares)[is_single]))
        products = cross(used[:, ~known], used[:, known])
        i, j = np.nonzero(products**2 > (1 - 1e-14) * np.outer(squares[~known], squares[known]))
        per_square = (fixed[lone] / scale / np.maximum(squares, TINY))[known]
        out[lone[~known][i]] = per_square[j] * squares[~known][i]
    for lone, assets, scale in singles:
        known = np.isfinite(fixed[lone])
        of_assets[assets[known]] = (fixed[lone] / scale)[known]
    for lone, assets, scale in singles:
        out[lone] = of_assets[assets] * scale
    return np.asarray(out[wanted])
