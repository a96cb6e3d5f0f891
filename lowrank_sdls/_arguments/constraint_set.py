"""The caller's constraints as one map and one box, in the caller's own units."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._constraints import Box, ConstraintMap, Terms
from .._matrices.matrix import skew_entries
from .._operators import Operator
from .._reading.labels import Labels, is_pandas, shown, unique_labels
from .._reading.space import Space
from .._support.linalg import chunks, column_dots, dense, occurring
from .._support.memory import require
from .._support.types import EPS, TINY, Array
from .constraints import Constraint


class Group(NamedTuple):
    """What is kept of one constraint object, to speak of its values later."""

    kind: str
    size: int
    names: Labels
    places: Array | None  # 2×size, for constraints on entries

    def item(self, i: int, space: Space) -> str:
        if self.places is not None:
            return f"X[{space.name(self.places[0, i])}, {space.name(self.places[1, i])}]"
        if self.names is not None:
            return shown(self.names[i])
        return f"#{i}" if self.size > 1 else ""


def describe(groups: tuple[Group, ...], space: Space, indices: Iterable[int]) -> list[str]:
    """Names such as "constraints[1] Variance 'Energy'", for positions in the stacked map."""
    edges = np.cumsum([0, *(group.size for group in groups)])
    out = []
    for index in indices:
        k = int(np.searchsorted(edges, index, side="right")) - 1
        item = groups[k].item(index - edges[k], space)
        out.append(f"constraints[{k}] {groups[k].kind} {item}".strip())
    return out


@dataclass(frozen=True, eq=False)
class ConstraintSet:
    """All the constraints of one call, with their values in G."""

    space: Space
    groups: tuple[Group, ...]
    A: ConstraintMap
    box: Box  # on the symmetric part of X
    initial: Array  # A(G)
    noise: Array  # the rounding error in each value
    offset: Array  # what the parts of G that are kept aside, such as a skew part, add to each value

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
        lone, rows, cols, scale = part.lone_terms()
        chosen = (rows == cols) & self.box.equality[lone]
        diagonal = np.full(part.n, np.nan)
        diagonal[rows[chosen][::-1]] = (self.box.lower[lone] / scale)[chosen][::-1]
        return None if np.isnan(diagonal).any() else diagonal

    def describe(self, indices: Any, most: int = 8) -> str:
        names = "; ".join(describe(self.groups, self.space, indices[:most]))
        return names if len(indices) <= most else f"{names}; and {len(indices) - most:,} more"


def read_constraints(
    constraints: Any,
    G: Operator,
    space: Space,
    diagonal: Array,
    skew: Any,
    rtol: float,
    memory: float,
) -> ConstraintSet:
    """`diagonal` is G's, or an estimate of it."""
    groups, parts, bounds, offsets = [], [], [np.empty((2, 0))], [np.empty(0)]
    for k, constraint in enumerate(as_list(constraints)):
        kind = type(constraint).__name__
        name = f"constraints[{k}] ({kind})"
        terms, names = constraint._write(space, name)
        if names is not None and any(
            map(is_pandas, (constraint._equal, constraint._lower, constraint._upper))
        ):
            unique_labels(names, name)
        given = constraint._bounds(Space(terms.m, names, "the constraint"), name)
        bounds.append(np.full((2, terms.m), np.nan) if given is None else np.array(given))
        counts = skew is not None and constraint._sees_skew
        offsets.append(_skew_values(terms, skew) if counts else np.zeros(terms.m))
        places = np.array([terms.rows, terms.cols]) if constraint._on_entries else None
        groups.append(Group(kind, terms.m, names, places))
        parts.append(terms)
    rank = sum(part.width for part in parts if part.frame is not None)
    remedy = "Constraints on single entries are cheaper as Diagonal or Entries."
    require(40 * rank**2, memory, f"Working with {rank:,} constraint vectors", remedy)
    A = ConstraintMap.stack(space.n, parts)
    A = replace(A, parts=tuple(part.deduplicated() for part in A.parts))
    initial, natural, magnitude = sum(
        (_measure(p, G, diagonal) for p in A.parts), np.zeros((3, A.m))
    )
    offset = np.concatenate(offsets)
    lower, upper = np.where(np.isnan(stacked := np.hstack(bounds)), initial, stacked - offset)
    noise = 8 * EPS * np.maximum(magnitude, natural)
    box = _sized(A, lower, upper, initial, natural, noise, float(np.abs(diagonal).mean()), rtol)
    return ConstraintSet(space, tuple(groups), A, box, initial, noise, offset)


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
        seen, summands = G, weights
    elif sp.issparse(part.frame):
        seen, summands = G.congruent(part.frame), weights @ part.frame.power(2)
    else:
        seen = G.congruent(part.frame)
        summands = np.sum(
            [weights[s] @ part.frame[s] ** 2 for s in chunks(*part.frame.shape)], axis=0
        )
    used = occurring(part.width, rows, cols)
    found = seen.entries(np.concatenate([rows, used]), np.concatenate([cols, used]))
    if part.frame is None and G.storage != "operator":  # to the last digit of G.diagonal()
        found[: rows.size][rows == cols] = diagonal[rows[rows == cols]]
    variances = np.zeros(part.width)
    variances[used] = np.abs(found[rows.size :])
    sizes = [
        abs(part.coefficients) @ (np.sqrt(v)[rows] * np.sqrt(v)[cols])
        for v in (variances, summands)
    ]
    return np.array([part.coefficients @ found[: rows.size], *sizes])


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
