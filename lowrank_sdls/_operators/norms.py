"""The Frobenius norm of a sum of stored and low-rank terms, which may all but cancel."""

import numpy as np
import scipy.sparse as sp

from .._support.limits import FORMABLE
from .._support.linalg import SPARSE_DENSITY, chunks, unit_vectors
from .._support.memory import spare_entries
from .._support.types import EPS, Array, Matrix
from .base import Operator, Split
from .composite import Watched, add
from .explicit import Diag, Sparse
from .factored import Factored, compress

_SWEPT = 30_000  # the size up to which n products are affordable


def entrywise(weights: Matrix, operator: Operator) -> Operator:
    """The product, entry by entry, with a CSR array."""
    is_full = weights.nnz > SPARSE_DENSITY * operator.n**2 or operator.is_dense
    if is_full:
        return Sparse(sp.csr_array(weights * operator.assembled()))
    data = weights.data * operator.entries(*weights.tocoo().coords)
    return Sparse(sp.csr_array((data, weights.indices, weights.indptr), weights.shape))


def frobenius(operator: Operator, rtol: float) -> float:
    """By Gram matrices, unless the digits that squaring loses would cost more than `rtol`."""
    n, terms = operator.n, [_stored(term) for term in operator.terms()]
    factored = [term for term in terms if isinstance(term, Factored)]
    rest = add(Diag(np.zeros(n)), *(term for term in terms if not isinstance(term, Factored)))
    width = sum(term.factor.shape[1] for term in factored)
    if rest.is_external:
        return swept(operator)[0]
    if (factored and n <= max(FORMABLE, width)) or (own := _square(rest)) is None:
        return float(np.linalg.norm(operator.assembled()))
    split = Split(
        np.zeros(n), *(tuple(getattr(t, k) for t in factored) for k in ("factor", "core"))
    )
    core, gram = split.core, split.columns.gram()
    product, lengths = core @ gram, np.sqrt(gram.diagonal())
    square = own + np.sum(product * product.T)
    if own:
        square += 2 * np.sum(core * rest.project(split.columns))
    cancels = 100 * EPS * (own + np.sum((core * lengths * lengths[:, None]) ** 2)) > rtol * square
    if cancels and factored and not own:
        return float(np.linalg.norm(compress(n, factored)[1]))
    if cancels and rest.is_dense:
        return float(np.linalg.norm(operator.assembled()))
    if cancels and factored and n <= _SWEPT:
        return swept(operator)[0]
    return float(np.sqrt(max(square, 0.0)))


def _square(rest: Operator) -> float | None:
    """The squared norm of stored terms, unless it would take an n×n array to add them up."""
    if (sparse := rest.tosparse()) is not None:
        return float(sparse.data @ sparse.data)
    term, *others = (term for term in rest.terms() if not isinstance(term, Diag))
    if others or not term.is_dense or (norm := term.frobenius_norm()) is None:
        return None
    square = norm**2 - float(np.sum(term.diagonal() ** 2)) + float(np.sum(rest.diagonal() ** 2))
    return square if square >= norm**2 / 2 else None  # or else the diagonals cancel


def _stored(term: Operator) -> Operator:
    return _stored(term.inner) if isinstance(term, Watched) and not term.is_external else term


def swept(operator: Operator) -> tuple[float, Array]:
    """The norm and the diagonal, from n products."""
    n, square, diagonal = operator.n, 0.0, np.empty(operator.n)
    for part in chunks(n, n, spare_entries()):
        product = operator.matmat(unit_vectors(n, np.arange(n)[part]).toarray(order="C"))
        square += float(np.vdot(product, product))
        diagonal[part] = product[part].diagonal()
    return float(np.sqrt(square)), diagonal
