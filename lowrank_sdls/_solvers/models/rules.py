"""What `keep_loadings`, `factors` and `rank` can be combined with."""

import numpy as np
import scipy.sparse as sp

from ..._input.constraint_set import ConstraintSet
from ..._input.input_matrix import InputMatrix
from ..._input.options import Options
from ..._operators import Diag, Factored, Split


def check_model(given: InputMatrix, constraints: ConstraintSet, options: Options) -> None:
    if why := _objection(given, constraints, options):
        raise ValueError(f"{options.form} {why}")


def _objection(given: InputMatrix, constraints: ConstraintSet, options: Options) -> str | None:
    terms = given.base.terms()
    is_model = any(isinstance(term, Factored) and not sp.issparse(term.core) for term in terms)
    if options.form.has_given_loadings and (not is_model or given.base.storage == "dense"):
        return (
            "needs a FactorModel as G, with loadings held in memory. For any other G, factors=k "
            "finds loadings too."
        )
    if options.weighting is not None and not sp.issparse(options.weighting.root):
        return "takes a vector as weights, not a matrix"
    if not isinstance(options.floor, Diag):
        return "takes a scalar or vector as floor, not a matrix"
    if (least := options.floor.values.min()) < 0:
        return f"needs a floor that is not negative, and this one has {least:g}"
    if options.eigensolver != "auto":
        return "needs no eigensolver; leave eigensolver='auto'"
    if given.skew is not None:
        return "gives a symmetric model, which cannot keep a skew part. Pass asymmetry='average'."
    if (part := constraints.A.on_entries) is not None and not part.is_diagonal:
        wrong = np.flatnonzero(abs(part.coefficients) @ (1.0 * (part.rows != part.cols)))
        return (
            "takes no Entries, Linear or fixed off the diagonal, as in "
            f"{constraints.describe(wrong, 3)}. Write a few such entries as the Covariance of unit "
            "vectors."
        )
    return None


def model_in(given: InputMatrix) -> Split:
    """G's factors and its diagonal, without what a sparse part has off the diagonal."""
    terms = given.operator.terms()
    factored = [term for term in terms if isinstance(term, Factored)]
    rest = (term.diagonal() for term in terms if not isinstance(term, Factored))
    return Split(
        sum(rest, np.zeros(given.space.n)),
        tuple(term.factor for term in factored),
        tuple(term.core for term in factored),
    )
