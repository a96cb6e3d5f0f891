"""Signs that G is not what its caller takes it for.

The papers' examples have entries of any size, and diagonals of either sign. Each rule here is for
one common slip, and leaves those alone.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from .._operators import Dense, Operator, Sparse
from .._support.types import Array, Matrix
from .reading.space import Space

_TYPED = 2.0  # pairwise estimates and noise stay below this, and a percentage seldom does
_MOST_SEEN = 2**20  # entries of a dense G from which its scale is judged
_AS_THEY_STAND = (
    " To take its entries for correlations as they stand, call solve(G, Diagonal(equal=1))."
)
_BASES = {
    100: "in percent",
    127: "scaled to int8",
    255: "scaled to uint8",
    10_000: "in basis points",
}


def misread(
    G: Operator, space: Space, weights: Matrix | None = None, diagonal: Array | None = None
) -> Iterator[str]:
    """Warnings. `diagonal` is G's, if X's is to be one, and a G on another scale is then an error.

    Entries of zero weight may hold anything.
    """
    matrix = G.array if isinstance(G, Dense) else G.matrix if isinstance(G, Sparse) else None
    if matrix is not None and weights is not None:
        matrix = sp.csr_array(weights.sign() * matrix)
    variances = G.diagonal() if matrix is not None else diagonal
    if variances is None or space.n < 2:
        return
    is_unit = bool(np.all(np.abs(variances - 1) < 1e-3))
    if matrix is not None and (is_unit or (diagonal is not None and not variances.any())):
        yield from _large_cells(matrix, space, is_strict=diagonal is not None)
    elif (
        diagonal is not None
        and variances.min() >= 0
        and not 0.5 <= variances.min() <= variances.max() <= 2
    ):
        _refuse_other_scale(matrix, variances)


def _large_cells(matrix: Matrix, space: Space, *, is_strict: bool) -> Iterator[str]:
    entries = matrix.data if sp.issparse(matrix) else matrix
    if (largest := max(entries.max(initial=0.0), -entries.min(initial=0.0))) <= _TYPED:
        return
    upper = sp.triu(sp.coo_array(matrix), 1)
    sizes = np.abs(upper.data)
    is_large, is_valid = sizes > _TYPED, sizes <= 1 + 1e-6
    if is_large.mean() > 0.5 and 15 < largest <= 100:
        in_percent = (
            f"G's entries off the diagonal reach {largest:g}, as if they were in percent. If so, "
            "divide them by 100."
        )
        if is_strict:
            raise ValueError(in_percent + _AS_THEY_STAND)
        yield in_percent
    elif np.all(is_large | is_valid) and is_large.sum() <= max(sizes.size / 3, space.n > 2):
        k, others = sizes.argmax(), is_large.sum() - 1
        yield (
            f"G[{space.name(upper.row[k])}, {space.name(upper.col[k])}] is {upper.data[k]:g}"
            + f", and {others:,} more entries are beyond ±{_TYPED:g}" * bool(others)
            + ", where the rest are correlations. One such entry distorts the whole answer. If it "
            "is a percentage or a placeholder, correct it, or give it no weight in entry_weights."
        )


def _refuse_other_scale(matrix: Matrix | None, variances: Array) -> None:
    if not variances.any():
        return
    if matrix is not None:
        seen = sp.coo_array(matrix[: max(_MOST_SEEN // variances.size, 1)])
        limits = np.sqrt(variances[seen.row] * variances[seen.col])
        is_off = seen.row != seen.col
        if not is_off.any() or np.mean((np.abs(seen.data) <= 1.01 * limits)[is_off]) < 0.95:
            return
        if np.abs(seen.data[is_off]).max() <= 1 and np.median(variances) in (0, 1):
            return  # correlations, with a diagonal that is blank in places
    if matrix is not None and np.ptp(variances) == 0:
        base, what = variances[0], _BASES.get(variances[0], "a multiple of a correlation matrix")
        raise ValueError(
            f"G has {base:g} all along its diagonal, as if it were {what}. Pass G / {base:g} "
            f"instead, or call nearest_covariance.{_AS_THEY_STAND}"
        )
    raise ValueError(
        f"G looks like a covariance matrix, with variances from {variances.min():.3g} to "
        f"{variances.max():.3g}. Call nearest_covariance, or divide each entry by its two standard "
        f"deviations first.{_AS_THEY_STAND}"
    )
