"""Checking that a matrix or operator is symmetric, and parting it when it is not."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..._operators import BlackBox, Dense, Diag, Operator, Sparse
from ..._operators.external import multiply
from ..._support.linalg import symmetrized, tiles
from ..._support.types import Array, Matrix
from .labels import is_pandas
from .space import Space, numbers

TEST_VECTORS = 5  # four show an operator's asymmetry, and their sum shows its noise
_ROUNDING = 1e-12  # a smaller relative error in a product is that of double precision
_REMEDY = " Pass asymmetry='average' to use its symmetric part, or 'keep' to retain the rest."


def precision_of(value: Any) -> float:
    """The rounding unit of the type that the caller's numbers came in."""
    is_frame = is_pandas(value) and value.ndim == 2
    dtypes = set(value.dtypes) if is_frame else {getattr(value, "dtype", np.dtype(float))}
    dtypes = {getattr(dtype, "subtype", dtype) for dtype in dtypes}  # pandas' sparse columns
    kinds = [(getattr(dtype, "kind", ""), dtype) for dtype in dtypes]
    sizes = [dtype.itemsize // (1 + (kind == "c")) for kind, dtype in kinds if kind in ("f", "c")]
    return float(np.finfo(f"f{min([8, *sizes])}").eps)


def read_symmetric(
    value: Any, name: str, space: Space, asymmetry: str = "error"
) -> tuple[Operator, Matrix | None]:
    """The symmetric part of a dense or sparse matrix, as a copy; the skew part, if kept."""
    matrix = space.square(value, name)
    if not sp.issparse(matrix) and _exactly_symmetric(matrix):
        return Dense((matrix.T if matrix.flags.f_contiguous else matrix).copy()), None
    skew = (matrix - matrix.T) * 0.5
    if asymmetry == "error":
        _require_small(matrix, skew, name, space, precision_of(value))
    kept = skew if asymmetry == "keep" and abs(skew).max() > 0 else None
    if not sp.issparse(matrix):
        return Dense(symmetrized(matrix.copy())), kept
    if skew.nnz:
        matrix = sp.csr_array(matrix + matrix.T) * 0.5
    diagonal = matrix.diagonal()
    if matrix.nnz == np.count_nonzero(diagonal):
        return Diag(diagonal), kept
    if matrix.nnz < 2**31:  # half the index traffic in each product
        matrix.indices = matrix.indices.astype(np.int32)
        matrix.indptr = matrix.indptr.astype(np.int32)
    return Sparse(matrix), kept


def lone_triangle(matrix: Matrix, least: int = 2) -> str | None:
    """The triangle that has `least` nonzeros or more off the diagonal, if the other has none."""
    if sp.issparse(matrix):
        below, above = (part.count_nonzero() for part in (sp.tril(matrix, -1), sp.triu(matrix, 1)))
    elif matrix[0, 1:].any() and matrix[1:, 0].any():
        return None
    else:
        below, above = (
            sum(np.count_nonzero(row[:i]) for i, row in enumerate(M)) for M in (matrix, matrix.T)
        )
    return None if min(below, above) or max(below, above) < least else "lower" if below else "upper"


def mirrored(value: Any, name: str, space: Space, triangle: str) -> Matrix:
    """The symmetric matrix with this triangle. Whatever is in the other is ignored."""
    if is_pandas(value) and not value.index.equals(value.columns):
        raise ValueError(
            f"The rows and columns of {name} are in different orders, so it has no {triangle} "
            "triangle. Put the columns in the order of the rows."
        )
    if sp.issparse(value):
        half = sp.csr_array(value) if triangle == "lower" else sp.csr_array(value.T)
        return sp.tril(half) + sp.tril(half, -1).T
    is_kept = np.tri(space.n, dtype=bool) if triangle == "lower" else np.tri(space.n, dtype=bool).T
    if is_pandas(value):
        value = value.astype(
            object if any(d.kind not in "biuf" for d in value.dtypes) else float
        ).where(is_kept, 0.0)
    array = numbers(value, name, infinite=True, missing=True)
    return np.where(is_kept, array, array.T)


def _exactly_symmetric(array: Array) -> bool:
    return all(np.array_equal(array[a, b], array[b, a].T) for a, b in tiles(len(array)))


def _require_small(matrix: Matrix, skew: Matrix, name: str, space: Space, eps: float) -> None:
    """Allow rounding of the largest entry, and what cancellation leaves: a difference that is
    tiny beside the largest entry, and small beside the entry's own scale."""
    largest = abs(matrix).max()
    large = abs(skew) > 50 * eps * largest
    rows, cols = large.nonzero()
    if not rows.size:
        return
    spread, size = np.sqrt(np.abs(matrix.diagonal())), np.abs(skew[rows, cols])
    size = np.where(size > np.minimum(1e-4 * spread[rows] * spread[cols], 1e-7 * largest), size, 0)
    if not size.any():
        return
    remedy = _REMEDY if name == "G" else ""
    if triangle := lone_triangle(matrix, 1):
        cure = f"Pass the whole matrix, which is {name} + {name}.T with the diagonal counted once."
        cure = f"Pass asymmetry={triangle!r} to mirror it." if name == "G" else cure
        raise ValueError(f"{name} is not symmetric: only its {triangle} triangle is filled. {cure}")
    i, j = rows[size.argmax()], cols[size.argmax()]
    a, b = space.name(i), space.name(j)
    raise ValueError(
        f"{name} is not symmetric: {name}[{a}, {b}] = {matrix[i, j]:.12g} but "
        f"{name}[{b}, {a}] = {matrix[j, i]:.12g}.{remedy}"
    )


def _precision_of_parts(source: Any, levels: int = 20) -> float:
    """The coarsest precision among the operators and arrays that an operator is made of."""
    attributes = getattr(source, "__dict__", {})
    held = [attributes.get(key) for key in ("A", "Op", "diag")]
    for key in ("args", "ops"):
        held += parts if isinstance(parts := attributes.get(key), tuple | list) else []
    parts = [part for part in held if levels and hasattr(part, "dtype")]
    return max([precision_of(source), *(_precision_of_parts(part, levels - 1) for part in parts)])


def read_operator(source: Any, asymmetry: str, name: str = "G") -> tuple[Operator, Any]:
    """The symmetric part of a SciPy or PyLops operator; the skew part, if kept."""
    n = source.shape[0]
    block = np.random.default_rng(0).standard_normal((n, TEST_VECTORS - 1)) / np.sqrt(n)
    product = multiply(source, block, name)
    forms, size = block.T @ product, np.linalg.norm(product) / 2 or 1.0
    # Each form sums n terms of random sign, so its size is that of one product over √n.
    mismatch = np.sqrt(n) * np.abs(forms - forms.T).max() / size
    # A part may round to float32 unseen, or take differences. The product of a sum then misses the
    # sum of the products.
    of_sum = multiply(source, block.sum(axis=1, keepdims=True) / 2, name)
    error = float(np.linalg.norm(of_sum[:, 0] - product.sum(axis=1) / 2))
    # Errors of this length in each product make a matrix of twice that norm. The tolerances allow
    # for those of double precision anyway.
    noise = 2 * error if error > _ROUNDING * size else 0.0
    if mismatch <= max(1e-9, 200 * _precision_of_parts(source), min(20 * error / size, 1e-4)):
        return BlackBox(source, False, name, noise), None
    if asymmetry == "error":
        raise ValueError(
            f"G is not symmetric: x @ G @ y and y @ G @ x differ by a relative {mismatch:.1e} "
            f"for random x and y.{_REMEDY}"
        )
    try:
        multiply(source.H, block)
    except (NotImplementedError, TypeError) as error:
        raise TypeError(
            f"{name} is not symmetric, and needs rmatvec for its symmetric part"
        ) from error
    return BlackBox(source, True, name, noise), SkewPart(source) if asymmetry == "keep" else None


class SkewPart(LinearOperator):  # type: ignore[misc]
    def __init__(self, source: Any) -> None:
        super().__init__(float, source.shape)
        self.source = source

    def _matmat(self, block: Array) -> Array:
        return np.asarray((multiply(self.source, block) - multiply(self.source.H, block)) / 2)
