"""PRIMME (Stathopoulos and McCombs, 2010) as a back end."""

import threading
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._operators import Operator
from .._support.linalg import symmetrized
from .._support.orthonormal import orthonormalize
from .._support.types import Array
from .eigensolvers import Search, restarted_lanczos
from .ritz import Ritz

_ONE_AT_A_TIME = threading.RLock()  # PRIMME's Python binding keeps global state
_PRODUCTS_PER_PAIR = 5000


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


def primme(operator: Operator, start: Array, guards: int, tolerance: float, search: Search) -> Ritz:
    """Refine the negative Ritz pairs of `start`; the others ride along as guards."""
    block = orthonormalize(start)
    refined = 0
    while True:
        values, rotation = np.linalg.eigh(symmetrized(block.T @ operator.matmat(block)))
        count = int(np.count_nonzero(values < -search.rounding))
        search.admit(count)
        kept = slice(count + guards)
        ritz = Ritz.of(operator, values[kept], block @ rotation[:, kept], search.rounding)
        if count <= refined or np.all(ritz.errors[:count] <= tolerance):
            return ritz
        if 4 * count + 20 > operator.n:  # no room for PRIMME's own basis
            return restarted_lanczos(operator, block, guards, tolerance, search)
        lowest = _lowest(operator, ritz.vectors[:, :count], tolerance, search)
        rest = orthonormalize(ritz.vectors, lambda x, q=lowest: q @ (q.T @ x))  # type: ignore[misc]
        block, refined = np.hstack([lowest, rest]), count


def _lowest(operator: Operator, start: Array, tolerance: float, search: Search) -> Array:
    n, count = start.shape
    search.libraries.add("primme")
    raised: list[BaseException] = []

    def multiply(block: Array) -> Array:
        try:
            return operator.matmat(np.asarray(block).reshape(n, -1)) / search.norm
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
                tol=tolerance / search.norm,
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
    return orthonormalize(np.asarray(vectors))
