"""Checking the keyword options of a solve."""

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._dual.dense import DENSE_BYTES
from .._memory import require
from .._methods import METHODS, Method
from .._methods.base import MethodOn
from .._operators import Diag, Operator
from .._types import EPS, Array, Matrix
from .matrix import StructuredMatrix
from .space import Space
from .symmetry import read_symmetric


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `solve`, as given."""

    floor: Any = 0.0
    weights: Any = None
    entry_weights: Any = None
    keep_pattern: Any = False
    assume_psd: Any = False
    asymmetry: Any = "error"
    method: Any = "auto"
    eigensolver: Any = "auto"
    rtol: Any = None
    maxiter: Any = None
    time_limit: Any = None
    max_memory: Any = None
    warm_start: Any = None
    callback: Any = None
    progress: Any = False
    rng: Any = None

    @classmethod
    def named(cls, options: dict[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(f"unknown option {unknown[0]!r}; the options are {', '.join(known)}")
        return cls(**options)


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def in_range(value: Any, name: str, low: float, high: float = math.inf, kind: type = Real) -> Any:
    """None, or a number with low ≤ value ≤ high."""
    if value is None:
        return None
    if not isinstance(value, kind) or isinstance(value, bool):
        raise TypeError(
            f"{name} must be {'an integer' if kind is Integral else 'a number'}, not {value!r}"
        )
    if not low <= value <= high:  # type: ignore[operator]
        limit = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{name} must be {limit}, not {value!r}")
    return value


def read_method(value: Any) -> Method | None:
    if isinstance(value, MethodOn):
        return value
    return METHODS.get(one_of(value, "method", ("auto", *METHODS)))


def read_rng(value: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(20050527 if value is None else value)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be a seed or a numpy.random.Generator, not {value!r}"
        ) from error


def _is_matrix(value: Any) -> bool:
    return sp.issparse(value) or np.ndim(value) > 1


def read_floor(value: Any, space: Space) -> Operator:
    if isinstance(value, StructuredMatrix) and value._operator.storage in (
        "diagonal",
        "factored",
        "sparse",
        "dense",
    ):
        if value.shape[0] != space.n:
            raise ValueError(f"floor has shape {value.shape}; expected {(space.n, space.n)}")
        if value.labels is None:
            return value._operator
        order = space.order(value.labels, "floor")
        return value._operator.congruent(sp.eye_array(space.n, format="csc")[:, order])
    if isinstance(value, LinearOperator):
        raise TypeError("floor must be a scalar, a vector or a matrix whose entries are at hand")
    if _is_matrix(value):
        return read_symmetric(value, "floor", space)[0]
    return Diag(space.vector(value, "floor"))


@dataclass(frozen=True, eq=False)
class Weighting:
    """W^½, W^−½ and the extreme eigenvalues of W."""

    root: Matrix
    inverse_root: Matrix
    least: float
    greatest: float


def read_weights(value: Any, space: Space, memory: float) -> Weighting | None:
    if value is None:
        return None
    if _is_matrix(value):
        W = read_symmetric(value, "weights", space)[0]
        if not isinstance(W, Diag):
            remedy = "A vector of weights keeps G's structure."
            require(DENSE_BYTES * space.n**2, memory, "A matrix of weights", remedy)
            values, vectors = np.linalg.eigh(W.toarray())
            if values[0] <= space.n * EPS * abs(values[-1]):
                raise ValueError(
                    f"weights must be positive definite, and has the eigenvalue {values[0]:.3g}"
                )
            root, inverse = ((vectors * values**power) @ vectors.T for power in (0.5, -0.5))
            return Weighting(root, inverse, values[0], values[-1])
        value = W.values
    weights = space.vector(value, "weights")
    if weights.min() <= 0:
        i = int(weights.argmin())
        raise ValueError(
            f"weights must be positive, and weights[{space.name(i)}] is {weights[i]:g}"
        )
    root = np.sqrt(weights)
    return Weighting(sp.diags_array(root), sp.diags_array(1 / root), weights.min(), weights.max())


def read_entry_weights(value: Any, space: Space, memory: float) -> Array:
    remedy = "A vector passed as weights keeps G's structure."
    require(250 * space.n**2, memory, f"entry_weights at n = {space.n:,}", remedy)
    H = read_symmetric(value, "entry_weights", space)[0].toarray()
    if H.min() < 0:
        i, j = np.unravel_index(H.argmin(), H.shape)
        raise ValueError(
            f"entry_weights must not be negative, and has {H.min():g} at "
            f"[{space.name(int(i))}, {space.name(int(j))}]"
        )
    return H
