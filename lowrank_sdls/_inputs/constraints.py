"""The constraints that callers write."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._dual.constraints import Terms
from .._support.linalg import side_by_side, unit_vectors
from .._support.types import Array
from .low_rank_operators import factored_terms
from .reading.labels import Labels, import_pandas, is_operator, is_pandas, shown
from .reading.scalars import flag, in_range
from .reading.space import Space, in_step

_LEAST_CONFIDENCE = 1e-30  # stands for zero
AS_IN_G = object()
"""As `equal`, keeps the value that G has."""


class Written(NamedTuple):
    """A constraint in the solver's form, with the labels that its bounds may carry."""

    terms: Terms
    names: Labels = None
    places: Array | None = None  # 2×m, if messages should name each value by its place in X
    caption: Callable[[int], str] | None = None  # or if they should name both its sides
    more: tuple[Terms, ...] = ()  # if the values have terms of both kinds


@dataclass(eq=False, repr=False, kw_only=True)
class Constraint(ABC):
    """Bounds on some linear functions of X.

    Each constraint takes `equal`, or `lower` and/or `upper`, as scalars, arrays or Series. An
    infinite bound is no bound, and `lower == upper` is an equality.

    With `relative=True` the bounds are multiples of each value in G. A negative value takes
    `equal` or both bounds, since one alone could be read either way. A multiple that would change
    a value of zero is refused, unless that is one among several variances.

    A `confidence` below 1 lets the bounds give way: alone, a view goes that fraction of the way to
    its target. A `name` stands for the constraint in `summary()` and in messages.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> G = [[2.0, 1.0], [1.0, 2.0]]
    >>> view = sdls.Variance([1.0, 0.0], equal=4, confidence=0.5, name="doubtful")
    >>> sdls.solve(G, view).summary().after.round(6)
    array([3.])
    """

    equal: Any = None
    lower: Any = None
    upper: Any = None
    relative: bool = False
    confidence: Any = 1.0
    name: str | None = None

    _sees_skew = False  # whether a skew part of X counts towards the value

    def __post_init__(self) -> None:
        if self.name is not None and not isinstance(self.name, str):
            raise TypeError(f"name must be a string, not {self.name!r}")
        kind = type(self).__name__ + f" {self.name!r}" * bool(self.name)
        if isinstance(self.confidence, Real):
            in_range(self.confidence, f"The confidence of {kind}", 0, 1)
        bounded = self.lower is not None or self.upper is not None
        if self.equal is None and not bounded:
            raise ValueError(f"{kind} needs equal=, or lower= and/or upper=")
        if self.equal is not None and bounded:
            raise ValueError(
                f"{kind} takes equal= or bounds, not both; lower == upper is an equality"
            )
        self.relative = flag(self.relative, "relative")

    @abstractmethod
    def _write(self, space: Space, name: str) -> Written: ...

    def _bounds(self, space: Space, name: str) -> tuple[Array, Array] | None:
        """Lower and upper bounds, for the constraint's own values as a `space`."""
        if self.equal is AS_IN_G:
            return None
        if self.equal is not None:
            equal = space.vector(self.equal, f"{name}: equal")
            return equal, equal
        lower, upper = (
            space.vector(missing if given is None else given, f"{name}: {side}", infinite=True)
            for side, given, missing in (
                ("lower", self.lower, -np.inf),
                ("upper", self.upper, np.inf),
            )
        )
        if (wrong := np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))).size:
            i = wrong[0]
            raise ValueError(
                f"{name}: no value lies between lower = {lower[i]:g} and upper = {upper[i]:g}, "
                f"at [{space.name(i)}]"
            )
        return lower, upper

    def _softness(self, space: Space, name: str) -> Array:
        confidence = space.vector(self.confidence, f"{name}: confidence")
        if (wrong := np.flatnonzero((confidence < 0) | (confidence > 1))).size:
            raise ValueError(
                f"{name}: confidence must be between 0 and 1, not {confidence[wrong[0]]:g} at "
                f"[{space.name(wrong[0])}]"
            )
        return np.asarray((1 - confidence) / np.maximum(confidence, _LEAST_CONFIDENCE))

    def __repr__(self) -> str:
        given = {"equal": self.equal, "lower": self.lower, "upper": self.upper}
        parts = [
            f"{k}={v if np.ndim(v) == 0 else '...'}" for k, v in given.items() if v is not None
        ]
        parts += ["relative=True"] * self.relative
        parts += [
            f"confidence={self.confidence if np.ndim(self.confidence) == 0 else '...'}"
        ] * bool(np.any(self.confidence != 1))
        parts += [f"name={self.name!r}"] * bool(self.name)
        return f"{type(self).__name__}({', '.join(parts)})"


@dataclass(eq=False, repr=False)
class Variance(Constraint):
    """Constrain uᵀXu for each column u of `vectors`.

    Parameters
    ----------
    vectors : (n, m) or (n,) array, sparse array, DataFrame, Series or operator
        Labelled rows are aligned with G, and an omitted asset has weight zero. Column names
        label the bounds and multipliers. A text label, or a list of them, stands for single assets.
    equal, lower, upper : scalar, (m,) array or Series
    relative : bool
        Whether the bounds are multiples of the value in G.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> G = [[2.0, 1.0], [1.0, 2.0]]
    >>> sdls.solve(G, sdls.Variance([1.0, 1.0], upper=4)).X.toarray().round(6) + 0
    array([[1.5, 0.5],
           [0.5, 1.5]])
    """

    vectors: Any

    def _write(self, space: Space, name: str) -> Written:
        frame, names = space.columns(self.vectors, f"{name}: vectors")
        index = np.arange(frame.shape[1])
        return Written(Terms.one_each(space.n, frame, index, index), names)


class Volatility(Variance):
    """Constrain the square root of uᵀXu for each column u of `vectors`.

    The arguments are those of `Variance`, with the bounds as volatilities or multiples of them.
    `summary()` shows volatilities too.

    Examples
    --------
    >>> from lowrank_sdls import solve
    >>> solve([[0.04]], Volatility([1.0], equal=1.5, relative=True)).X.toarray().round(6)
    array([[0.09]])
    """

    def _bounds(self, space: Space, name: str) -> tuple[Array, Array] | None:
        lower, upper = super()._bounds(space, name) or (np.empty(0), np.empty(0))
        if (wrong := np.flatnonzero(upper < 0)).size:
            raise ValueError(
                f"{name}: a volatility is never negative, and cannot be {upper[wrong[0]]:g} at "
                f"[{space.name(wrong[0])}]"
            )
        return np.where(lower < 0, -np.inf, lower**2), upper**2


@dataclass(eq=False, repr=False)
class Covariance(Constraint):
    """Constrain uᵀXv for each pair of columns of `left` and `right`.

    Parameters
    ----------
    left, right : (n, m) or (n,) array, sparse array, DataFrame, Series or operator
        Columns pair up in order, and a single column pairs with every column of the other.
        The column names of `left` (or else `right`) label the bounds and multipliers.
    equal, lower, upper : scalar, (m,) array or Series
    relative : bool
        Whether the bounds are multiples of the value in G.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> G = [[2.0, 1.0], [1.0, 2.0]]
    >>> sdls.solve(G, sdls.Covariance([1.0, 0.0], [0.0, 1.0], equal=0)).X.toarray().round(6) + 0
    array([[2., 0.],
           [0., 2.]])
    """

    left: Any
    right: Any
    _sees_skew = True

    def _write(self, space: Space, name: str) -> Written:
        return covariances(space, {"left": self.left, "right": self.right}, name)


@dataclass(eq=False, repr=False)
class LowRank(Constraint):
    """Constrain the one number tr(F diag(weights) Fᵀ X).

    Parameters
    ----------
    factor : (n, r) array, sparse array, DataFrame or operator
    weights : (r,) array or Series, optional
        Of any sign; ones by default.
    equal, lower, upper : scalar
    relative : bool
        Whether the bounds are multiples of the value in G.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> G = [[2.0, 1.0], [1.0, 2.0]]
    >>> difference = sdls.LowRank([[1.0, 0.0], [0.0, 1.0]], [1, -1], equal=2)
    >>> sdls.solve(G, difference).X.diagonal().round(6)
    array([3., 1.])
    """

    factor: Any
    weights: Any = None

    def _write(self, space: Space, name: str) -> Written:
        frame, names = space.columns(self.factor, f"{name}: factor")
        index = np.arange(frame.shape[1])
        given = 1.0 if self.weights is None else self.weights
        weights = Space(index.size, names, "the factor's columns").vector(given, f"{name}: weights")
        return Written(Terms(space.n, frame, index, index, sp.csr_array(weights[None])))


class Trace(Constraint):
    """Constrain tr X.

    Parameters
    ----------
    equal, lower, upper : scalar
    relative : bool
        Whether the bounds are multiples of the value in G.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> G = [[2.0, 1.0], [1.0, 2.0]]
    >>> sdls.solve(G, sdls.Trace(equal=6)).X.toarray().round(6) + 0
    array([[3., 1.],
           [1., 3.]])
    """

    def _write(self, space: Space, name: str) -> Written:
        index = np.arange(space.n)
        return Written(Terms(space.n, None, index, index, sp.csr_array(np.ones((1, space.n)))))


@dataclass(eq=False, repr=False)
class Diagonal(Constraint):
    """Constrain X_ii for each i in `indices`.

    Parameters
    ----------
    indices : positions or labels, optional
        All of them by default. Integers are labels if any of G's labels is one.
    equal, lower, upper : scalar, array or Series
    relative : bool
        Whether the bounds are multiples of the value in G.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> G = [[2.0, 1.0], [1.0, 2.0]]
    >>> sdls.solve(G, sdls.Diagonal([0], lower=3)).X.toarray().round(6) + 0
    array([[3., 1.],
           [1., 2.]])
    """

    indices: Any = None

    def _write(self, space: Space, name: str) -> Written:
        if self.indices is None:
            index, names = np.arange(space.n), space.labels
        else:
            index = space.positions(self.indices, f"{name}: indices")
            names = None if space.labels is None else space.labels[index]
        return Written(Terms.one_each(space.n, None, index, index), names, np.array([index, index]))


@dataclass(eq=False, repr=False)
class Entries(Constraint):
    """Constrain X[rows[k], cols[k]] for each k. (i, j) and (j, i) are the same entry.

    Parameters
    ----------
    rows, cols : positions or labels
    equal, lower, upper : scalar, array or Series
        A Series is indexed by (row, column) pairs, or like `rows` if that is a Series too.
    relative : bool
        Whether the bounds are multiples of the value in G.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> G = [[2.0, 1.0], [1.0, 2.0]]
    >>> sdls.solve(G, sdls.Entries([0], [1], upper=0.5)).X.toarray().round(6) + 0
    array([[2. , 0.5],
           [0.5, 2. ]])
    """

    rows: Any
    cols: Any
    _sees_skew = True

    def _write(self, space: Space, name: str) -> Written:
        rows = space.positions(self.rows, f"{name}: rows")
        cols = space.positions(in_step(self.rows, self.cols, f"{name}: cols"), f"{name}: cols")
        written = on_entries(space, *paired(rows, cols, f"{name}: rows and cols"))
        if is_pandas(self.rows) and rows.size == written.terms.m:
            return written._replace(names=self.rows.index)
        return written


@dataclass(eq=False, repr=False)
class Linear(Constraint):
    """Constrain ⟨A, X⟩ = Σ A_ij X_ij for each of some matrices A, which are symmetrised.

    Parameters
    ----------
    matrices : (n, n) array, sparse array, DataFrame, operator or model; or a sequence of them
        An (m, n, n) array is such a sequence. An operator or model must have rank 500 at most. Its
        factors are found through products, and it is never formed.
    equal, lower, upper : scalar or (m,) array
    relative : bool
        Whether the bounds are multiples of the value in G.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> G = [[2.0, 1.0], [1.0, 2.0]]
    >>> sdls.solve(G, sdls.Linear([[[0.0, 1.0], [1.0, 0.0]]], equal=3)).X.toarray().round(6) + 0
    array([[2. , 1.5],
           [1.5, 2. ]])
    """

    matrices: Any

    def _write(self, space: Space, name: str) -> Written:
        given, n = self.matrices, space.n
        if isinstance(given, list | tuple):
            several = not given or is_operator(given[0]) or np.ndim(given[0]) == 2
        else:
            several = not is_operator(given) and np.ndim(given) == 3
        given, nothing = given if several else [given], np.empty(0, np.int64)
        listed = [(nothing, nothing, nothing, np.empty(0))]
        factored = []
        for k, value in enumerate(given):
            if is_operator(value):
                own = factored_terms(value, space, f"{name}: matrices[{k}]")
                placed = sp.csr_array(unit_vectors(len(given), np.array([k])) @ own.coefficients)
                factored.append(replace(own, coefficients=placed))
                continue
            matrix = sp.coo_array(space.square(value, f"{name}: matrices[{k}]"))
            listed.append((np.full(matrix.nnz, k), matrix.row, matrix.col, matrix.data))
        which, rows, cols, data = map(np.concatenate, zip(*listed, strict=True))
        keys = np.minimum(rows, cols) * n + np.maximum(rows, cols)
        keys, term = np.unique(keys, return_inverse=True)
        coefficients = sp.csr_array((data, (which, term)), shape=(len(given), keys.size))
        coefficients.eliminate_zeros()
        terms = Terms(n, None, *np.divmod(keys, n), coefficients)
        return Written(terms.take(np.arange(len(given))), more=tuple(factored))


class Fixed(Constraint):
    """Keep G's entries off the diagonal where a mask, or its transpose, is true."""

    _sees_skew = True

    def __init__(self, mask: Any) -> None:
        super().__init__(equal=AS_IN_G)
        self._mask = mask

    def _write(self, space: Space, name: str) -> Written:
        mask = sp.csr_array(space.square(self._mask, "fixed"))
        if np.any(mask.data != 1):
            raise ValueError("fixed must be a boolean mask, and has values other than 0 and 1")
        upper = sp.triu(mask + mask.T, 1, format="csr").tocoo()
        return on_entries(space, upper.row.astype(np.intp), upper.col.astype(np.intp))


def covariances(space: Space, sides: dict[str, Any], name: str) -> Written:
    """Those of the columns of two sides, which are given by the names of their arguments."""
    (left, left_names), (right, right_names) = (
        space.columns(vectors, f"{name}: {side}") for side, vectors in sides.items()
    )
    both = f"{name}: {' and '.join(sides)}"
    rows, cols = paired(np.arange(left.shape[1]), np.arange(right.shape[1]), both)
    fitting = (
        own for own in (left_names, right_names) if own is not None and len(own) == rows.size
    )
    terms = Terms.one_each(space.n, side_by_side([left, right]), rows, left.shape[1] + cols)
    caption = both_sides(left_names, rows, right_names, cols)
    return Written(terms, next(fitting, None), caption=caption)


def on_entries(space: Space, rows: Array, cols: Array) -> Written:
    names = None
    if space.labels is not None:
        flat = space.labels.to_flat_index()
        names = import_pandas().MultiIndex.from_arrays([flat[rows], flat[cols]])
    return Written(Terms.one_each(space.n, None, rows, cols), names, np.array([rows, cols]))


def side_name(names: Labels, i: int, side: str) -> str:
    return f"{side} #{i}" if names is None else shown(names[i])


def both_sides(
    left: Labels, rows: Array, right: Labels, cols: Array
) -> Callable[[int], str] | None:
    if left is None and right is None:
        return None
    return lambda k: f"{side_name(left, rows[k], 'left')} with {side_name(right, cols[k], 'right')}"


def paired(first: Array, second: Array, name: str) -> tuple[Array, Array]:
    if first.size != second.size and 1 not in (first.size, second.size):
        raise ValueError(f"{name} differ in number: {first.size} and {second.size}")
    first, second = np.broadcast_arrays(first, second)
    return first.copy(), second.copy()
