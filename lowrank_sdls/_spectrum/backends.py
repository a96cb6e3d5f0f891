"""The eigensolvers that a caller can name in place of our own: LAPACK and PRIMME.

Each is given rough negative eigenvectors, and returns better ones for the basis.
"""

import threading
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._operators import Operator
from .._support.eigen import eigh
from .._support.types import Array

Backend: TypeAlias = Callable[[Operator, Array, float, float], Array]
"""From an operator, rough vectors, the residual wanted and the operator's norm, to vectors."""

_ONE_AT_A_TIME = threading.RLock()  # PRIMME's Python binding keeps global state
_PRODUCTS_PER_PAIR = 5000


def lapack(operator: Operator, start: Array, tolerance: float, norm: float) -> Array:
    values, vectors = eigh(operator.toarray())
    return vectors[:, : np.count_nonzero(values < 0) + 1]


def import_primme() -> Any:
    try:
        import primme
    except ImportError as error:
        raise ImportError(
            "eigensolver='primme' needs PRIMME, which is built from source. With a C compiler "
            'and libopenblas-dev in place, run: pip install "lowrank-sdls[primme]" '
            '(in a checkout, pip install ".[primme]")'
        ) from error
    return primme


def primme(operator: Operator, start: Array, tolerance: float, norm: float) -> Array:
    """By JDQMR (Stathopoulos and McCombs, 2010)."""
    n, count = start.shape
    if 4 * count + 20 > n:  # no room for PRIMME's own basis
        return lapack(operator, start, tolerance, norm)
    raised: list[BaseException] = []

    def multiply(block: Array) -> Array:
        try:
            return operator.matmat(np.asarray(block).reshape(n, -1)) / norm
        except BaseException as error:  # the binding would swallow a time limit or Ctrl-C
            raised.append(error)
            raise

    try:
        with _ONE_AT_A_TIME:
            _, vectors = import_primme().eigsh(
                LinearOperator((n, n), matvec=multiply, matmat=multiply, dtype=float),
                count,
                which="SA",
                v0=np.asfortranarray(start),
                tol=tolerance / norm,
                aNorm=1.0,
                maxiter=_PRODUCTS_PER_PAIR * count,  # counts products; unlimited by default
                method="PRIMME_JDQMR_ETol",  # the default switches on timings
                maxBlockSize=1,  # with blocks and a v0, 3.2.3 can multiply uninitialised memory
                raise_for_unconverged=False,
                return_unconverged=True,
            )
    finally:
        if raised:
            raise raised[0] from None
    return np.asarray(vectors)


BACKENDS: dict[str, Backend | None] = {
    "auto": None,  # our own is faster than PRIMME on every problem in docs/methods.md
    "dense": lapack,
    "lanczos": None,
    "primme": primme,
}
