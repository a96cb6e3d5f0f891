"""Building X in the caller's variables from an engine's solution."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..._dual.problem import Solution
from ..._inputs.call import Call
from ..._operators import Dense, Diag, Factored, Operator, Split, add, merged
from ..._operators.rescaling import scaling_change
from ..._support.linalg import side_by_side
from ..._support.types import TINY, Array
from ..standard.form import StandardForm

_EXACT = 1e-11  # of a variance: a diagonal this near to the one asked for is given as that


@dataclass(frozen=True, eq=False)
class Draft:
    """X = base + added, which is also `array` if that is at hand; and its constraint values."""

    base: Operator
    added: tuple[Operator, ...]
    change: Operator  # X − G
    values: Array
    array: Array | None = None
    diagonal: Array | None = None  # X's, where it is exact
    singular: bool = False  # whether the optimum is, whatever margin X has
    degree: int | None = None  # on the polynomial route
    unscaled: Array | None = None
    """The values before a scaling that `change` leaves out, as it could not be measured."""

    @classmethod
    def unchanged(cls, call: Call) -> "Draft":
        given = call.given
        return cls(
            given.whole or given.base,
            given.added,
            Diag(np.zeros(call.G.n)),
            call.constraints.initial,
        )

    @property
    def is_implicit(self) -> bool:
        return any(term.is_implicit for term in self.added)

    @property
    def operator(self) -> Operator:
        return add(self.base, *self.added) if self.array is None else Dense(self.array)


def model_draft(form: StandardForm, solution: Solution) -> Draft:
    """For an X − floor that the engine found as factors plus a diagonal."""
    call, given, model = form.call, form.call.given, solution.split
    assert model is not None
    if form.weighting is not None:  # under a matrix of weights, the diagonal is zero
        root = form.weighting.inverse_root
        model = Split(
            model.diagonal * root.diagonal() ** 2, (root @ model.factors[0],), model.cores
        )
    specific = merged(Diag(model.diagonal), form.floor.raised)
    if call.options.form.keyword == "keep_loadings":  # whose digits the weights must not touch
        before, rest = given.as_model
        common = Factored(L := side_by_side(before.factors), model.core)
        change = add(Factored(L, model.core - before.core), specific, rest.negated())
    else:
        common = Factored(model.factors[0], model.core)
        G = call.G if call.G.is_external else given.operator  # the first counts its products
        change = add(common, specific, G.negated())
    X, exact = add(common, specific), form.diagonal
    if exact is not None and np.any(np.abs(X.diagonal() - exact) > _EXACT * form.sizes):
        exact = None
    values, singular = call.constraints.A.measure(X), solution.singular and form.floor.is_zero
    return Draft(X, (), change, values, diagonal=exact, singular=singular)


def draft_of(
    form: StandardForm, solution: Solution, *, exact_diagonal: bool, as_sum: bool = False
) -> Draft:
    """`as_sum` adds the correction to G, even if the engine has X itself as an array."""
    call, A, change = form.call, form.call.constraints.A, form.correction(solution)
    terms = change.terms()
    base = merged(call.given.base, *(t for t in terms if not t.is_factored))
    added = (*call.given.added, *(t for t in terms if t.is_factored))
    array = add(call.G, change).toarray() if as_sum else form.array(solution)
    if array is None:
        values = call.constraints.initial + A.measure(change)
    else:
        values = A.measure(Dense(array))
    singular = solution.singular and form.floor.is_zero
    draft = Draft(base, added, change, values, array, singular=singular, degree=solution.degree)
    if exact_diagonal and form.diagonal is not None:
        draft = _with_diagonal(call, draft, form.floor.raised, form.diagonal)
    if draft.array is None:
        return draft
    difference = call.G.toarray()
    return replace(draft, change=Dense(np.subtract(draft.array, difference, out=difference)))


def _with_diagonal(call: Call, draft: Draft, floor: Operator, target: Array) -> Draft:
    """Scale the rows and columns of X − floor, which keeps it PSD, to hit the diagonal."""
    A = call.constraints.A
    assert A.on_entries is not None
    lone, rows, scale = A.on_entries.lone_variances()
    current = np.empty(A.n)
    current[rows] = draft.values[lone] / scale
    have, want = (np.maximum(d - floor.diagonal(), 0.0) for d in (current, target))
    factors = np.where(have > TINY, np.sqrt(want / np.maximum(have, TINY)), 0.0)
    S = sp.diags_array(factors)
    missing = Diag(np.where(have > TINY, 0.0, want))
    rest = add(scaling_change(floor, factors).negated(), missing)
    base = merged(draft.base.congruent(S), rest)
    added = tuple(term.congruent(S) for term in draft.added)
    scaled = replace(draft, base=base, added=added, diagonal=target)
    if draft.array is not None:
        array = add(Dense(draft.array).congruent(S), rest).toarray()
        np.fill_diagonal(array, target)
        scaled = replace(scaled, array=array)
    elif call.G.is_external or draft.is_implicit:
        scaled = replace(scaled, unscaled=draft.values)
    else:
        moved = scaling_change(call.given.operator, factors)
        scaled = replace(scaled, change=add(moved, draft.change.congruent(S), rest))
    others = np.delete(np.arange(A.m), lone)
    values = np.empty(A.m)
    values[lone], values[others] = scale * target[rows], A.take(others).measure(scaled.operator)
    return replace(scaled, values=values)
