"""Reading G, in any of its forms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._operators import Diag, Operator, Sparse, Split, add
from .._operators.parts import factored_and_rest
from .._support.caching import cached_property
from .._support.linalg import dense
from .._support.types import EPS, Array, Matrix
from .matrices.adjusted import AdjustedMatrix
from .matrices.labelled import LabelledOperator
from .matrices.matrix import StructuredMatrix
from .reading.labels import Dims, Labels, dims_of, is_dask, is_operator, is_pandas, is_pylops
from .reading.space import Space
from .reading.symmetry import (
    TEST_VECTORS,
    lone_triangle,
    mirrored,
    precision_of,
    read_operator,
    read_symmetric,
)
from .reading.tables import shape_hint, with_matching_axes


@dataclass(frozen=True, eq=False)
class InputMatrix:
    """G's symmetric part, as a base and the corrections of earlier solves; its kept skew part."""

    space: Space
    base: Operator
    added: tuple[Operator, ...] = ()
    skew: Any = None
    products: int = 0  # columns multiplied while checking it
    factor_labels: Labels = None
    missing: Array | None = None  # n×n: where G was NaN, and is now zero
    cautions: tuple[str, ...] = ()
    copied: int = 0  # bytes
    dims: Dims | None = None
    triangle: str | None = None  # "lower" or "upper", if the other was ignored
    whole: Operator | None = None  # G, if `update_model` has put something else in `base`

    @property
    def operator(self) -> Operator:
        return add(self.base, *self.added)

    @property
    def as_given(self) -> Operator:
        return self.whole or self.operator

    @property
    def sparse_and_rest(self) -> tuple[list[Operator], list[Operator]]:
        """The terms that are sparse or diagonal, and the others."""
        terms = self.operator.terms()
        sparse: list[Operator] = [term for term in terms if isinstance(term, Sparse | Diag)]
        return sparse, [term for term in terms if term not in sparse]

    @cached_property
    def pattern(self) -> Matrix:
        """The nonzeros of the sparse terms and the diagonal, as a CSR array."""
        matrix = add(Diag(np.zeros(self.space.n)), *self.sparse_and_rest[0]).tosparse()
        matrix = matrix if self.skew is None else matrix + self.skew
        return sp.csr_array((matrix != 0) + sp.eye_array(self.space.n, dtype=bool))

    @cached_property
    def as_model(self) -> tuple[Split, Operator]:
        """G's factors with the diagonal of the rest; and the rest, which may link variables."""
        factored, rest = factored_and_rest(self.operator)
        factors, cores = zip(*((term.factor, term.core) for term in factored), strict=True)
        return Split(rest.diagonal(), factors, cores), rest


def read_input_matrix(
    G: Any, asymmetry: str, *, gaps: Callable[[int], None] | None = None
) -> InputMatrix:
    """With `gaps`, a stored G may have missing entries. It is told G's size, and may object."""
    if is_pylops(G) and isinstance(getattr(G, "_matrix", None), LabelledOperator):
        G = G._matrix  # it came from `aspylops`
    if isinstance(G, StructuredMatrix):
        if G._skew is not None and asymmetry not in ("keep", "average"):
            raise ValueError(
                "G is not symmetric: it kept a skew part. Pass asymmetry='keep' or 'average'."
            )
        base, added = G._as_input() if isinstance(G, AdjustedMatrix) else (G._operator, ())
        skew = G._skew if asymmetry == "keep" else None
        return InputMatrix(
            G._space, base, added, skew, factor_labels=G._factor_labels, dims=G._dims
        )
    if is_dask(G):
        raise TypeError(
            "G is a Dask array. Pass the data to SampleCovariance or FactorModel instead."
        )
    try:
        shape = np.shape(G)
    except ValueError as error:
        raise ValueError("G is not a rectangular array of numbers") from error
    if (not shape and not np.isscalar(G)) or isinstance(G, str):
        raise TypeError(f"G must be a matrix, a linear operator or a model, not {type(G).__name__}")
    if len(shape) == 3 and shape[1] == shape[2]:
        raise ValueError(
            f"G must be a square matrix, and is a stack of {shape[0]:,}. One call repairs them "
            "all, far faster than a loop. With the functions of scipy.sparse, pass "
            "block_diag([coo_array(each) for each in stack]), and get the stack "
            f"back as (result.X @ np.tile(np.eye({shape[1]}), ({shape[0]}, 1)))"
            f".reshape{tuple(shape)}."
        )
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        hint = (is_pandas(G) and len(shape) == 2 and shape_hint(G)) or (
            " For data with one sample in each row, use SampleCovariance."
            if len(shape) == 2 and shape[0]
            else ""
        )
        raise ValueError(
            f"G must be a square matrix with at least one row, and has shape {shape}.{hint}"
        )
    G = with_matching_axes(G, "G") if is_pandas(G) else G
    space = Space(int(shape[0]), G.index if is_pandas(G) else None)
    if isinstance(G, LabelledOperator):
        space = G._space
    if is_operator(G):
        if asymmetry in ("lower", "upper"):
            raise TypeError(f"asymmetry={asymmetry!r} needs G's entries, and G is an operator")
        operator, skew = read_operator(G, asymmetry)
        return InputMatrix(space, operator, (), skew, TEST_VECTORS, dims=dims_of(G))
    missing, cautions, mirror = None, [], asymmetry if asymmetry in ("lower", "upper") else None
    if mirror:
        G = mirrored(G, "G", space, mirror)
    if gaps and np.isnan((array := space.square(G, "G", missing=True)).sum()):
        gaps(space.n)
        missing = np.isnan(dense(array))
        missing |= missing.T
        dtype = np.float32 if precision_of(G) > EPS else float
        G = np.where(missing, 0.0, dense(array)).astype(dtype)
    operator, skew = read_symmetric(G, "G", space, asymmetry)
    if asymmetry in ("average", "keep") and (triangle := lone_triangle(space.square(G, "G"))):
        halving = (
            f"Only the {triangle} triangle of G is filled, so asymmetry={asymmetry!r} halves every "
            f"entry off the diagonal. Pass asymmetry={triangle!r} to mirror it instead."
        )
        if asymmetry == "average":
            raise ValueError(f"{halving} If halving is meant, pass (G + G.T) / 2.")
        cautions.append(halving)  # X keeps the other half, so nothing is lost
    return InputMatrix(
        space,
        operator,
        (),
        skew,
        missing=missing,
        cautions=tuple(cautions),
        copied=operator.nbytes,
        triangle=mirror,
    )
