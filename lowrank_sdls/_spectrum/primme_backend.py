"""PRIMME as an eigensolver: from rough negative eigenvectors to better ones."""

import threading
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._operators import Operator
from .._support.eigen import eigh
from .._support.types import Array

_ONE_AT_A_TIME = threading.RLock()  # PRIMME's Python binding keeps global state
_PRODUCTS_PER_PAIR = 5000  # in one call, after which the basis takes what it has found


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
        return eigh(operator.toarray())[1][:, :count]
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
    except SystemError as error:  # what is raised outside `multiply`, as Ctrl-C may be, ends so
        raised.append(error.__cause__ or error)
    finally:
        if raised:
            raise raised[0] from None
    return np.asarray(vectors)
