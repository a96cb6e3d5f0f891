"""The answer X: G's own structure plus a factored correction."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..._operators import DataGram, Dense, Diag, Factored, Operator, Sparse, add, compress
from ..._operators.sketch import distance, eigenpairs_above
from ..._support.caching import cached_property
from ..._support.eigen import eigh, graded_eigh, graded_qr, is_graded
from ..._support.limits import DECOMPOSABLE
from ..._support.linalg import column_dots, dense
from ..._support.memory import ProblemTooLargeError
from ..._support.types import EPS, Array, Matrix
from ..reading.labels import Dims, Labels, import_pandas
from .arithmetic import Additive
from .iterative import preconditioned_solve
from .matrix import StructuredMatrix
from .models import FactorModel, as_model, read_only
from .roots import Decomposition
from .sparse_roots import SparseDecomposition

_DROPPED = 1e-13  # of a variance: what writing an implicit correction out in factors may leave out
_MOST_REFINEMENTS = 8  # of a solve; they end sooner unless each halves the error
_LOGDET_ERROR = 1e-2  # which is 1% of the determinant
_FEW_COLUMNS, _CG_STEPS = 16, 600  # beyond either, writing an implicit X out is the cheaper way
_CANCELLED = 1e-3  # so that one variable's terms cost the others three digits at most


class AdjustedMatrix(StructuredMatrix):
    """The answer X, as a SciPy `LinearOperator` that keeps G's structure.

    X = base + factors @ diag(factor_weights) @ factors.T. The base is G, plus whatever a floor or
    constraints on entries have added. Some weights are usually negative: X is PSD as a whole, and
    not term by term. If X is a model or a polynomial, the base is all of it.

    Notes
    -----
    `X @ w` and `w @ X` match a pandas argument by label, and answer in kind. Multiples and sums
    keep the structure, and so can serve as G or as a floor. `X * A` for an n×n array is a
    `TypeError`, as it reads as an entrywise product. So that a Series can stand on the left,
    pandas' `@` is made to defer to X.

    `solve`, `logdet` and `root` are exact for diagonal plus low rank, for a dense X, for an
    operator up to n = 1,500, and for sparse or Dask data up to n = 10,000. They are exact for
    sparse plus low rank if the sparse part's Cholesky factor fits in memory, and has no column of
    more than 4,000 entries. Otherwise they iterate, as each one says.

    After a factor model with many negative eigenvalues, the correction is held implicitly, in the
    memory of G's own factors. `factors`, `to_factor_model`, `logdet`, `root` and repeated solves
    then write it out, once.

    Examples
    --------
    >>> import lowrank_sdls as sdls
    >>> X = sdls.nearest_psd([[1.0, 3.0], [3.0, 1.0]], floor=1.0).X
    >>> (X @ [1.0, 1.0]).round(6), X.solve([1.0, -1.0]).round(6)
    (array([4., 4.]), array([ 1., -1.]))
    """

    def __init__(
        self,
        base: Operator,
        added: tuple[Operator, ...],
        labels: Labels = None,
        *,
        array: Array | None = None,
        diagonal: Array | None = None,
        singular: bool = False,
        valid: bool = False,
        skew: Any = None,
        memory: float | None = None,
        factor_labels: Labels = None,
        dims: Dims | None = None,
        degree: int | None = None,
    ) -> None:
        operator = add(base, *added) if array is None else Dense(array)
        super().__init__(operator, labels, skew=skew, memory=memory)
        self._factor_labels, self._dims = factor_labels, dims
        self._base, self._added, self._array = base, added, array
        self._diagonal, self._singular, self._valid = diagonal, singular, valid
        self._degree, self._columns_solved = degree, 0

    @property
    def degree(self) -> int | None:
        """On the polynomial route, the products with G that one with X takes. Otherwise None."""
        return self._degree

    @cached_property
    def _deviations(self) -> Array:
        """Each variable's own scale; one for all if they are alike, or if products must tell."""
        if self._operator.is_black_box:
            return np.ones(self.shape[0])
        sizes = np.abs(self._operator.diagonal())
        if not self._base.is_black_box:
            given = np.abs(self._base.diagonal())
            sizes = np.maximum(sizes, given)
            # Where G has no variance, X's may be just the rounding of terms that cancel.
            for term in self._added if self._array is None and not given.all() else ():
                if isinstance(term, Factored):
                    sizes = np.maximum(sizes, _CANCELLED * term.summands() * (given == 0))
        sizes[sizes == 0] = sizes.max() or 1.0
        return np.sqrt(sizes) if is_graded(sizes) else np.ones(sizes.size)

    def _summands(self, array: Array) -> Array:
        sizes = np.abs(self._base.diagonal())
        return np.where(sizes > 0, sizes, super()._summands(array))

    @cached_property
    def _sum_is_faithful(self) -> bool:
        """Whether base + added is the array, which cancellation among large terms can spoil."""
        if self._array is None:
            return True
        scale = np.sqrt(np.abs(self._array.diagonal()))[:, None]
        scale[scale == 0] = scale.max() or 1.0
        probes = np.random.default_rng(0).standard_normal((len(scale), 2)) / scale
        error = (add(self._base, *self._added).matmat(probes) - self._array @ probes) / scale
        return bool(np.abs(error).max() <= 1e3 * EPS * len(scale))

    @property
    def _structure(self) -> Operator:
        if not self._sum_is_faithful or (self._is_implicit and self.shape[0] <= DECOMPOSABLE):
            return self._operator
        return self._written_out or add(self._base, *self._added)

    @property
    def _written_out(self) -> Operator | None:
        """An implicit X in explicit factors, if they fit. It is off by the rounding of its sums."""
        with suppress(ProblemTooLargeError):
            return add(self._base, self._correction) if self._is_implicit else None
        return None

    @property
    def _for_root(self) -> Decomposition | SparseDecomposition | None:
        return self._with_ridge or self._decomposition

    @cached_property
    def _with_ridge(self) -> Decomposition | SparseDecomposition | None:
        """Writing X out must not leave it indefinite, or a root would magnify that."""
        if (explicit := self._written_out) is None:
            return None
        unscale = sp.diags_array(1 / self._deviations)
        error = distance(*(op.congruent(unscale) for op in (add(*self._added), self._correction)))
        return self._decomposed(add(explicit, Diag(2 * error * self._deviations**2)))

    def _solved(self, block: Array, rtol: float) -> Array:
        """Writing an implicit X out costs as much as some twenty solves by conjugate gradients,
        with its base as the preconditioner. So the first few go that way."""
        self._columns_solved += block.shape[1]
        is_early = self._columns_solved <= _FEW_COLUMNS and "_decomposition" not in vars(self)
        if is_early and self._is_implicit and self.shape[0] > DECOMPOSABLE and self._skew is None:
            with suppress(np.linalg.LinAlgError):  # the base need not be definite
                rough = partial(self.base._solved, rtol=rtol)
                found, reached = preconditioned_solve(self._operator, rough, block, rtol, _CG_STEPS)
                if reached <= rtol:
                    return found
        return super()._solved(block, rtol)

    def _solve_by(self, decomposition: Decomposition | SparseDecomposition, block: Array) -> Array:
        solved, before = decomposition.solve(block), np.inf
        for _ in range(_MOST_REFINEMENTS if self._is_approximated_by(decomposition) else 0):
            step = decomposition.solve(block - self._operator.matmat(solved))
            if not (size := np.linalg.norm(step * self._deviations[:, None])) < before / 2:
                break
            solved, before = solved + step, float(size)
        return solved

    def _logdet_by(
        self, decomposition: Decomposition | SparseDecomposition, rtol: float | None
    ) -> float:
        value = decomposition.logdet()
        if not self._is_approximated_by(decomposition):
            return value
        # The error is tr(Y⁻¹(X − Y)) for the written-out Y, which draws from N(0, Y⁻¹) estimate.
        noise = np.random.default_rng(0).standard_normal((self.shape[0], 16))
        draws = decomposition.root(None).matmat(noise)
        solved = decomposition.solve(draws)
        errors = column_dots(solved, self._operator.matmat(solved) - draws)
        if (error := abs(errors.mean())) > max(_LOGDET_ERROR, (rtol or 0.0) * abs(value)):
            raise np.linalg.LinAlgError(
                f"X is so near to singular that rounding moves its logdet() by about {error:.1g}. "
                f"Solve with a higher floor, or accept that with rtol={2 * error / abs(value):.1g}."
            )
        return value

    def _is_approximated_by(self, decomposition: Decomposition | SparseDecomposition) -> bool:
        is_whole = (
            isinstance(decomposition, Decomposition) and decomposition.vectors.shape == self.shape
        )
        return self._is_implicit and not is_whole

    @property
    def _is_implicit(self) -> bool:
        """Whether the correction is held in a form that has no explicit factors."""
        return not all(isinstance(term, Factored) for term in self._added)

    @cached_property
    def _correction(self) -> Factored:
        """X − base with the fewest factors, each variable accurate at its own scale."""
        n, scale = self.shape[0], self._deviations
        unscale = sp.diags_array(1 / scale)
        if self._is_implicit:
            level = _DROPPED * float(np.median(np.abs(self._operator.diagonal()) / scale**2))
            scaled = add(*self._added).congruent(unscale)
            remedy = "X @ w, X.diagonal(), X.entries() and X.block() need no factors."
            factors, weights = eigenpairs_above(scaled, level, self._limit, remedy)
        elif self._sum_is_faithful:
            terms = [t for one in self._added if isinstance(t := one.congruent(unscale), Factored)]
            factors, weights = compress(n, terms)
        else:
            X, base = (op.congruent(unscale).toarray() for op in (self._operator, self._base))
            weights, factors = eigh(X - base)
            kept = np.abs(weights) > 4 * EPS * max(np.linalg.norm(X), np.linalg.norm(base))
            factors, weights = factors[:, kept], weights[kept]
        factors *= scale[:, None]
        return Factored.weighted(factors, weights)

    @cached_property
    def _compressed(self) -> tuple[Array, Array]:
        factors, weights = self._correction.factor, self._correction.core.diagonal()
        if weights.size and np.ptp(self._deviations):
            Q, R = graded_qr(factors)
            weights, rotation = graded_eigh(R * weights @ R.T, R**2 @ np.abs(weights))
            factors = Q @ rotation
        order = np.argsort(-np.abs(weights), kind="stable")
        return factors[:, order], weights[order]

    @property
    def base(self) -> StructuredMatrix:
        """X without the low-rank correction."""
        return StructuredMatrix(self._base, self.labels, skew=self._skew, memory=self._memory)

    @property
    def factors(self) -> Any:
        """Orthonormal columns, as few as the correction's true rank."""
        return read_only(self._compressed[0])

    @property
    def factor_weights(self) -> Any:
        """The correction's eigenvalues, by decreasing magnitude."""
        return read_only(self._compressed[1])

    def _as_input(self) -> tuple[Operator, tuple[Operator, ...]]:
        """The base and correction from which a further solve should start."""
        if self._array is not None and (self._base.is_dense or self._base.is_black_box):
            return Dense(self._array), ()  # there is no structure to keep, and a sum would round
        return self._base, (self._correction,) if self._has_correction else ()

    @property
    def _has_correction(self) -> bool:
        is_base = not self._added and self._array is None
        return not is_base and bool(self._correction.factor.size)

    def _with(self, operator: Operator, labels: Labels, other: Additive | None) -> StructuredMatrix:
        model = None if self._added or self._array is not None else self._as_model()
        return (
            model._with(operator, labels, other)
            if model
            else super()._with(operator, labels, other)
        )

    def _scaled(self, scaling: Matrix) -> "AdjustedMatrix":
        return self._selected(scaling, self.labels)

    def _selected(self, pick: Matrix, labels: Labels) -> "AdjustedMatrix":
        """`pick` has one entry in each column, at most."""
        added = tuple(term.congruent(pick) for term in self._added)
        array = None if self._array is None else Dense(self._array).congruent(pick).toarray()
        return AdjustedMatrix(
            self._base.congruent(pick),
            added,
            labels,
            array=array,
            memory=self._memory,
            factor_labels=self._factor_labels,
            degree=self._degree,
        )

    def _as_model(self) -> FactorModel | None:
        """X as it is held, if that is as a model of its own."""
        if self._skew is not None or self._has_correction:
            return None
        model = as_model(self._base, self.labels, self._factor_labels, least=0)
        if model and model.factor_labels is None and self.labels is not None:
            model._factor_labels = import_pandas().RangeIndex(len(model.factor_covariance))
        return model

    def to_factor_model(self) -> FactorModel:
        """X as a `FactorModel`: G's own factors, then the added ones.

        The specific variances are G's, unless a constraint on the whole diagonal or the trace
        moved them. They are a sparse array if G's were, or if constraints moved single entries.

        If X was asked for a form, such as `keep_loadings`, the model has exactly that form and a
        PSD factor covariance. Otherwise that is indefinite, and an optimiser that checks convexity
        needs `root()` instead. G's factors keep their labels, and the others are "added 0" and so
        on.
        """
        if (model := self._as_model()) and not sp.issparse(model._parts[0]):
            return model
        specific, linked = np.zeros(self.shape[0]), None
        loadings: list[Any] = []
        cores: list[Array] = []
        has_factors = any(term.is_factored or term.is_data for term in self._base.terms())
        for term in self._base.terms():
            is_data = isinstance(term, Factored) and sp.issparse(term.core)
            if is_data and (term.rank() or 0) > term.n:  # more samples than variables
                scale = self._deviations
                values, vectors = eigh(term.toarray() / scale / scale[:, None])
                term = Factored.weighted(scale[:, None] * vectors, values)
            split = term.split()
            if split is not None and self._skew is None:
                specific += split.diagonal
                loadings += map(dense, split.factors)
                cores += map(dense, split.cores)
            elif isinstance(term, Sparse) and has_factors and self._skew is None:
                specific += term.diagonal()
                linked = term.matrix - sp.diags_array(term.diagonal())
            elif isinstance(term, DataGram) and not term.mean.any():  # loadings held by Dask
                loadings.append(dense(term.data.T) if sp.issparse(term.data) else term.data.T)
                core = term.core
                cores.append(
                    np.asarray(core if np.ndim(core) == 2 else core * np.eye(term.data.shape[0]))
                )
            else:
                raise ValueError(
                    "X is a factor model only if G is a FactorModel or a SampleCovariance of "
                    "data in memory, and the solve did not have to make it dense. Solving with "
                    "factors=k gives one for any G."
                )
        sizes = np.abs(self._operator.diagonal()) / self._deviations**2
        specific[(specific < 0) & (specific >= -16 * EPS * sizes.max() * self._deviations**2)] = 0.0
        if specific.min() < 0:
            raise ValueError(
                "The constraints made a specific variance negative, so X is no factor model. "
                "Use X.root(), or keep X as it is."
            )
        stacked = np.concatenate([*loadings, self._correction.factor], axis=1)
        covariance = scipy.linalg.block_diag(*cores, dense(self._correction.core))
        names = _extended(self._factor_labels, sum(map(len, cores)), len(covariance))
        if self.labels is not None:
            stacked = import_pandas().DataFrame(stacked, index=self.labels, columns=names)
        elif names is not None:
            covariance = import_pandas().DataFrame(covariance, index=names, columns=names)
        own = specific if linked is None else linked + sp.diags_array(specific)
        return FactorModel(stacked, own, covariance)


def _extended(names: Labels, own: int, count: int) -> Labels:
    """Labels for `count` factors, of which the first `own` had these."""
    if names is None or len(names) != own or own == count:
        return names if names is not None and len(names) == count else None
    pandas = import_pandas()
    if names.equals(pandas.RangeIndex(own)):
        return pandas.RangeIndex(count, name=names.name)
    new = [name for i in range(count) if (name := f"added {i}") not in names][: count - own]
    return pandas.Index([*names, *new], name=names.name, tupleize_cols=False)
