"""The last touch to an X without a floor: a margin of rounding size, so that Cholesky accepts it.

The nearest matrix is usually singular, and whether its computed form has a Cholesky factor is then
a matter of luck. The margin settles that, and `Draft.singular` records that it is only a margin.
"""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from .._dual.monitor import Halt, Status
from .._dual.scales import rounding_of, variable_sizes
from .._inputs.call import Call
from .._operators import Dense, Diag, Operator, add, is_zero, merged, watch
from .._spectrum.check import has_cholesky
from .._spectrum.ldl import is_definite
from .._support.eigen import eigh
from .._support.fill import affordable_ordering
from .._support.limits import FORMABLE
from .._support.types import EPS, Array
from .answer import Answer, Solve
from .audit.draft import Draft

_ROUNDINGS = 8  # of a variance, times √n: several times what forming and factorising X can lose


def with_cholesky_margin(call: Call, inner: Solve) -> Answer:
    """It also says in the message if X is singular."""
    answer, options = inner(call), call.options
    if answer.status is not Status.CONVERGED or not is_zero(options.floor):
        return answer
    call, draft = replace(call, constraints=answer.constraints), answer.draft
    advice = "" if options.inverse_weights else " To invert it, pass floor or max_condition."
    if answer.has_null_vectors:
        draft, advice = replace(draft, singular=True), " The constraints allow no other."
    elif options.form.keyword == "rank" and options.form.columns < call.G.n:
        draft = replace(draft, singular=True)
    else:
        with call.monitor.finishing():
            found = _made_definite(call, draft, np.sqrt(2 * answer.objective))
        box = call.constraints.box
        if (
            found is not None
            and box.worst_violation(found.values - answer.relaxation) <= options.rtol
        ):
            draft = found
        else:
            draft = replace(draft, singular=True)
            advice = f" The tolerances leave no room for the margin that Cholesky needs.{advice}"
    answer = replace(answer, draft=draft)
    return answer.with_sentence(f"X is singular.{advice}") if draft.singular else answer


def _made_definite(call: Call, draft: Draft, distance: float) -> Draft | None:
    """X with the least margin that serves, if it needs one and there is a quick way to tell.

    None if that margin would cost X its distance.
    """
    X, n, options = draft.operator, call.G.n, call.options
    if (array := _formed(call, draft)) is not None:
        X = Dense(array)
        accepts: Callable[[Array], bool] | None = partial(_has_cholesky, X)
    elif options.form.is_pattern and X.tosparse() is not None:
        accepts = _is_inside if draft.singular else _sparse_test(X, options.memory)
    else:
        accepts = None
    if accepts is None:
        return replace(draft, singular=draft.singular or _has_too_few_factors(X))
    variances = np.maximum(X.diagonal(), 0.0)
    sizes = variable_sizes(call.diagonal, variances)
    margin = rounding = EPS * (_ROUNDINGS * np.sqrt(n) * variances + sizes)
    if not draft.singular and accepts(-rounding):
        return draft
    draft = replace(draft, singular=True)
    if not distance and isinstance(X, Dense) and _numpy_accepts(X.array):
        return draft
    if not accepts(rounding / 2):
        margin = rounding + (_shortfall(X.array, sizes) if isinstance(X, Dense) else 16 * rounding)
        move = np.linalg.norm(margin * options.least_weights)
        rounded = _ROUNDINGS * np.linalg.norm(rounding_of(sizes) * options.least_weights)
        if move > max(options.rtol * distance / 4, rounded) or not accepts(margin - rounding / 2):
            return None
        if isinstance(X, Dense) and draft.operator.tosparse() is None and not options.form.is_model:
            draft = replace(draft, array=X.array)  # so that products and roots see this margin too
    return (_raised if draft.diagonal is None else _shrunk)(call, draft, X, margin)


def _shortfall(array: Array, sizes: Array) -> Array:
    """A diagonal that outweighs the negative part of an X that is PSD only to its tolerance."""
    scale = np.sqrt(sizes)
    values, vectors = eigh(array / scale / scale[:, None])
    parts = np.abs(vectors[:, values < 0])
    return np.asarray(2 * sizes * (parts @ (-values[values < 0] * parts.sum(axis=0))))


def _raised(call: Call, draft: Draft, X: Operator, margin: Array) -> Draft:
    """X + margin. It goes into the diagonal that X reports and not into X's terms, so a model's
    specific variances stay as they are, bit for bit."""
    values = draft.values + call.constraints.A.measure(Diag(margin))
    draft = replace(draft, values=values, diagonal=X.diagonal() + margin)
    if draft.array is None and not (draft.operator.is_external or draft.is_implicit):
        return draft
    return replace(draft, array=add(X, Diag(margin)).toarray())  # another sum might round otherwise


def _shrunk(call: Call, draft: Draft, X: Operator, margin: Array) -> Draft | None:
    """The same margin under a fixed diagonal, where the entries beside it shrink instead.

    Of a sparse X that keeps G's factors, only the sparse part may shrink. A model keeps its form.
    """
    stays_sparse = call.options.form.is_pattern
    stays_sparse |= draft.operator.tosparse() is not None
    own = add(*(term for term in draft.base.terms() if not term.is_factored)) if stays_sparse else X
    variances = own.diagonal()
    if np.any(margin >= call.options.rtol * variances):
        return None
    share = float(np.max(margin / variances))
    change = add(own.scaled(-share), Diag(share * variances))
    draft = replace(draft, values=draft.values + call.constraints.A.measure(change))
    if stays_sparse:
        return replace(draft, base=merged(draft.base, change))
    if call.options.form.is_model:
        return replace(draft, base=add(draft.base.scaled(1 - share), Diag(share * variances)))
    array = add(X, change).toarray()
    np.fill_diagonal(array, X.diagonal())
    return replace(draft, array=array)


def _formed(call: Call, draft: Draft) -> Array | None:
    """X as an array, if it is small and the time limit leaves room for G's products."""
    array, n = draft.array, call.G.n
    if array is None and n <= FORMABLE and 24 * n**2 <= call.options.memory:
        X = draft.operator
        if X.is_external:
            X = watch(X, lambda columns: call.monitor.count(columns * (draft.degree or 1)))
        with suppress(Halt), call.monitor.interruptible() if X.is_external else nullcontext():
            array = X.toarray()
    if array is not None and draft.diagonal is not None:
        np.fill_diagonal(array, draft.diagonal)
    return array


def _has_cholesky(X: Operator, shift: Array) -> bool:
    return has_cholesky(add(X, Diag(shift)), 0.0)


def _numpy_accepts(array: Array) -> bool:
    """At the edge of rounding, it matters whose factorisation is asked."""
    try:
        np.linalg.cholesky(array)
    except np.linalg.LinAlgError:
        return False
    return True


def _is_inside(shift: Array) -> bool:
    """A pattern that was repaired has been factorised already, and lacks only its empty rows."""
    return True


def _sparse_test(X: Operator, memory: float) -> Callable[[Array], bool] | None:
    matrix = X.tosparse()
    if (ordering := affordable_ordering(matrix, memory)) is None:
        return None
    return lambda shift: bool(is_definite(matrix + sp.diags_array(shift), ordering))


def _has_too_few_factors(X: Operator) -> bool:
    split = X.split() if X.is_factored else None
    return split is not None and int(np.sum(split.diagonal == 0)) > split.columns.count
