"""Which options go together, and with which kinds of G. Each refusal gives its reason."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from .._operators import Diag, Factored, Operator, add
from .._support.types import Array, Matrix
from .call import Call
from .constraint_set import ConstraintSet
from .constraints import Constraint, Diagonal, Trace
from .input_matrix import InputMatrix
from .misreading import misread
from .options import Options


def check_combination(call: Call) -> None:
    given, constraints, options = call.given, call.constraints, call.options
    form = options.form
    if options.inverse_weights and (options.max_condition or form.keyword):
        other = "max_condition" if options.max_condition else form
        raise ValueError(
            f"weights='inverse' does not go with {other}, which would need the inverse of G. For a "
            "factor model, update_model(model, views) spreads a shock in the same way and returns "
            "a proper model. Otherwise pass weights=1/variances."
        )
    if form.is_pattern and (why := pattern_objection(given, options)):
        raise ValueError(why)
    if form.is_pattern and options.entry_weights is not None:
        _require_held_variances(constraints, options.entry_weights)
    if form.is_model and (why := _model_objection(given, options)):
        raise ValueError(f"{form} {why}")
    if given.missing is not None:
        _check_missing(given.missing, constraints, options)


def cautions(call: Call) -> Iterator[str]:
    """What the caller should be warned of, before the solve. A plain misreading raises."""
    given, options = call.given, call.options
    yield from given.cautions
    # Under nearest_correlation the diagonal is the first constraint, so it has been measured.
    diagonal = call.constraints.initial[: call.G.n] if options.is_correlation else None
    yield from misread(given.operator, given.space, options.entry_weights, diagonal)
    specific = given.as_model[1].tosparse() if options.form.keyword == "keep_loadings" else None
    if specific is not None and (count := sp.triu(specific, 1).count_nonzero()):
        yield (
            f"keep_loadings=True gives diagonal specific variances, and so drops the {count:,} "
            "links between assets in this model. update_model(model, views) keeps them, and "
            "keep_pattern=True repairs them."
        )


def pattern_objection(given: InputMatrix, options: Options) -> str | None:
    """Why `keep_pattern` does not apply, if it does not."""
    sparse, factors = given.sparse_and_rest
    if not sparse or not all(term.is_factored or term.is_data for term in factors):
        return (
            "keep_pattern needs a sparse G, or factors plus a sparse part; pass "
            "scipy.sparse.csr_array(G) or FactorModel(loadings, sparse_matrix)"
        )
    if any(term.negative_bound() != 0 for term in factors):
        return (
            "keep_pattern keeps G's factors as they are, and some have negative weight, so X "
            "would not be PSD. Start from the sparse matrix or model that G was made from."
        )
    if options.weighting is not None and not sp.issparse(options.weighting.root):
        return (
            "keep_pattern takes a vector as weights. Under a matrix, the norm would not separate "
            "over the entries of the pattern."
        )
    if not isinstance(options.floor, Diag) and not _lies_on(options.floor, given.pattern):
        return (
            "keep_pattern needs X - floor to lie on G's pattern. Pass a scalar, a vector, or a "
            "sparse matrix on that pattern as floor."
        )
    if options.eigensolver not in ("auto", "dense"):
        return "keep_pattern needs no eigensolver; leave eigensolver='auto'"
    if given.skew is not None:
        nonzero = add(*sparse).tosparse() + given.skew != 0
        if (lopsided := sp.coo_array(nonzero < nonzero.T)).nnz:
            i, j = (given.space.name(axis[0]) for axis in lopsided.coords)
            return (
                f"keep_pattern with asymmetry='keep' needs a symmetric pattern, and G[{i}, {j}] is "
                f"zero while G[{j}, {i}] is not. Pass asymmetry='average' to use both."
            )
    return None


def polynomial_objection(given: InputMatrix, options: Options, is_low_rank: bool) -> str | None:
    """Why X cannot be a polynomial in W, if it cannot. `is_low_rank` is said of the constraints."""
    if options.form.keyword:
        return f"{options.form} asks for another form of X"
    if options.inverse_weights or options.entry_weights is not None:
        return "under these weights, the nearest X is no function of G. Pass a vector as weights"
    if options.eigensolver != "auto":
        return "it needs no eigensolver; leave eigensolver='auto'"
    if is_low_rank:
        return None
    way_out = (
        "keep_pattern=True takes them"
        if pattern_objection(given, options) is None
        else "Solve without them. To bring the variances close to v afterwards, take "
        "X.transform(numpy.sqrt(v / X.sample(1000).var(axis=0)))"
    )
    return (
        "it takes only constraints of low rank, and these involve the whole diagonal or many "
        f"entries. {way_out}"
    )


def check_polynomial(given: InputMatrix, constraints: list[Constraint], options: Options) -> None:
    """Refuse at once what plainly does not go with method="polynomial"."""
    is_whole = any(
        isinstance(each, Trace) or (isinstance(each, Diagonal) and each.indices is None)
        for each in constraints
    )
    if why := polynomial_objection(given, options, not is_whole):
        raise ValueError(f"method='polynomial' does not apply: {why}.")


def _lies_on(operator: Operator, pattern: Matrix) -> bool:
    matrix = operator.tosparse()
    return matrix is not None and not ((matrix != 0) > pattern).nnz


def _require_held_variances(constraints: ConstraintSet, H: Matrix) -> None:
    """A variance that could grow for nothing would leave no bound on the optimum."""
    held, part = H.diagonal() > 0, constraints.A.on_entries
    if part is not None:
        lone, rows, cols, _ = part.bounded_entries()
        held[rows[(rows == cols) & np.isfinite(constraints.box.hard.upper[lone])]] = True
    if not held.all():
        name = constraints.space.name(int(held.argmin()))
        raise ValueError(
            f"keep_pattern needs each variance to have a weight or an upper bound, and "
            f"entry_weights[{name}, {name}] is zero. Make it positive, or bound it with Diagonal."
        )


def _model_objection(given: InputMatrix, options: Options) -> str | None:
    has_specific = options.form.keyword != "rank"
    if options.entry_weights is not None and options.form.keyword == "keep_loadings":
        return (
            "does not take entry_weights, under which the distance would no longer reduce to one "
            "between factor covariances. It takes a vector as weights, and factors=k takes both."
        )
    if has_specific and options.weighting is not None and not sp.issparse(options.weighting.root):
        return (
            "takes a vector as weights, not a matrix, under which the specific variances would no "
            "longer be a diagonal. rank takes one."
        )
    if has_specific and not isinstance(options.floor, Diag):
        return (
            "takes a scalar or vector as floor, not a matrix, since the floor is on its specific "
            "variances. rank takes one."
        )
    if (least := options.floor.diagonal().min()) < 0:
        return f"needs a floor that is not negative, as it is a variance; this one has {least:g}"
    if options.eigensolver != "auto":
        return "needs no eigensolver; leave eigensolver='auto'"
    if given.skew is not None:
        return "gives a symmetric model, which cannot keep a skew part. Pass asymmetry='average'."
    has_loadings = any(
        isinstance(term, Factored) and not sp.issparse(term.core) for term in given.base.terms()
    )
    if options.form.keyword == "keep_loadings" and (given.base.is_dense or not has_loadings):
        return (
            "needs a FactorModel as G, with loadings held in memory. For any other G, factors=k "
            "finds loadings too."
        )
    return None


def _check_missing(missing: Array, constraints: ConstraintSet, options: Options) -> None:
    first = constraints.space.first_entry
    assert options.entry_weights is not None
    if (weighted := missing & (options.entry_weights.toarray() > 0)).any():
        raise ValueError(
            f"G has NaN at [{first(weighted)}] or its mirror, where entry_weights is not zero. A "
            "missing entry must have zero weight."
        )
    if missing.diagonal().any() and constraints.fixed_diagonal is None:
        raise ValueError(
            f"G has NaN at [{first(np.diag(missing.diagonal()))}], and a missing variance leaves "
            "the determinant without a maximum. Put a number there, or fix the whole diagonal."
        )
