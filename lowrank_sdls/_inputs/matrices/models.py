"""Covariance matrices given by a model or by data."""

from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from ..._operators import DataGram, Diag, Factored, Operator, Sparse, add
from ..._operators.parts import factored_and_rest
from ..._support.linalg import dense, side_by_side
from ..._support.memory import format_bytes
from ..._support.types import Array, Matrix
from ..reading.labels import Labels, is_dask, is_pandas, locate, unique_labels
from ..reading.space import Space, numbers, require_real
from ..reading.symmetry import read_symmetric
from ..reading.tables import with_matching_axes
from .arithmetic import Additive
from .matrix import StructuredMatrix

_LARGEST_CHUNK = 1e9  # bytes


class FactorModel(StructuredMatrix):
    """G = loadings @ factor_covariance @ loadings.T + diag(specific_variance).

    Parameters
    ----------
    loadings : (n, k) array, sparse array, DataFrame or Dask array
        A DataFrame's index labels the assets, and its columns the factors. It is copied, unless
        it is a Dask array.
    specific_variance : (n,) array, Series or scalar; or (n, n) sparse array
        Not negative. A matrix is the covariance of the specific returns, in place of the
        diagonal. It must be symmetric, but need not be PSD: `keep_pattern` repairs it.
    factor_covariance : (k, k) array or DataFrame, optional
        Symmetric, and the identity by default. It may be indefinite, as it is in a model from
        `X.to_factor_model()`.

    Notes
    -----
    Multiples, and sums with other models or with sparse matrices, are models again.

    Examples
    --------
    >>> G = FactorModel([[1.0], [2.0]], [0.5, 0.25])
    >>> G.toarray()
    array([[1.5 , 2.  ],
           [2.  , 4.25]])
    """

    def __init__(
        self, loadings: Any, specific_variance: Any, factor_covariance: Any = None
    ) -> None:
        labels = factor_labels = None
        if is_pandas(loadings):
            labels = unique_labels(loadings.index, "loadings")
            factor_labels = (
                unique_labels(loadings.columns, "loadings") if loadings.ndim == 2 else None
            )
        elif is_pandas(specific_variance):
            labels = unique_labels(specific_variance.index, "specific_variance")
        if is_dask(loadings):
            loadings = _with_dense_chunks(loadings, "loadings")
        else:
            loadings = numbers(loadings, "loadings").copy()
        loadings = loadings[:, None] if loadings.ndim == 1 else loadings
        n, k = _table_shape(loadings, "loadings")
        if np.ndim(specific_variance) == 1 and n != len(specific_variance) == k:
            raise ValueError(
                f"loadings has shape {loadings.shape}, for {k} specific variances; expected one "
                "row for each asset. Its transpose would fit"
            )
        if labels is not None and len(labels) != n:
            raise ValueError(f"specific_variance has {len(labels)} entries; expected {n}")
        specific, own = _read_specific(specific_variance, Space(n, labels, "loadings"))
        core = np.eye(k)
        if factor_covariance is not None:
            is_named = is_pandas(factor_covariance) and len(factor_covariance) == k
            if factor_labels is None and is_named:
                factor_labels = with_matching_axes(factor_covariance, "factor_covariance").index
            factors = Space(k, factor_labels, "the columns of loadings")
            core = read_symmetric(factor_covariance, "factor_covariance", factors)[0].toarray()
        common: Operator
        if is_dask(loadings):
            variances = np.asarray(((loadings @ core) * loadings).sum(axis=1))
            _require_finite(variances, "loadings", "row")
            common = DataGram(loadings.T, np.zeros(n), core, variances)
        else:
            common = Factored(loadings, core)
        super().__init__(add(own, common), labels)
        self._parts, self._factor_labels = (loadings, specific, core), factor_labels

    def _with(self, operator: Operator, labels: Labels, other: Additive | None) -> StructuredMatrix:
        """A `FactorModel` again, if that is what it is."""
        names, count = self._factor_labels, sum(term.is_factored for term in operator.terms())
        if count > 1 and names is not None and other and other._factor_labels is not None:
            names = names.append(other._factor_labels)
        return as_model(operator, labels, names, True) or super()._with(operator, labels, other)

    def _beside(self, other: Additive) -> Additive:
        """With its factors in the other's order, so that equal loadings show as equal."""
        ours, theirs = self._factor_labels, other._factor_labels
        if (
            ours is None
            or theirs is None
            or ours.equals(theirs)
            or set(ours) != set(theirs)
            or self._operator.is_external
        ):
            return self
        order, (L, _, F) = locate(ours, theirs), self._parts
        own = (term for term in self._operator.terms() if not term.is_factored)
        return (
            as_model(add(Factored(L[:, order], F[np.ix_(order, order)]), *own), self.labels, theirs)
            or self
        )

    @property
    def factor_labels(self) -> Labels:
        """The pandas Index of the factors, or None."""
        return self._factor_labels

    @property
    def loadings(self) -> Any:
        """The n×k loadings, read-only, with rows in the order of `labels`."""
        return read_only(self._parts[0])

    @property
    def specific_variance(self) -> Any:
        """The n specific variances, or the CSR array of their covariance; read-only."""
        return read_only(self._parts[1])

    @property
    def factor_covariance(self) -> Any:
        """The k×k covariance of the factors, read-only."""
        return read_only(self._parts[2])


def as_model(
    operator: Operator, labels: Labels, names: Labels, samples_too: bool = False, *, least: int = 1
) -> FactorModel | None:
    """The operator as a model that shares its arrays, if it has that form.

    Factors with a sparse core are samples or constraint vectors, rather than a model's own. With
    a `least` of no factors, a sparse matrix is a model too.
    """
    common, own = factored_and_rest(operator)
    is_stored = own.is_sparse or isinstance(own, Diag)
    if len(common) < least or not is_stored or own.diagonal().min() < 0:
        return None
    if not samples_too and any(sp.issparse(term.core) for term in common):
        return None
    common = common or [Factored(np.empty((operator.n, 0)), np.empty((0, 0)))]
    loadings = side_by_side([term.factor for term in common])
    core = block_diag(*(dense(term.core) for term in common))
    is_named = names is not None and len(names) == len(core) and names.is_unique
    specific = own.diagonal() if isinstance(own, Diag) else own.tosparse()
    own = own if isinstance(own, Diag) else Sparse(specific)
    model = FactorModel.__new__(FactorModel)
    StructuredMatrix.__init__(model, add(own, Factored(loadings, core)), labels)
    model._parts, model._factor_labels = (loadings, specific, core), names if is_named else None
    return model


class SampleCovariance(StructuredMatrix):
    """The covariance matrix of some data, which is never formed.

    Parameters
    ----------
    data : (samples, n) array, sparse array, DataFrame or Dask array
        One sample in each row. Sparse and Dask data is centred inside each product, so it stays
        as it is.
    ddof : int
        The divisor is samples − ddof.
    weights : (samples,) array or Series, optional
        Of each sample, as `aweights` in `numpy.cov`: for exponential decay, 0.94 ** age.

    Examples
    --------
    >>> SampleCovariance([[0.0, 1.0], [2.0, 5.0]]).toarray()
    array([[2., 4.],
           [4., 8.]])
    """

    def __init__(self, data: Any, ddof: float = 1, *, weights: Any = None) -> None:
        dates = data.index if is_pandas(data) and is_pandas(weights) else None
        labels = unique_labels(data.columns, "data") if is_pandas(data) and data.ndim == 2 else None
        data = _with_dense_chunks(data, "data") if is_dask(data) else numbers(data, "data")
        samples, n = _table_shape(data, "data")
        if not isinstance(ddof, Real) or not 0 <= float(ddof) < samples:
            raise ValueError(
                f"ddof must be at least 0 and below the {samples} samples, not {ddof!r}"
            )
        if n == 0:
            raise ValueError("data has no columns")
        weight: Array | float = 1 / (samples - float(ddof))
        mean = dense(data.mean(axis=0, dtype=float)) if weights is None else None
        if mean is None:
            shares = _read_shares(weights, Space(samples, dates, "data"), float(ddof))
            weight, mean = shares / (1 - float(ddof) * shares @ shares), np.asarray(data.T @ shares)
        each, operator = np.broadcast_to(weight, samples), None
        if is_dask(data):
            _require_finite(mean, "data", "column")
            operator = DataGram(data, mean, weight, np.asarray(((data - mean) ** 2).T @ each))
        elif sp.issparse(data):
            stored = np.repeat(each, np.diff(data.indptr))
            squares = np.bincount(data.indices, stored * (data.data - mean[data.indices]) ** 2, n)
            is_full = np.bincount(data.indices, minlength=n) == samples
            zeros = (each.sum() - np.bincount(data.indices, stored, n)) * ~is_full
            operator = DataGram(data, mean, weight, squares + np.maximum(zeros, 0.0) * mean**2)
        super().__init__(operator or Factored.weighted((data - mean).T, weight), labels)

    def _selected(self, pick: Matrix, labels: Labels) -> "SampleCovariance":
        out = SampleCovariance.__new__(SampleCovariance)
        StructuredMatrix.__init__(out, _submatrix(self._operator, pick), labels)
        return out


def _submatrix(term: Operator, pick: Matrix) -> Operator:
    if not isinstance(term, DataGram):
        return term.congruent(pick)
    index = pick.indices
    return DataGram(term.data[:, index], term.mean[index], term.core, term.variances[index])


def _read_shares(weights: Any, samples: Space, ddof: float) -> Array:
    """The weights, scaled to a sum of one."""
    shares = samples.vector(weights, "weights")
    if shares.min() < 0 or not shares.any():
        raise ValueError("weights must not be negative, nor all zero")
    shares = shares / shares.sum()
    if ddof * shares @ shares >= 1 - 1e-12:
        raise ValueError(
            f"weights leave the equivalent of {1 / (shares @ shares):.3g} samples, and ddof = "
            f"{ddof:g} must be below that"
        )
    return np.asarray(shares)


def _read_specific(value: Any, assets: Space) -> tuple[Matrix, Operator]:
    """The specific part as the model shows it, and as an operator."""
    name, shape = "specific_variance", np.shape(value)
    operator: Operator
    if len(shape) == 2 and (min(shape) > 1 or sp.issparse(value)):
        operator = read_symmetric(value, name, assets)[0]
        if operator.is_dense:
            operator = Sparse(sp.csr_array(operator.toarray()))
        shown = operator.tosparse()
    else:
        operator = Diag(shown := assets.vector(value, name))
    if (variances := operator.diagonal()).min() < 0:
        i = int(variances.argmin())
        raise ValueError(
            f"{name} is negative at [{assets.name(i)}]: {variances[i]:g}. To repair a matrix with "
            "such a diagonal d, pass FactorModel(loadings, 0) + scipy.sparse.diags_array(d) as G."
        )
    return shown, operator


def read_only(value: Any) -> Any:
    if sp.issparse(value):
        return value.copy()  # SciPy would change its structure whatever the arrays' flags say
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


def _with_dense_chunks(table: Any, name: str) -> Any:
    """A Dask array whose sparse chunks are each made dense for the moment of a product."""
    if isinstance(table._meta, np.ndarray):
        return table.map_blocks(
            _dense_chunk, meta=np.asarray(table._meta)
        )  # the meta can be mistaken
    if (size := 8.0 * np.prod(table.chunksize)) > _LARGEST_CHUNK:
        raise ValueError(
            f"{name} has sparse chunks, which a product makes dense one at a time, and each would "
            f"take {format_bytes(size)}. Rechunk it below {format_bytes(_LARGEST_CHUNK)}, or pass "
            "one SciPy sparse array, which stays sparse."
        )
    return table.map_blocks(_dense_chunk, meta=np.empty((0,) * table.ndim, table.dtype))


def _dense_chunk(chunk: Any) -> Any:
    """Masked entries become NaN, which is then refused."""
    if np.ma.isMaskedArray(chunk):
        return np.ma.filled(chunk.astype(float), np.nan)
    return np.asarray(chunk.todense()) if hasattr(chunk, "todense") else np.asarray(chunk)


def _table_shape(table: Any, name: str) -> tuple[int, int]:
    require_real(table.dtype, name)
    if np.isnan(table.shape).any():
        raise ValueError(f"{name} has unknown chunk sizes; call its compute_chunk_sizes() first")
    if table.ndim != 2 or not table.shape[0]:
        raise ValueError(f"{name} has shape {table.shape}; expected two dimensions and some rows")
    return int(table.shape[0]), int(table.shape[1])


def _require_finite(summary: Array, name: str, along: str) -> None:
    if not np.isfinite(summary).all():
        raise ValueError(
            f"{name} has NaN, infinity or a masked entry in {along} {np.isfinite(summary).argmin()}"
        )
