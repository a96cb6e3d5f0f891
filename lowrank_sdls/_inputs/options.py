"""Checking the keyword options of a solve."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._dual.dual_ascent import Method, MethodOn
from .._dual.monitor import Monitor
from .._operators import Diag, Operator, Sparse
from .._spectrum.backends import BACKENDS
from .._spectrum.primme_backend import import_primme
from .._support.eigen import eigh
from .._support.limits import DENSE_BYTES, WEIGHTED_BYTES
from .._support.memory import default_limit, require
from .._support.types import EPS, Array, Matrix
from .input_matrix import InputMatrix
from .matrices.matrix import StructuredMatrix
from .prior import Prior
from .reading.scalars import flag, in_range, one_of
from .reading.space import Space
from .reading.symmetry import read_symmetric

DEFAULT_RTOL = 1e-6  # finer than any estimate's own error, and far above rounding

_WORTH_EQUILIBRATING = 5  # the spread of deviations from which the iteration slows


class Form(NamedTuple):
    """The keyword that asked for a form of X, if any; and the number that went with that."""

    keyword: str = ""
    columns: int = 0

    @property
    def is_pattern(self) -> bool:
        return self.keyword == "keep_pattern"

    @property
    def is_model(self) -> bool:
        return self.keyword in ("keep_loadings", "factors", "rank")

    @property
    def fills_gaps(self) -> bool:
        """Whether X has a value of its own to give where G has none."""
        return not self.keyword or self.columns > 0

    def __str__(self) -> str:
        return f"{self.keyword}={self.columns or True}"


class Update(NamedTuple):
    """The keyword arguments that only `update_model` has."""

    prior: Prior
    keep_specific: bool
    min_share: float
    bounds_assets: bool  # whether that share bounds the assets that are rescaled too


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The keyword arguments of `solve` that describe the problem and the method, checked."""

    floor: Operator
    weighting: "Weighting | None"
    entry_weights: Matrix | None  # CSR; these apply after the weighting
    form: Form
    inverse_weights: bool  # W = G⁻¹, in place of a `weighting`
    update: Update | None
    is_correlation: bool  # whether the call was to nearest_correlation
    max_condition: float | None
    assume_psd: bool
    method: Method | None
    asks_polynomial: bool  # whether that route was named as the method
    time_limit: float | None
    eigensolver: str
    rtol: float
    has_rtol: bool  # whether the caller chose it
    memory: float
    rng: np.random.Generator

    @property
    def has_own_engine(self) -> bool:
        """Whether the cone or the norm is not the standard one, so that only one engine applies."""
        return bool(self.form.keyword) or self.entry_weights is not None

    @property
    def least_weights(self) -> Array:
        return np.ones(self.floor.n) if self.weighting is None else self.weighting.least


def read_options(
    named: Mapping[str, Any], given: InputMatrix, methods: Mapping[str, Method]
) -> Options:
    space = given.space
    form = _read_form(named, space.n)
    rtol = in_range(named["rtol"], "rtol", 1e-15, 0.5)
    memory = read_memory(named)
    eigensolver = one_of(named["eigensolver"], "eigensolver", tuple(BACKENDS))
    if eigensolver == "primme":
        import_primme()
    floor = read_matrix(named["floor"], "floor", space)
    is_inverse = isinstance(named["weights"], str)
    if is_inverse and named["weights"] != "inverse":
        raise ValueError(
            f"weights must be a vector, a matrix or 'inverse', not {named['weights']!r}"
        )
    weighting = (
        None
        if is_inverse
        else read_weights(named["weights"], space, memory, given.operator.diagonal)
    )
    condition = in_range(named["max_condition"], "max_condition", 1.01, 1e15)
    if condition and not isinstance(floor, Diag):
        raise ValueError(
            "max_condition needs a scalar or a vector as floor. It keeps X above a multiple of I, "
            "and no single floor stands for both that and a matrix."
        )
    entry_weights = None
    if named["entry_weights"] is not None:
        H = read_entry_weights(named["entry_weights"], space, memory, bool(form.keyword))
        if is_inverse or (weighting is not None and not sp.issparse(weighting.root)):
            raise ValueError(
                "entry_weights go only with a vector as weights. Any other weights mix the "
                "entries, so that none has a weight of its own."
            )
        H = H if weighting is None else Sparse(H).congruent(weighting.root).tosparse()
        weighting, entry_weights = _equilibrated(H, 1 if form.columns else _WORTH_EQUILIBRATING)
    return Options(
        method=read_method(named["method"], methods),
        asks_polynomial=named["method"] == "polynomial",
        time_limit=named["time_limit"],
        eigensolver=eigensolver,
        rtol=float(rtol or DEFAULT_RTOL),
        has_rtol=rtol is not None,
        memory=memory,
        rng=read_rng(named["rng"]),
        assume_psd=flag(named["assume_psd"], "assume_psd"),
        form=form,
        inverse_weights=is_inverse,
        update=named.get("update"),
        is_correlation=named.get("is_correlation", False),
        max_condition=condition,
        floor=floor,
        weighting=weighting,
        entry_weights=entry_weights,
    )


def read_memory(named: Mapping[str, Any]) -> float:
    return float(in_range(named["max_memory"], "max_memory", 1) or default_limit())


def check_gaps(named: Mapping[str, Any], n: int) -> None:
    """Refuse missing entries that cannot be filled in, before G is made dense for that."""
    if not (form := _read_form(named, n)).fills_gaps:
        raise ValueError(
            f"G has NaN, and {form} fills in no missing entries. Put zeros there, or leave out "
            f"{form.keyword}."
        )
    remedy = "Leave them out of a sparse G, and pass keep_pattern=True."
    require(WEIGHTED_BYTES * n**2, read_memory(named), "Filling in the NaN entries of G", remedy)


def _read_form(named: Mapping[str, Any], n: int) -> Form:
    asked = [Form(key) for key in ("keep_pattern", "keep_loadings") if flag(named[key], key)]
    counts = {key: in_range(named[key], key, 1, n, Integral) for key in ("factors", "rank")}
    asked += [Form(key, int(count)) for key, count in counts.items() if count]
    if len(asked) > 1:
        raise ValueError(f"{asked[0]} and {asked[1]} each name a form for X; pass one of them")
    return asked[0] if asked else Form()


def read_monitor(named: Mapping[str, Any]) -> Monitor:
    """The keyword arguments that limit and watch a run. Its clock starts here."""
    callback = named["callback"]
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    return Monitor(
        in_range(named["maxiter"], "maxiter", 0, kind=Integral),
        in_range(named["time_limit"], "time_limit", 0),
        callback,
        flag(named["progress"], "progress"),
    )


def read_method(value: Any, methods: Mapping[str, Method]) -> Method | None:
    if isinstance(value, MethodOn):
        return value
    return methods.get(one_of(value, "method", ("auto", *methods, "polynomial")))


def read_rng(value: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(20050527 if value is None else value)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be a seed or a numpy.random.Generator, not {value!r}"
        ) from error


def _is_matrix(value: Any) -> bool:
    return sp.issparse(value) or np.ndim(value) > 1


def read_matrix(value: Any, name: str, space: Space) -> Operator:
    """A scalar for a multiple of I, a vector for a diagonal, or a matrix that is stored."""
    if isinstance(value, StructuredMatrix) and not value._operator.is_black_box:
        return value._ordered_as(space, name)
    if isinstance(value, LinearOperator):
        raise TypeError(f"{name} must be a scalar, a vector or a matrix whose entries are at hand")
    if _is_matrix(value):
        return read_symmetric(value, name, space)[0]
    return Diag(space.vector(value, name))


@dataclass(frozen=True, eq=False)
class Weighting:
    """W^½, W^−½, and a diagonal that W is not below."""

    root: Matrix
    inverse_root: Matrix
    least: Array

    @classmethod
    def diagonal(cls, weights: Array) -> "Weighting":
        root = np.sqrt(weights)
        return cls(sp.diags_array(root), sp.diags_array(1 / root), weights)


def read_weights(
    value: Any, space: Space, memory: float, variances: Callable[[], Array]
) -> Weighting | None:
    if value is None:
        return None
    if _is_matrix(value):
        W = read_symmetric(value, "weights", space)[0]
        if not isinstance(W, Diag):
            remedy = "A vector of weights keeps G's structure."
            require(DENSE_BYTES * space.n**2, memory, "A matrix of weights", remedy)
            values, vectors = eigh(W.toarray())
            if values[0] <= space.n * EPS * abs(values[-1]):
                raise ValueError(
                    f"weights must be positive definite, and has the eigenvalue {values[0]:.3g}"
                )
            root, inverse = ((vectors * values**power) @ vectors.T for power in (0.5, -0.5))
            return Weighting(root, inverse, np.full(space.n, values[0]))
        value = W.values
    weights = space.vector(value, "weights", infinite=True)
    if (is_infinite := weights == np.inf).any():  # as 1/variances is for a constant variable
        if (wrong := np.flatnonzero(is_infinite & (variances() != 0))).size:
            raise ValueError(
                f"weights has infinity at [{space.name(wrong[0])}], which only a variable of zero "
                "variance may have. To keep its entries, fix them with Entries or fixed."
            )
        weights = np.where(
            is_infinite, np.median(weights[~is_infinite]) if not is_infinite.all() else 1.0, weights
        )
    if weights.min() <= 0:
        i = int(weights.argmin())
        raise ValueError(
            f"weights must be positive, and weights[{space.name(i)}] is {weights[i]:g}"
        )
    return Weighting.diagonal(weights)


def read_entry_weights(value: Any, space: Space, memory: float, stays_sparse: bool) -> Matrix:
    """H, as a CSR array."""
    if not stays_sparse:
        remedy = (
            "A vector passed as weights keeps G's structure. For a sparse G, keep_pattern=True "
            "takes entry_weights at any size, and so does factors=k."
        )
        require(WEIGHTED_BYTES * space.n**2, memory, f"entry_weights at n = {space.n:,}", remedy)
    given = read_symmetric(value, "entry_weights", space)[0]
    H = sp.csr_array(given.toarray() if given.is_dense else given.tosparse())
    H.eliminate_zeros()
    if H.min() < 0:
        i, j = np.unravel_index(H.argmin(), H.shape)
        raise ValueError(
            f"entry_weights must not be negative, and has {H.min():g} at "
            f"[{space.name(int(i))}, {space.name(int(j))}]"
        )
    return H


def _equilibrated(H: Matrix, least_spread: float) -> tuple[Weighting | None, Matrix]:
    """H_ij as √(w_i w_j) Ĥ_ij with Ĥ near one, if the √w have at least this spread.

    Weights on variables are a change of variable and cost nothing, whereas the iteration for
    entry weights slows down with their spread. log w is fitted to log H by least squares.
    """
    known, logarithms = (
        sp.csr_array((data, H.indices, H.indptr), H.shape)
        for data in (np.ones(H.nnz), np.log(H.data))
    )
    counts, sums, halves = known.sum(axis=1), logarithms.sum(axis=1), np.zeros(H.shape[0])
    for _ in range(50):  # damped Jacobi steps; a rough fit serves
        halves += (sums - counts * halves - known @ halves) / (2 * np.maximum(counts, 1))
    halves[counts == 0] = np.median(halves[counts > 0]) if counts.any() else 0.0
    root = np.exp(halves)
    if root.max() < least_spread * root.min():
        return None, H
    return Weighting.diagonal(root**2), Sparse(H).congruent(sp.diags_array(1 / root)).tosparse()
