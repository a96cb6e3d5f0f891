"""From the constraints as they were stated to absolute bounds, and back to their own terms."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._support.types import Array
from .reading.labels import Labels, shown
from .reading.space import Space


class Group(NamedTuple):
    """What is kept of one constraint object, to speak of its values later."""

    kind: str
    size: int
    names: Labels
    places: Array | None  # 2×size, for constraints on entries
    title: str | None = None  # the caller's name for it

    def item(self, i: int, space: Space) -> str:
        if self.places is not None:
            return f"X[{space.name(self.places[0, i])}, {space.name(self.places[1, i])}]"
        if self.names is not None:
            return shown(self.names[i])
        return f"#{i}" if self.size > 1 else ""


def describe(
    groups: tuple[Group, ...],
    space: Space,
    indices: Iterable[int],
    owners: Sequence[int] = (),
    captions: Sequence[Callable[[int], str] | None] = (),
) -> list[str]:
    """Names such as "constraints[1] Variance 'Energy'", for positions in the stacked map."""
    edges = np.cumsum([0, *(group.size for group in groups)])
    out = []
    for index in indices:
        k = int(np.searchsorted(edges, index, side="right")) - 1
        caption, i = captions[k] if captions else None, int(index - edges[k])
        item = caption(i) if caption else groups[k].item(i, space)
        title = groups[k].title or f"constraints[{owners[k] if owners else k}]"
        out.append(f"{title}{':' * bool(groups[k].title)} {groups[k].kind} {item}".strip())
    return out


@dataclass(frozen=True, eq=False)
class Statement:
    """The caller's own groups come first. After them stands what correlations and betas need."""

    space: Space
    groups: tuple[Group, ...]
    owners: tuple[int, ...]  # each group's number among the caller's constraints
    correlations: Array  # 3 rows: each one's covariance and two variances, as places in the stack
    betas: Array  # 3 rows likewise: the covariance, the benchmark's variance, and a copy
    volatilities: Array  # the places of the variances that were stated as those
    captions: tuple[Callable[[int], str] | None, ...] = ()  # fuller names for each group's values

    @property
    def stated(self) -> tuple[Group, ...]:
        return self.groups[: len(set(self.owners))]

    @property
    def count(self) -> int:
        return sum(group.size for group in self.stated)

    def describe(self, indices: Sequence[int] | Array, most: int = 8) -> str:
        names = "; ".join(
            describe(self.groups, self.space, indices[:most], self.owners, self.captions)
        )
        return names if len(indices) <= most else f"{names}; and {len(indices) - most:,} more"

    def describe_conflict(self, indices: Array) -> str:
        """The views come first, and then any kept variances, of which there may be thousands."""
        group = np.searchsorted(np.cumsum([each.size for each in self.groups]), indices, "right")
        is_kept = np.array(
            [each.kind == "Diagonal" and each.size == self.space.n for each in self.groups]
        )
        keys = np.bincount(group)[group] > 8, is_kept[group] | (np.asarray(indices) >= self.count)
        return self.describe(np.asarray(indices)[np.lexsort(keys)], 12)

    def divisors(self, values: Array) -> Array:
        """What turns each covariance into the correlation or beta that the caller stated."""
        out, (own, left, right) = np.ones(values.size), self.correlations
        product = np.sqrt(np.maximum(values[left], 0.0)) * np.sqrt(np.maximum(values[right], 0.0))
        out[own] = np.where(product > 0, product, 1.0)
        out[self.betas[0]] = np.where(values[self.betas[1]] > 0, values[self.betas[1]], 1.0)
        return out

    def multiplied(
        self, bounds: Array, chosen: Array, values: Array, noise: Array, is_variance: Array
    ) -> Array:
        """The 2×m bounds, with the chosen ones taken as multiples of the values.

        Among variances that are scaled together, one of zero stays zero, as a cash line should.
        """
        lower, upper = bounds
        chosen = chosen & np.isfinite(bounds).any(axis=0)
        is_zero = chosen & (np.abs(values) <= noise)
        is_negative = chosen & ~is_zero & (values < 0)
        changes = ((lower > 1) | (upper < 1)) & ((lower > 0) | (upper < 0))
        group = np.repeat(np.arange(len(self.groups)), [each.size for each in self.groups])
        changes &= ~(is_variance & np.isin(group, group[~is_zero]))
        if (wrong := np.flatnonzero(is_zero & changes)).size:
            raise ValueError(
                f"{self.describe(wrong, 3)} is zero in G, so no multiple of it would change it. "
                "Give an absolute bound, without relative=True."
            )
        if (wrong := np.flatnonzero(is_negative & np.isinf(bounds).any(axis=0))).size:
            raise ValueError(
                f"{self.describe(wrong, 3)} is negative in G ({values[wrong[0]]:g}), so a relative "
                "bound on one side could be read either way. Give both sides, or an absolute bound."
            )
        out = np.multiply(bounds, values, out=bounds.copy(), where=chosen & np.isfinite(bounds))
        return np.where(chosen, np.sort(out, axis=0), bounds)
