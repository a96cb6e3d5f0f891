"""Reading the caller's arrays: real, finite, of the right shape, and aligned by label."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._operators.external import multiply
from ..._support.linalg import SPARSE_DENSITY, chunks, dense, nbytes, side_by_side, unit_vectors
from ..._support.memory import current_limit, require, spare_entries
from ..._support.types import Array, Matrix
from .factor import Factor, as_factors
from .labels import (
    Labels,
    depth,
    has_integers,
    import_pandas,
    is_operator,
    is_pandas,
    listed,
    locate,
    row_labels,
    shown,
    unique_labels,
)
from .tables import date_hint, separator_hint, with_matching_axes


def require_real(dtype: Any, name: str) -> None:
    if dtype.kind == "c":
        raise TypeError(f"{name} has complex values; it must be real")
    if dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {dtype}")


def numbers(value: Any, name: str, *, infinite: bool = False, missing: bool = False) -> Matrix:
    """A float64 ndarray or CSR array, which may share memory with `value`.

    The flags allow infinity, and NaN.
    """
    array = _as_floats(value, name)
    entries = array.data if sp.issparse(array) else array
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(entries.sum()):  # one pass, and no temporary
            return array
    bad = (np.isnan(entries) & (not missing)) | (np.isinf(entries) & (not infinite))
    if not bad.any():
        return array
    first = tuple(np.argwhere(bad)[0])
    what = "NaN" if np.isnan(entries[first]) else "infinity"
    where = tuple(axis[first] for axis in array.tocoo().coords) if sp.issparse(array) else first
    if is_pandas(value):
        where = tuple(axis[i] for axis, i in zip(value.axes, where, strict=True))
    place = f" at [{listed(where)}]" if where else ""
    others = f", and {bad.sum() - 1:,} more such values" if bad.sum() > 1 else ""
    hint = (_triangle_hint(bad) or _missing_hint(value) * (what == "NaN")) if name == "G" else ""
    raise ValueError(f"{name} has {what}{place}{others}{hint}")


def _missing_hint(G: Any) -> str:
    if is_pandas(G):
        known = "G.notna()"
    elif np.ma.isMaskedArray(G):
        known = "~np.isnan(G.filled(np.nan))"
    else:
        known = "~np.isnan(G.toarray())" if sp.issparse(G) else "~np.isnan(G)"
    return f". To have missing entries filled in, give them no weight: entry_weights={known}."


def _triangle_hint(missing: Array) -> str:
    if missing.ndim != 2 or missing.shape[0] != missing.shape[1] or len(missing) < 2:
        return ""
    above = ~np.tri(len(missing), dtype=bool)
    for side, empty in (("lower", above), ("upper", above.T)):
        if np.array_equal(missing & (above | above.T), empty):
            return (
                f". Only its {side} triangle is filled. Pass asymmetry={side!r}, or for a "
                "DataFrame mirror it with "
                "frame.fillna(frame.T.set_axis(frame.index).set_axis(frame.columns, axis=1))"
            )
    return ""


def _refuse_text(values: Any, column: Any, name: str) -> None:
    """Name the cell that kept a column of a table from being read as numbers."""
    texts = values[[isinstance(cell, str) for cell in values]].astype(object)
    read = partial(import_pandas().to_numeric, errors="coerce")
    for label, cell in texts[read(texts).isna()].items():
        has_comma = np.isfinite(read(cell.replace(",", ".")))
        hint = "; for decimal commas, read the table with decimal=','" if has_comma else ""
        where = name if column is None else f"column {shown(column)} of {name}"
        raise TypeError(f"{where} must hold real numbers, and has {cell!r} at {shown(label)}{hint}")
    if len(texts):
        raise TypeError(f"{name} has its numbers as text. Convert it with .astype(float).")


def _as_floats(value: Any, name: str) -> Matrix:
    if sp.issparse(value):
        require_real(value.dtype, name)
        matrix = value.reshape(-1, 1) if value.ndim == 1 else value
        array = sp.csr_array(matrix, dtype=float, copy=True)
        array.sum_duplicates()
        array.eliminate_zeros()
        return array
    if is_pandas(value):
        value = value.infer_objects()
        for column, dtype in value.dtypes.items() if value.ndim == 2 else [(None, value.dtype)]:
            if dtype.kind not in "biufc":
                _refuse_text(value if column is None else value[[column]].iloc[:, 0], column, name)
            require_real(dtype, name if column is None else f"column {shown(column)} of {name}")
        return value.to_numpy(dtype=float, na_value=np.nan)
    try:
        array = np.asanyarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers") from error
    if array.dtype == object and array.ndim == 0:
        raise TypeError(f"{name} must be an array of real numbers, not {type(value).__name__}")
    require_real(array.dtype, name)
    return np.asarray(np.ma.filled(array.astype(float, copy=False), np.nan))


@dataclass(frozen=True, eq=False)
class Space:
    """n things, perhaps labelled. Without labels, they answer to 0, …, n − 1."""

    n: int
    labels: Labels = None
    owner: str = "G"
    factors: "Space | None" = None
    """Those of a model, if constraints may name them. In a vector they follow the n assets."""

    @property
    def height(self) -> int:
        return self.n + (0 if self.factors is None else self.factors.n)

    def name(self, i: int) -> str:
        return shown(int(i) if self.labels is None else self.labels[i])

    def first_entry(self, mask: Array) -> str:
        """The row and column of the first true entry of a matrix."""
        return ", ".join(self.name(i) for i in np.argwhere(mask)[0])

    def labelled(self, values: Array, name: str | None = None) -> Any:
        if self.labels is None:
            return values
        return import_pandas().Series(values, index=self.labels, name=name)

    @property
    def index(self) -> Any:
        return import_pandas().RangeIndex(self.n) if self.labels is None else self.labels

    def _find(self, labels: Any, name: str) -> Array:
        if self.labels is not None and len(labels) and depth(labels) != depth(self.labels):
            raise ValueError(
                f"{name} has labels of depth {depth(labels)}, such as {listed(labels[:1])}, and "
                f"{self.owner} of depth {depth(self.labels)}, such as {listed(self.labels[:1])}"
            )
        found = locate(self.index, labels)
        if np.any(found < 0):
            hint = ", which has no labels; pass a plain array" if self.labels is None else ""
            hint = hint or f". {date_hint(self.index, labels)}".rstrip()
            unknown = listed(labels[found < 0])
            raise ValueError(f"{name} has labels {unknown} that are not in {self.owner}{hint}")
        return np.asarray(found)

    def order(self, labels: Any, name: str) -> Array:
        """Where each of our labels stands in `labels`, which must hold them all."""
        found = self._find(unique_labels(labels, name), name)
        if np.bincount(found, minlength=1).max() > 1:
            twice = listed(labels[np.bincount(found)[found] > 1])
            raise ValueError(f"{name} has labels that stand for the same one: {twice}")
        if found.size < self.n:
            missing = listed(self.index.delete(found))
            raise ValueError(f"{name} lacks the labels {missing} of {self.owner}")
        return np.argsort(found)

    def positions(self, keys: Any, name: str) -> Array:
        """Indices from labels or positions. Integers are labels if any label is an integer."""
        if as_factors(keys):
            raise TypeError(
                f"{name} names assets. A Factor goes in Variance, Covariance, Correlation or "
                "LowRank, under update_model."
            )
        if self.labels is not None:
            is_nested = isinstance(keys, tuple) and depth(self.labels) > 1
            single = is_nested if isinstance(keys, list | tuple) else np.ndim(keys) == 0
            pandas, keys = import_pandas(), [keys] if single else keys
            if not isinstance(keys, pandas.MultiIndex):  # which would pad tuples of unequal depth
                keys = pandas.Index(keys, tupleize_cols=False).infer_objects()
            if keys.dtype.kind not in "iu" or has_integers(self.labels):
                return self._find(keys, name)
        array = np.atleast_1d(np.asarray(keys))
        if array.ndim != 1:
            raise ValueError(f"{name} must be one-dimensional, not of shape {array.shape}")
        if array.size and array.dtype.kind not in "iu":
            hint = f", as {self.owner} has no labels" if array.dtype.kind in "UO" else ""
            raise TypeError(f"{name} must be integers{hint}; got {listed(array, 3)}")
        if (outside := array[(array < -self.n) | (array >= self.n)]).size:
            raise ValueError(f"{name} has {listed(outside)}, out of range for size {self.n}")
        return np.asarray(array.astype(np.intp) % self.n)

    def vector(self, value: Any, name: str, *, infinite: bool = False) -> Array:
        """One number each, from a scalar, an array or a Series."""
        value = _series_if_mapping(value)
        array = numbers(value, name, infinite=infinite)
        if is_pandas(value) and value.ndim == 1:
            return np.asarray(array[self.order(value.index, name)])
        if sp.issparse(array) or array.shape not in ((), (1,), (self.n,)):
            raise ValueError(f"{name} has shape {array.shape}; expected a scalar or ({self.n},)")
        return np.full(self.n, array)

    def square(self, value: Any, name: str, *, missing: bool = False) -> Matrix:
        if is_pandas(value) and value.ndim == 2:
            value = with_matching_axes(value, name)
        array = numbers(value, name, missing=missing)
        if is_pandas(value) and value.ndim == 2:
            rows, cols = (self.order(axis, name) for axis in value.axes)
            in_order = np.all(np.diff(rows) > 0) and np.all(np.diff(cols) > 0)
            return array if in_order else array[np.ix_(rows, cols)]
        if array.shape != (self.n, self.n):
            raise ValueError(f"{name} has shape {array.shape}; expected {(self.n, self.n)}")
        return array

    def columns(self, value: Any, name: str) -> tuple[Matrix, Labels]:
        """An n×m copy, sparse where that pays, and the columns' names. Omitted labels give zero.

        Text names single assets. Integers do not, since they could be weights.
        """
        if factors := as_factors(value):
            return self._of_factors(factors, name)
        if self.labels is not None and _is_text(value):
            assets = self.positions(value, name)
            return unit_vectors(self.height, assets), self.labels[assets]
        if is_operator(value):
            return _best_storage(self._of_operator(value, name), self.height), None
        value, names = _series_if_mapping(value), None
        if (
            is_pandas(value)
            and value.ndim == 2
            and value.shape[1] <= 1
            and (hint := separator_hint(value))
            and not value.select_dtypes("number").shape[1]
        ):
            raise ValueError(f"{name} has no column of numbers.{hint}")
        array = numbers(_sparse_if_held_so(value), name)
        array = array[:, None] if array.ndim == 1 else array
        if is_pandas(value):
            is_held = np.asarray(
                (array != 0).sum(axis=1) > 0
            )  # a name of zero weight may be unknown
            found = self._find(unique_labels(value.index, name)[is_held], name)
            array = unit_vectors(self.n, found) @ array[is_held]
            names = unique_labels(value.columns, name) if value.ndim == 2 else None
            if value.ndim == 1 and value.name is not None:
                names = import_pandas().Index([value.name])
        if array.ndim != 2 or array.shape[0] != self.n:
            fits = array.ndim == 2 and array.shape[1] == self.n
            hint = ". Its transpose would fit" if fits else ""
            raise ValueError(
                f"{name} has shape {np.shape(value)}; expected {self.n} rows, with one vector "
                f"in each column{hint}"
            )
        return _best_storage(array, self.height), names

    def _of_operator(self, source: Any, name: str) -> Matrix:
        """Its columns, by one product each. Those that are mostly zero are never held in full."""
        if source.shape[0] != self.n:
            hint = ". Its transpose, .T, would fit" if source.shape[1] == self.n else ""
            raise ValueError(
                f"{name} has shape {source.shape}; expected {self.n} rows, with one vector in each "
                f"column{hint}"
            )
        m, blocks = source.shape[1], [sp.csc_array((self.n, 0))]
        remedy = (
            "Use fewer vectors. Constraints on single entries are cheaper as Diagonal or Entries."
        )
        require(40.0 * m**2, current_limit(), f"Working with the {m:,} vectors of {name}", remedy)
        for part in chunks(m, self.n, spare_entries()):
            units = np.eye(m, part.stop - part.start, -part.start)
            blocks.append(_best_storage(multiply(source, units, name), self.n))
            require(2.0 * nbytes(blocks[-1]) * m / units.shape[1], current_limit(), name, remedy)
        columns, labels = side_by_side(blocks), row_labels(source)
        return columns if labels is None else columns[self.order(labels, name)]

    def _of_factors(self, factors: list[Factor], name: str) -> tuple[Matrix, Labels]:
        if (own := self.factors) is None:
            raise TypeError(
                f"{name} is a Factor, which only update_model(model, views) takes. It keeps the "
                "model's loadings, so that a factor means the same afterwards."
            )
        found = np.concatenate([own.positions(factor.key, name) for factor in factors])
        names = None if own.labels is None else own.labels[found]
        return _best_storage(unit_vectors(self.height, self.n + found), self.height), names


def in_step(first: Any, second: Any, name: str) -> Any:
    """The second of two things that pair up: by label, if both are Series with the same labels."""
    if not all(is_pandas(side) and side.ndim == 1 for side in (first, second)):
        return second
    if (
        first.index.equals(second.index)
        or 1 in (len(first), len(second))
        or not second.index.isin(first.index).any()
    ):
        return second
    pairs = Space(len(first), unique_labels(first.index, name), "the Series that it pairs with")
    return second.iloc[pairs.order(second.index, name)]


def _sparse_if_held_so(value: Any) -> Any:
    """A SciPy array for a DataFrame whose columns are all sparse, with zero left out."""
    dtypes = set(value.dtypes) if is_pandas(value) and value.ndim == 2 else ()
    is_sparse = dtypes and all(getattr(dtype, "fill_value", None) == 0 for dtype in dtypes)
    return (
        value.astype(import_pandas().SparseDtype(float, 0.0)).sparse.to_coo()
        if is_sparse
        else value
    )


def _is_text(value: Any) -> bool:
    """Whether it is a string, or a list or an Index of them."""
    is_listed = isinstance(value, list) or hasattr(value, "get_indexer")
    keys = value if is_listed and len(value) else [value]
    return all(isinstance(key, str) for key in keys)


def _series_if_mapping(value: Any) -> Any:
    is_mapping = isinstance(value, Mapping) and not sp.issparse(value)  # as a DOK array is
    if not is_mapping:
        return value
    if len({len(key) if isinstance(key, tuple) else 0 for key in value}) == 1:
        return import_pandas().Series(value)
    # pandas would pad keys of unequal depth, or cut them short.
    return import_pandas().Series(
        [*value.values()], import_pandas().Index([*value], tupleize_cols=False)
    )


def _best_storage(array: Matrix, height: int) -> Matrix:
    """A copy, with rows of zeros added to make up the height."""
    n, m = array.shape
    most = SPARSE_DENSITY * n * m if n > 1000 else -1
    if sp.issparse(array) and array.nnz <= most:
        array = sp.csc_array(array)
        return sp.csc_array((array.data, array.indices, array.indptr), (height, m))
    if sp.issparse(array) or np.count_nonzero(nonzero := array != 0) > most:
        out = np.zeros((height, m))
        out[:n] = dense(array)
        return out
    rows, cols = np.divmod(np.flatnonzero(nonzero), m)
    return sp.csc_array((array[rows, cols], (rows, cols)), shape=(height, m))
