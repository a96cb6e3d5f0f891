"""The caller's constraints as one map and one box, in the caller's own units."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._dual.constraints import Box, ConstraintMap, Terms
from .._operators import Dense, Operator
from .._support.caching import cached_property
from .._support.linalg import chunks, column_dots, dense, occurring
from .._support.types import EPS, TINY, Array
from .beta import KEPT_SHARE, Beta, Betas, benchmark_variances
from .constraints import Constraint, Volatility, Written
from .correlation import Correlation, Pairs, given_variances
from .free_correlations import FreeCorrelations
from .held_correlations import HeldCorrelations
from .input_matrix import InputMatrix
from .matrices.matrix import skew_entries
from .options import Options
from .reading.labels import is_pandas, unique_labels
from .reading.scalars import flag
from .reading.space import Space
from .statement import Group, Statement

_FEW_VECTORS = 60  # so many cost less than solving a second time would
_SPARE = 5  # one slack bound stays in the working set for so many broken ones


@dataclass(frozen=True, eq=False)
class ConstraintSet:
    """All the constraints of one call, with their values in G."""

    statement: Statement
    A: ConstraintMap
    box: Box  # on the symmetric part of X
    initial: Array  # A(G)
    noise: Array  # the rounding error in each value
    offset: Array  # what the parts of G that are kept aside, such as a skew part, add to each value
    units: Array  # of each bound as it was stated: the held deviations, for a correlation
    inactive: Array | None = None  # which bounds are left out of the solve, as they seem slack
    free: FreeCorrelations | None = None  # A and the box have their linear stand-in
    held: HeldCorrelations | None = None  # the box has those of them that are imposed so far
    betas: Betas | None = None

    @property
    def space(self) -> Space:
        return self.statement.space

    @property
    def working(self) -> Box:
        """The box without the inactive bounds."""
        return self.box if self.inactive is None else self.box.without(self.inactive)

    def with_working_set(self) -> "ConstraintSet":
        """Leave out the bounds on vectors that G meets, if those are most of the vectors.

        The tightest few stay in, as one more solve would cost far more than they do.
        """
        on_vectors = (
            self.A.total(lambda part: np.diff(part.coefficients.indptr) * (part.frame is not None))
            > 0
        )
        on_vectors &= self.box.is_bounded
        inactive = on_vectors & ((room := self.box.room(self.initial)) > 0)
        if inactive.sum() <= max(_FEW_VECTORS, broken := np.count_nonzero(on_vectors & ~inactive)):
            return self
        inactive[np.argsort(np.where(inactive, room, np.inf))[: broken // _SPARE]] = False
        return replace(self, inactive=inactive)

    def revised(
        self, values: Array, y: Array, objective: float, rtol: float
    ) -> "ConstraintSet | None":
        """The constraints for a further solve, unless the answer with these values is final.

        It takes in the inactive bounds that were broken and the tightest of the others, and the
        correlations that were broken.
        """
        out = self
        if (
            self.inactive is not None
            and (room := np.where(self.inactive, self.box.room(values), np.inf)).min() < -rtol / 4
        ):
            inactive = self.inactive.copy()
            inactive[np.argsort(room)[: 2 * np.count_nonzero(room < 0) + _FEW_VECTORS // 2]] = False
            out = replace(out, inactive=inactive)
        if self.free is not None and (free := self.free.after(values, y, objective, rtol)):
            A, box, initial = free.linear()
            out = replace(out, A=A, box=box, initial=initial, free=free)
        held = self.held and self.held.after(values, rtol)
        return None if out is self and held is None else out.holding(held or self.held)

    def holding(self, held: HeldCorrelations | None) -> "ConstraintSet":
        if held is None:
            return self
        if (flat := held.places[0, (held.variances[held.places[1:]] <= 0).any(axis=0)]).size:
            raise ValueError(
                f"{self.describe(flat, 3)} has a side that the other constraints leave without "
                "variance, and so no correlation."
            )
        units = self.units.copy()
        units[held.places[0]] = np.nan_to_num(held.units, nan=1.0)
        return replace(self, box=held.imposed_on(self.box), units=units, held=held)

    def worst_violation(self, values: Array, relaxation: Array | float) -> float:
        """With the correlations that are still left out, as they are if a run is cut short."""
        worst = self.box.worst_violation(values - relaxation)
        if self.held is None:
            return worst
        misses = self.held.bounds.hard.violation(self.held.correlations(values + self.offset))
        return float(misses[np.isnan(self.held.units)].max(initial=worst))

    def worst_miss(self, values: Array, rtol: float) -> str:
        """A sentence on the constraint that these values break most, if they break any."""
        violations = self.box.violation(values)
        if violations.max(initial=0.0) <= rtol:
            return ""
        worst = self.describe([violations.argmax()])
        return f"The largest relative violation is {violations.max():.1e}, in {worst}."

    def about(self, part: Operator) -> "ConstraintSet":
        """The same constraints, on one part of G while the rest is kept aside."""
        initial, box = self.A.measure(part), self.box
        # In this order, a bound that is G's own value becomes the part's exactly.
        lower, upper = (initial + (bound - self.initial) for bound in (box.lower, box.upper))
        box, offset = replace(box, lower=lower, upper=upper), self.offset + self.initial - initial
        return replace(self, box=box, initial=initial, offset=offset)

    @cached_property
    def fixed_diagonal(self) -> Array | None:
        """X's whole diagonal, if equalities fix it."""
        part = self.A.on_entries
        if part is None:
            return None
        lone, rows, scale = part.lone_variances()
        chosen = (self.box.equality & ~self.box.is_soft)[lone]
        diagonal = np.full(self.space.n, np.nan)
        diagonal[rows[chosen][::-1]] = (self.box.lower[lone] / scale)[chosen][::-1]
        return None if np.isnan(diagonal).any() else diagonal

    def describe(self, indices: Any, most: int = 8) -> str:
        return self.statement.describe(indices, most)


def read_constraints(
    constraints: Any,
    G: Operator,
    diagonal: Array,
    given: InputMatrix,
    options: Options,
) -> ConstraintSet:
    """`diagonal` is G's, or an estimate of it."""
    statement, parts, asked = _written(as_list(constraints), given)
    A = ConstraintMap.stack(G.n, parts)
    A = replace(A, parts=tuple(part.deduplicated() for part in A.parts))
    measured = (_measure(part, G, diagonal) for part in A.parts)
    initial, natural, magnitude = sum(measured, np.zeros((3, A.m)))
    noise = 8 * EPS * np.maximum(magnitude, natural)
    bounds, (offset, softness), (is_relative, is_free) = asked[:2], asked[[3, 4]], asked[[2, 5]] > 0
    del asked, parts  # `Call.held` does not allow for them
    is_kept, before = np.isnan(bounds[0]), statement.divisors(initial)
    bounds = statement.multiplied(
        bounds, is_relative, (initial + offset) / before, noise / before, A.signs() > 0
    )
    bounds, units = np.where(is_kept, initial, bounds - offset), np.ones(A.m)
    betas, fixed_sides = None, np.full(A.m, np.nan)
    if statement.betas.size:
        betas = _betas(statement, bounds, initial, noise)
        mixing, ends = betas.mixing(A.m), betas.places[[0, 2]]
        A, bounds, softness[ends] = (
            betas.linear(A),
            betas.linear_bounds(bounds, initial),
            softness[ends[0]],
        )
        initial, natural, noise = mixing @ initial, abs(mixing) @ natural, abs(mixing) @ noise
        natural[ends] *= KEPT_SHARE  # so that the tolerance serves for the least of variances
    if statement.correlations.size:
        bounds, units, fixed_sides = _as_covariances(statement, A, bounds, noise, softness > 0)
    if given.missing is not None:
        is_stated = np.arange(A.m) < statement.count
        _require_known(statement, A, (is_kept | is_relative) & is_stated, given.missing)
    typical = float(np.abs(diagonal).mean())
    box = _sized(A, bounds[0], bounds[1], initial, natural, noise, typical, options.rtol)
    box = replace(box, softness=softness)
    stated = ConstraintSet(statement, A, box, initial, noise, offset, units, betas=betas)
    return _with_correlations(stated, fixed_sides, is_free)


def _betas(statement: Statement, bounds: Array, initial: Array, noise: Array) -> Betas:
    own, variance, _ = statement.betas
    if (wrong := own[initial[variance] <= noise[variance]]).size:
        raise ValueError(
            f"{statement.describe(wrong, 3)} has a benchmark whose variance in G is not positive, "
            "and so no beta."
        )
    return Betas(statement.betas, bounds[:, own])


def _with_correlations(stated: ConstraintSet, given: Array, is_free: Array) -> ConstraintSet:
    """Leave out those that are not linear yet. `given` has the variances that equalities fix."""
    places, box, units = stated.statement.correlations, stated.box, stated.units
    has_free_side = (is_free & np.isnan(given))[places[1:]].any(axis=0)
    if (free := places[:, has_free_side]).size:
        waiting = FreeCorrelations(stated.A, box, stated.initial, units, free)
        stated = replace(
            stated, box=box.without(np.isin(np.arange(units.size), free[0])), free=waiting
        )
    if not (held := places[:, ~has_free_side]).size:
        return stated
    bounds, never = box.take(held[0]).scaled(1 / units[held[0]]), np.zeros(units.size, bool)
    return stated.holding(HeldCorrelations(held, bounds, given, np.isfinite(given), never))


def _written(
    constraints: list[Constraint], given: InputMatrix
) -> tuple[Statement, list[ConstraintMap], Array]:
    """Last come six rows: the lower and upper bounds, which are NaN to keep G's value; whether they
    are relative; what a skew part adds to the value; the softness; and whether it is a variance
    that a correlation leaves free."""
    space, asked = given.space, [np.empty((6, 0))]
    listed: list[tuple[int, str, Written]] = []
    held: list[tuple[int, int, Pairs]] = []
    places: list[Array] = []
    for k, constraint in enumerate(constraints):
        kind, first = type(constraint).__name__, sum(part.shape[1] for part in asked)
        name = f"{constraint.name or f'constraints[{k}]'} ({kind})"
        if isinstance(constraint, Correlation):
            pairs = constraint._pairs(space, name)
            held.append((k, first, pairs))
            written = pairs.covariances
        else:
            written = constraint._write(space, name)
        listed.append((k, kind, written))
        asked.append(_asked(constraint, written, given.skew, name))
        places.append(first + np.arange(written.terms.m))
    betas, volatilities = [np.empty((3, 0), int)], [np.empty(0, int)]
    for k, constraint in enumerate(constraints):
        volatilities += [places[k]] * isinstance(constraint, Volatility)
        if isinstance(constraint, Beta):
            start, written = sum(part.shape[1] for part in asked), listed[k][2]
            variances, which = benchmark_variances(written)
            copies = start + variances.terms.m + np.arange(which.size)
            betas.append(np.vstack([places[k], start + which, copies]))
            listed += [(k, "Beta's least benchmark variance", variances), (k, "Beta", written)]
            asked.append(np.zeros((6, variances.terms.m + which.size)))
    correlations = [np.empty((3, 0), int)]
    for k, first, (_, variances, ends) in held:
        start = sum(part.shape[1] for part in asked)
        correlations.append(np.vstack([first + np.arange(ends.shape[1]), start + ends]))
        listed.append((k, "Correlation's held variance", variances))
        is_free = not flag(getattr(constraints[k], "hold_variances", True), "hold_variances")
        asked.append(np.tile(np.c_[[np.nan, np.nan, 0, 0, 0, is_free]], variances.terms.m))
    groups = tuple(
        Group(kind, one.terms.m, one.names, one.places, constraints[k].name)
        for k, kind, one in listed
    )
    owners, captions = (
        zip(*((k, one.caption) for k, _, one in listed), strict=True) if listed else ((), ())
    )
    of_kinds = np.hstack(correlations), np.hstack(betas), np.hstack(volatilities)
    statement = Statement(space, groups, owners, *of_kinds, captions)
    parts = [ConstraintMap(space.n, one.terms.m, (one.terms, *one.more)) for _, _, one in listed]
    return statement, parts, np.hstack(asked)


def _asked(constraint: Constraint, written: Written, skew: Any, name: str) -> Array:
    terms, names, out = written.terms, written.names, np.zeros((6, written.terms.m))
    bounds = constraint.equal, constraint.lower, constraint.upper, constraint.confidence
    if names is not None and any(map(is_pandas, bounds)):
        unique_labels(names, name)
    space = Space(terms.m, names, "the constraint")
    out[:2] = constraint._bounds(space, name) or np.nan
    out[2], out[4] = constraint.relative, constraint._softness(space, name)
    if skew is not None and constraint._sees_skew:
        out[3] = _skew_values(terms, skew)
    return out


def _as_covariances(
    statement: Statement, A: ConstraintMap, bounds: Array, noise: Array, is_soft: Array
) -> tuple[Array, Array, Array]:
    """Bounds on covariances in place of correlations, and none on their sides' variances; the
    factors for that; and the variances that the caller's equalities fix, or else NaN."""
    own, is_side = statement.correlations[0], np.isin(np.arange(A.m), statement.correlations[1:])
    if (wrong := own[(bounds[0, own] > 1) | (bounds[1, own] < -1)]).size:
        asked = bounds[int(bounds[0, wrong[0]] <= 1), wrong[0]]
        raise ValueError(f"{statement.describe(wrong, 3)} cannot be {asked:g}, outside [-1, 1]")
    fixed = np.where((bounds[0] == bounds[1]) & ~is_side & ~is_soft, bounds[0], np.nan)
    fixed[own], found = np.nan, np.full(A.m, np.nan)
    found[is_side] = given_variances(A, fixed, np.flatnonzero(is_side))
    is_given = np.isfinite(found)
    variances = np.where(is_given, found, bounds[0])
    is_flat = is_side & (variances <= noise * ~is_given)
    if (wrong := own[is_flat[statement.correlations[1:]].any(axis=0)]).size:
        raise ValueError(
            f"{statement.describe(wrong, 3)} has a side whose variance is not positive, and so no "
            "correlation. Give that side a variance with a Variance or Diagonal equality."
        )
    units = statement.divisors(variances)
    return np.where(is_side, [[-np.inf], [np.inf]], bounds * units), units, found


def _require_known(statement: Statement, A: ConstraintMap, from_g: Array, missing: Array) -> None:
    noise = np.random.default_rng(0).uniform(1, 2, missing.shape) * missing
    if (wrong := np.flatnonzero(from_g & (A.measure(Dense(noise + noise.T)) != 0))).size:
        raise ValueError(
            f"{statement.describe(wrong, 3)} takes its bound from a value in G that involves a "
            "missing entry. Give an absolute bound."
        )


def as_list(constraints: Any) -> list[Constraint]:
    if constraints is None:
        return []
    given = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    for k, constraint in enumerate(given):
        if not isinstance(constraint, Constraint):
            raise TypeError(
                f"constraints[{k}] must be a constraint such as Variance(vectors, equal=targets), "
                f"not {type(constraint).__name__}"
            )
    return given


def _skew_values(terms: Terms, skew: Any) -> Array:
    if terms.frame is None:
        return skew_entries(skew, terms.rows, terms.cols)
    frame = dense(terms.frame)
    return column_dots(frame[:, terms.rows], np.asarray(skew @ frame[:, terms.cols]))


def _measure(part: Terms, G: Operator, diagonal: Array) -> Array:
    """Three rows: the values in G; their natural size √(G_ii G_jj); and that of their summands."""
    rows, cols, weights = part.rows, part.cols, np.abs(diagonal)
    if part.frame is None:
        summands = weights
    elif sp.issparse(part.frame):
        summands = weights @ part.frame.power(2)
    else:
        squares = [weights[s] @ part.frame[s] ** 2 for s in chunks(*part.frame.shape)]
        summands = np.sum(squares, axis=0)
    used, off, variances = occurring(part.width, rows, cols), rows != cols, np.zeros(part.width)
    if part.frame is None and not G.is_black_box:  # to the last digit of G.diagonal()
        used, variances = used[:0], diagonal.copy()
    found = part.forms(G, np.concatenate([used, rows[off]]), np.concatenate([used, cols[off]]))
    variances[used] = found[: used.size]
    values = variances[rows]
    values[off] = found[used.size :]
    sizes = [
        abs(part.coefficients) @ (np.sqrt(v)[rows] * np.sqrt(v)[cols])
        for v in (np.abs(variances), summands)
    ]
    return np.array([part.coefficients @ values, *sizes])


def _sized(
    A: ConstraintMap,
    lower: Array,
    upper: Array,
    initial: Array,
    natural: Array,
    noise: Array,
    typical: float,
    rtol: float,
) -> Box:
    """Give each bound the size that its tolerance refers to.

    That is its own magnitude, or the natural one for a bound of zero. A variance is held to its
    own size however small it is. Other values are differences of larger numbers, and cannot be
    held to less than rounding.
    """
    norms = A.norms()
    # X may be far larger than G, by a sum that all values share or by a factor.
    needed = np.abs(np.clip(initial, lower, upper) - initial) * (norms > 0)
    added = 8 * EPS * np.max(needed / np.maximum(norms, TINY), initial=0.0) * norms
    growth = 8 * EPS * np.max(needed[noise > 0] / noise[noise > 0], initial=0.0)
    added = np.where(noise > 0, np.minimum(added, growth * noise), added)
    rounding = np.maximum(noise, added)
    rounding = np.where(
        rounding > 0, rounding, 8 * EPS * (typical or 1.0) * np.where(norms > 0, norms, 1.0)
    )
    least, is_variance = 12 * rounding / rtol, A.signs() != 0

    def size(bound: Array) -> Array:
        own = np.where(np.isfinite(bound), np.abs(bound), 0.0)
        # A bound computed from a singular G is zero give or take rounding, and of either sign.
        zero = (own == 0) | (
            (own <= noise) & ((np.abs(initial) <= noise) | (np.sign(bound) * A.signs() < 0))
        )
        return np.where(
            zero, np.maximum(natural, least), np.where(is_variance, own, np.maximum(own, least))
        )

    return Box(lower, upper, size(lower), size(upper))
