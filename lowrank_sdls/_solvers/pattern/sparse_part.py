"""What `keep_pattern` can be combined with, and what it makes of G and the constraints."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..._input.constraint_set import ConstraintSet
from ..._input.input_matrix import InputMatrix
from ..._input.options import Options
from ..._operators import Diag, Operator, Sparse, add, watch
from ..._pipeline.call import Call
from ..._presolve.findings import Contradiction
from ..._support.types import Matrix

_MOST_FILL = 4e6  # entries that the null vectors may add to the pattern: a few seconds' work


def pattern_objection(given: InputMatrix, options: Options) -> str | None:
    """Why `keep_pattern` does not apply, if it does not."""
    sparse, factors = _parts(given)
    if given.missing is not None:
        return (
            f"G has NaN at [{given.space.first_entry(given.missing)}], and {options.form} fills in "
            "no missing entries. Put a number there, or leave that option out."
        )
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
    dense_weights = options.weighting is not None and not sp.issparse(options.weighting.root)
    if dense_weights or not isinstance(options.floor, Diag):
        return (
            "keep_pattern takes a scalar or vector as floor and a vector as weights. A matrix "
            "for either would not separate over the entries of the pattern."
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


def _parts(given: InputMatrix) -> tuple[list[Operator], list[Operator]]:
    terms = given.operator.terms()
    sparse: list[Operator] = [term for term in terms if isinstance(term, Sparse | Diag)]
    return sparse, [term for term in terms if term not in sparse]


def on_sparse_part(call: Call) -> tuple[Call, Matrix, Operator | None]:
    """The call on G's sparse part alone; its nonzeros and diagonal, as CSR; and G's factors."""
    given, constraints, options = call.given, call.constraints, call.options
    sparse, factors = _parts(given)
    given = replace(given, base=add(*sparse), added=())
    if factors:
        constraints = constraints.about(given.base)
    matrix = given.base.tosparse()
    matrix = matrix if given.skew is None else matrix + given.skew
    allowed = sp.csr_array((matrix != 0) + sp.eye_array(given.space.n, dtype=bool))
    constraints = _on_pattern(constraints, allowed, options.rtol)
    if options.entry_weights is not None:
        _require_held_variances(constraints, options.entry_weights)
    G = watch(given.operator, call.monitor.count)
    inner = replace(call, given=given, G=G, diagonal=G.diagonal(), constraints=constraints)
    return inner, allowed, add(*factors) if factors else None


def require_room(constraints: ConstraintSet, floor: Operator) -> None:
    """Raise `Contradiction` if the factors give a variance more than its bound."""
    least = constraints.A.measure(floor)
    excess = (least - constraints.box.clip(least)) * constraints.A.signs()
    if (beyond := np.flatnonzero(excess > constraints.noise)).size:
        given = least[beyond[0]] + constraints.offset[beyond[0]]
        why = f"keep_pattern keeps G's factors, and with any floor they give the first {given:g}."
        raise Contradiction(beyond, why)


def _on_pattern(constraints: ConstraintSet, pattern: Matrix, rtol: float) -> ConstraintSet:
    """The constraints without their bounds on entries outside the pattern, which cannot move."""
    box, pieces = constraints.box, [np.empty(0, bool)]
    for group in constraints.statement.groups:
        if group.places is None or not group.size:
            pieces.append(np.zeros(group.size, bool))
        else:
            pieces.append(~pattern[*group.places])
    outside = np.concatenate(pieces)
    if (wrong := np.flatnonzero(outside & (box.violation(np.zeros(outside.size)) > rtol / 2))).size:
        raise ValueError(
            "keep_pattern leaves entries outside G's pattern as they are, which contradicts "
            f"{constraints.describe(wrong)}"
        )
    lower, upper = np.where(outside, -np.inf, box.lower), np.where(outside, np.inf, box.upper)
    return replace(constraints, box=replace(box, lower=lower, upper=upper))


def _require_held_variances(constraints: ConstraintSet, H: Matrix) -> None:
    """A variance that could grow for nothing would leave no bound on the optimum."""
    held, part = H.diagonal() > 0, constraints.A.on_entries
    if part is not None:
        lone, rows, cols, _ = part.bounded_entries()
        held[rows[(rows == cols) & np.isfinite(constraints.box.upper[lone])]] = True
    if not held.all():
        name = constraints.space.name(int(held.argmin()))
        raise ValueError(
            f"keep_pattern needs each variance to have a weight or an upper bound, and "
            f"entry_weights[{name}, {name}] is zero. Make it positive, or bound it with Diagonal."
        )


def part_null_vectors(n: int, blocks: list[Matrix]) -> tuple[list[Matrix], Matrix]:
    """The null vectors that are coordinates, whose removal keeps a pattern; and the others."""
    vectors = sp.hstack([sp.csc_array((n, 0)), *map(sp.csc_array, blocks)], format="csc")
    vectors.eliminate_zeros()
    is_coordinate = np.diff(vectors.indptr) == 1
    coordinates = vectors[:, is_coordinate]
    others = sp.csc_array(sp.diags_array(1.0 * (abs(coordinates).sum(axis=1) == 0)) @ vectors)
    counts = np.diff(others.indptr)
    order = np.argsort(counts)
    affordable = order[(counts[order] > 0) & (np.cumsum(counts[order] ** 2.0) <= _MOST_FILL)]
    return [coordinates] if is_coordinate.any() else [], others[:, affordable]
