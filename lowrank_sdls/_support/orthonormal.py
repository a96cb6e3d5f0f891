"""Orthonormal bases for tall blocks, at the speed of matrix products."""

from collections.abc import Callable

import numpy as np

from .linalg import column_dots, column_norms, cross, times
from .types import TINY, Array


def whitening(gram: Array, cutoff: float) -> tuple[Array, float]:
    """T with TᵀKT = I for a Gram matrix K, and the least eigenvalue of K at unit diagonal.

    Directions whose eigenvalue is below `cutoff` times the largest are left out.
    """
    if not gram.size:
        return gram, 1.0
    squares = gram.diagonal()
    scale = (squares > TINY) / np.sqrt(np.maximum(squares, TINY))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    keep = values > cutoff * values[-1]
    return scale[:, None] * vectors[:, keep] / np.sqrt(values[keep]), float(values[0])


def orthonormalize(
    block: Array, known: Callable[[Array], Array] | None = None, enough: float = 1e-2
) -> Array:
    """Orthonormal columns for what `block` adds to a subspace; `known` projects onto that.

    This is the Gram-matrix method of Stathopoulos and Wu (2002), repeated until a pass keeps
    `enough` of each squared length. It runs at the speed of a matrix product, which Householder QR
    does not.
    """
    for _ in range(4):
        before = column_dots(block, block)
        if known is not None:
            part = known(block)
            block = np.subtract(block, part, out=part)
        gram = cross(block, block)
        kept = gram.diagonal() / np.maximum(before, TINY)
        new = kept > 1e-26
        transform, least = whitening(gram * new * new[:, None], 1e-13)
        block = times(block, transform)
        if least * kept[new].min(initial=1.0) > enough:
            break
    return block


def span(block: Array) -> Array:
    """An orthonormal basis that reproduces every column of `block` to rounding."""
    basis = orthonormalize(block)
    if basis.shape[1] == block.shape[1]:
        return basis
    # A Gram matrix cannot see directions below √eps, so what is left gets a second look.
    rest = (block - basis @ (basis.T @ block)) / np.maximum(column_norms(block), TINY)
    squares, rotation = np.linalg.eigh(rest.T @ rest)
    rest = rest @ rotation[:, squares > 1e-26 + 1e-14 * squares[-1]]
    return np.hstack([basis, orthonormalize(rest, lambda x: basis @ (basis.T @ x))])
