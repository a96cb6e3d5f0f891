"""Matrices and operators as JSON records that name members of an archive.

Compiled code trusts the indices of a sparse array, and NumPy broadcasts an array of the wrong
shape without a word. So the reader states what it expects of everything that it reads.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...._dual.warm_start import signature
from ...._inputs.input_matrix import read_input_matrix
from ...._operators import (
    Congruent,
    DataGram,
    Dense,
    Diag,
    Factored,
    Operator,
    Resolvents,
    Sparse,
    Sum,
)
from ...._spectrum.chebyshev import Interval
from ...._spectrum.squared import Squared
from ...._support.caching import cached_property
from ...._support.linalg import tiles
from ...._support.types import Array, Matrix
from ..origin import has_signature
from .archive import Refused

_OF_SQUARED = "coefficients", "vectors", "roots", "left", "right", "frame"

Shape = tuple[int | None, ...]
"""None stands for any length."""


def expect(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(what)


def typed(value: Any, *kinds: type) -> Any:
    """A value from the header, which must be of exactly one of these types."""
    expect(type(value) in kinds, f"the header has {value!r:.40} where {kinds[0].__name__} belongs")
    return value


class Writer:
    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}

    def matrix(self, value: Matrix | None) -> Any:
        if value is None:
            return None
        if sp.issparse(value):
            value = value if value.format == "csc" else sp.csr_array(value)
            parts = [self.matrix(part) for part in (value.data, value.indices, value.indptr)]
            return {
                "format": value.format,
                "shape": [int(size) for size in value.shape],
                "parts": parts,
            }
        name = f"array_{len(self.arrays)}"
        self.arrays[name] = np.asarray(value)
        return name

    def operator(self, op: Operator) -> dict[str, Any]:
        match op:
            case Dense(array):
                return {"kind": "dense", "array": self.matrix(array)}
            case Sparse(matrix):
                return {"kind": "sparse", "matrix": self.matrix(matrix)}
            case Diag(values):
                return {"kind": "diagonal", "values": self.matrix(values)}
            case Factored(factor, core):
                return {
                    "kind": "factored",
                    "factor": self.matrix(factor),
                    "core": self.matrix(core),
                }
            case Resolvents(shifts, factor, poles, cores, frame):
                real = {
                    "poles": np.stack([poles.real, poles.imag]),
                    "cores": np.stack([cores.real, cores.imag]),
                }
                held = real | {"shifts": shifts, "factor": factor, "frame": frame}
                return {"kind": "resolvents"} | {k: self.matrix(v) for k, v in held.items()}
            case Squared():
                held = {key: self.matrix(getattr(op, key)) for key in _OF_SQUARED}
                held["interval"] = self.matrix(np.array(op.interval))
                return {"kind": "squared", "inner": self.operator(op.W)} | held
            case Sum(parts):
                return {"kind": "sum", "parts": [self.operator(part) for part in parts]}
            case Congruent(inner, frame):
                return {
                    "kind": "congruent",
                    "inner": self.operator(inner),
                    "frame": self.matrix(frame),
                }
            case DataGram(data, mean, weight, variances) if sp.issparse(data):
                held = {"data": data, "mean": mean, "variances": variances}
                if not isinstance(weight, float):
                    weight = self.matrix(weight)
                return {"kind": "data", "weight": weight} | {
                    k: self.matrix(v) for k, v in held.items()
                }
            case _:
                return {"kind": "external", "signature": self.matrix(signature(op))}


class Reader:
    """`G` is the caller's, for an operator that was not stored."""

    def __init__(self, arrays: Mapping[str, Array | None], G: Any) -> None:
        self._arrays, self._G = arrays, G

    def array(
        self,
        name: Any,
        shape: Shape,
        kinds: str = "f",
        *,
        finite: bool = True,
        floats: type = float,
    ) -> Array:
        array = self._arrays.get(typed(name, str))
        if array is None:
            raise ValueError(f"the array {name!r:.40} is missing")
        is_short = array.dtype.kind == "f" and array.dtype != floats
        expect(array.dtype.kind in kinds and not is_short, f"{name} has the type {array.dtype}")
        _expect_shape(array.shape, shape, name)
        expect(not finite or np.isfinite(array).all(), f"{name} has NaN or infinity")
        return array

    def is_empty(self, name: str) -> bool:
        return (array := self._arrays.get(name)) is not None and array.shape == (0,)

    def matrix(self, record: Any, shape: Shape) -> Matrix:
        if not isinstance(record, dict):
            return self.array(record, shape)
        rows, cols = (typed(size, int) for size in record["shape"])
        _expect_shape((rows, cols), shape, "a sparse array")
        kind = {"csr": sp.csr_array, "csc": sp.csc_array}[record["format"]]
        major, minor = (rows, cols) if kind is sp.csr_array else (cols, rows)
        data, indices, starts = record["parts"]
        data = self.array(data, (None,))
        indices = self.array(indices, data.shape, "i")
        starts = self.array(starts, (major + 1,), "i")
        in_order = starts[0] == 0 and starts[-1] == data.size and np.all(starts[:-1] <= starts[1:])
        expect(in_order, "a sparse array's pointers are out of order")
        expect(
            np.all((indices >= 0) & (indices < minor)), "a sparse array's indices are out of range"
        )
        return kind((data, indices, starts), shape=(rows, cols))

    def symmetric(self, record: Any, n: int | None, sign: int = 1) -> Matrix:
        """A symmetric matrix, or with sign −1 a skew one, up to rounding."""
        matrix = self.matrix(record, (n, n))
        n = matrix.shape[0]
        _expect_shape(matrix.shape, (n, n), "a symmetric matrix")
        if n:
            parts = [(slice(None),) * 2] if sp.issparse(matrix) else tiles(n)
            error = max(abs(matrix[a, b] - sign * matrix[b, a].T).max() for a, b in parts)
            expect(error <= 1e-6 * max(matrix.max(), -matrix.min()), "a matrix is not symmetric")
        return matrix

    def operator(self, record: dict[str, Any], n: int | None = None) -> Operator:
        """An operator of size n, if that is given."""
        match record["kind"]:
            case "dense":
                return Dense(self.symmetric(typed(record["array"], str), n))
            case "sparse":
                return Sparse(sp.csr_array(self.symmetric(typed(record["matrix"], dict), n)))
            case "diagonal":
                return Diag(self.array(record["values"], (n,)))
            case "factored":
                factor = self.matrix(record["factor"], (n, None))
                return Factored(factor, self.symmetric(record["core"], factor.shape[1]))
            case "resolvents":
                return self._resolvents(record, n)
            case "squared":
                return self._squared(record, n)
            case "sum":
                first, *others = typed(record["parts"], list)
                first = self.operator(first, n)
                return Sum((first, *(self.operator(part, first.n) for part in others)))
            case "congruent":
                inner = self.operator(record["inner"])
                return Congruent(inner, self.matrix(record["frame"], (inner.n, n)))
            case "data":
                data = sp.csr_array(self.matrix(typed(record["data"], dict), (None, n)))
                mean, variances = (
                    self.array(record[k], data.shape[1:]) for k in ("mean", "variances")
                )
                weight = typed(record["weight"], float, str)
                weight = self.array(weight, data.shape[:1]) if isinstance(weight, str) else weight
                expect(np.min(weight) >= 0 < np.max(weight) < np.inf, "a weight is not positive")
                return DataGram(data, mean, weight, variances)
            case "external":
                return self._external(self.array(record["signature"], (n,)))
            case kind:
                raise ValueError(f"an operator is of the unknown kind {kind!r:.40}")

    def _resolvents(self, record: dict[str, Any], n: int | None) -> Resolvents:
        factor = self.array(record["factor"], (None, None))
        parts = self.array(record["poles"], (2, None))
        (rows, k), poles = factor.shape, parts[0] + 1j * parts[1]
        expect(poles.size and k and poles.imag.min() > 0, "a pole is not above the real axis")
        parts = self.array(record["cores"], (2, poles.size, k, k))
        expect(np.array_equal(parts, parts.mT), "a matrix is not symmetric")
        frame = sp.csc_array(self.matrix(typed(record["frame"], dict), (rows, n)))
        return Resolvents(
            self.array(record["shifts"], (rows,)), factor, poles, parts[0] + 1j * parts[1], frame
        )

    def _squared(self, record: dict[str, Any], n: int | None) -> Squared:
        W = self.operator(record["inner"])
        interval = Interval(*self.array(record["interval"], (2,)).tolist())
        coefficients = self.array(record["coefficients"], (None,))
        expect(interval.low < interval.high and coefficients.size > 1, "a polynomial is empty")
        vectors, left = (self.array(record[key], (W.n, None)) for key in ("vectors", "left"))
        roots = self.array(record["roots"], vectors.shape[1:])
        right = self.array(record["right"], left.shape)
        frame = self.matrix(record["frame"], (W.n, n))
        return Squared(W, interval, coefficients, vectors, roots, left, right, frame)

    @cached_property
    def _passed(self) -> Operator:
        if self._G is None:
            raise Refused("was solved on a G that is not stored. Pass it again: load(path, G=G)")
        try:
            return read_input_matrix(self._G, "average").base
        except (TypeError, ValueError) as error:
            raise Refused(f"cannot be loaded with this G: {error}") from error

    def _external(self, expected: Array) -> Operator:
        for term in sorted(self._passed.terms(), key=lambda term: not term.is_external):
            term = term.inner if isinstance(term, Congruent) else term
            if term.n == expected.size and has_signature(term, expected):
                return term
        raise Refused("was solved on a different G from the one passed")


def _expect_shape(shape: tuple[int, ...], wanted: Shape, name: str) -> None:
    fits = len(shape) == len(wanted) and all(
        size >= 0 and want in (None, size) for size, want in zip(shape, wanted, strict=True)
    )
    expect(fits, f"{name} has the shape {shape}, which does not fit the rest")
