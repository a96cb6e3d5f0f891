"""A result for people: the table of constraints, and the picture of convergence."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._dual.monitor import Step
from ..._inputs.constraint_set import ConstraintSet
from ..._inputs.reading.labels import import_pandas
from ..._inputs.reading.space import Space
from ..._inputs.statement import Group, describe
from ..._support.types import EPS, Array

COLUMNS = ("before", "after", "lower", "upper", "multiplier", "binds")
_MOST_ROWS, _MOST_NOTES = 200, 6  # that are printed; to_frame() has every row


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """One row for each constrained value, in the order given. It prints as a table.

    Attributes
    ----------
    before, after : ndarray
        The value in G and in X. These and the bounds are correlations for a `Correlation`, and
        likewise for a `Volatility` or a `Beta`.
    lower, upper, multiplier : ndarray
    binds : ndarray of bool
        Whether the value in X lies on a bound.
    confidence, reached : ndarray
        Shown if any view is soft: the fraction of the way from `before` to its bounds that it got.
    """

    before: Array
    after: Array
    lower: Array
    upper: Array
    multiplier: Array
    binds: Array
    _groups: tuple[Group, ...]
    _space: Space
    _confidence: Array | None = None
    _notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        constraints: ConstraintSet,
        values: Array,
        y: Array,
        relaxation: Array | float,
        rtol: float,
    ) -> "Summary":
        box, statement, units = constraints.box, constraints.statement, constraints.units
        binds = values - relaxation <= box.lower + rtol * box.lower_size
        binds |= values - relaxation >= box.upper - rtol * box.upper_size
        initial, y = constraints.initial, y * units
        if (free := constraints.free) is not None:
            box, initial, values = free.box, free.initial, free.as_stated(values)
            y[free.places[0]] *= free.scale / units[free.places[0]]
        before, after, lower, upper = (
            array + constraints.offset for array in (initial, values, box.lower, box.upper)
        )
        held = statement.count + np.flatnonzero(constraints.box.equality[statement.count :])
        notes = tuple(
            f"{statement.describe([i])} stayed at {after[i]:.6g}." for i in held[:_MOST_NOTES]
        )
        if held.size:
            more = f"So did {held.size - _MOST_NOTES:,} more. " * (held.size > _MOST_NOTES)
            notes += (f"{more}To let them move, pass hold_variances=False.",)
        linear = before, after
        before, after = (own / statement.divisors(own) for own in linear)
        lower, upper = lower / units, upper / units
        if constraints.held is not None:  # the box lacks the ones that were met anyway
            own, bounds = constraints.held.places[0], constraints.held.bounds
            lower[own], upper[own] = bounds.lower, bounds.upper
            binds[own] |= bounds.room(after[own]) <= rtol
        if (betas := constraints.betas) is not None:
            own, variance, copy = betas.places
            before[own], after[own] = map(betas.of, linear)
            lower[own], upper[own] = betas.bounds
            y[own], binds[own] = (y[own] + y[copy]) * linear[1][variance], binds[own] | binds[copy]
            notes += tuple(
                f"{statement.describe([i])} binds." for i in np.unique(variance[binds[variance]])
            )
        own = statement.volatilities
        for column in (before, after, lower, upper):
            column[own] = np.where(column[own] == -np.inf, -np.inf, np.sqrt(column[own].clip(0)))
        y[own] *= np.where(np.isfinite(y[own]), 2 * after[own], 1.0)
        columns = before, after, lower, upper, y, binds
        before, after, lower, upper, y, binds = (column[: statement.count] for column in columns)
        confidence = (1 / (1 + np.broadcast_to(box.softness, units.shape)))[
            : statement.count
        ].round(15)
        soft = confidence if box.is_soft.any() else None
        return cls(
            before, after, lower, upper, y, binds, statement.stated, statement.space, soft, notes
        )

    @property
    def confidence(self) -> Array:
        return np.ones(len(self)) if self._confidence is None else self._confidence

    @property
    def reached(self) -> Array:
        """1 for a value within its bounds, and 0 for one as far outside them as it was in G."""
        was, now = (np.clip(own, self.lower, self.upper) - own for own in (self.before, self.after))
        return np.asarray(
            1
            - np.divide(
                now,
                was,
                out=np.where(self.binds & (self.confidence < 1), np.nan, 0.0),
                where=was != 0,
            )
        )

    @property
    def _columns(self) -> tuple[str, ...]:
        return COLUMNS + ("confidence", "reached") * (self._confidence is not None)

    def __len__(self) -> int:
        return len(self.before)

    def by_constraint(self, values: Array) -> tuple[Any, ...]:
        """Cut a column into one array, or labelled Series, for each constraint object."""
        pieces = np.split(values.copy(), np.cumsum([group.size for group in self._groups]))
        pairs = zip(self._groups, pieces, strict=False)
        return tuple(Space(group.size, group.names).labelled(piece) for group, piece in pairs)

    def to_frame(self) -> Any:
        """The table as a DataFrame."""
        index = describe(self._groups, self._space, range(len(self)))
        return import_pandas().DataFrame(
            {key: getattr(self, key) for key in self._columns}, index=index
        )

    def __repr__(self) -> str:
        count = min(len(self), _MOST_ROWS)
        names = ["", *describe(self._groups, self._space, range(count))]
        cells = [[f"{key:>12}" for key in self._columns]]
        for row in zip(
            *(getattr(self, key)[:count].tolist() for key in self._columns), strict=True
        ):
            cells.append(
                [
                    f"{'yes' if x else 'no':>12}" if isinstance(x, bool) else f"{x:12.6g}"
                    for x in row
                ]
            )
        width = max(map(len, names))
        lines = [
            " ".join([name.ljust(width), *row]) for name, row in zip(names, cells, strict=True)
        ]
        if count < len(self):
            lines.append(f"… and {len(self) - count:,} more rows; to_frame() has them all")
        return "\n".join([*lines, *self._notes])


def new_axes(height: float) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('plot() needs Matplotlib: pip install "lowrank-sdls[plot]"') from error
    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def plot_history(history: Sequence[Step], title: str, ax: Any) -> Any:
    ax = new_axes(3.6) if ax is None else ax
    steps = [step.nit for step in history]
    # An early X need not be PSD, so its own objective says little. Its bound is always valid.
    final = history[-1].objective if history else 0.0
    curves = {
        "relative gap to the final objective": [
            abs(final - step.dual_bound) / (final or 1.0) for step in history
        ],
        "worst relative violation": [step.violation for step in history],
    }
    for label, values in curves.items():
        ax.semilogy(steps, np.maximum(values, EPS), ".-" if len(steps) < 60 else "-", label=label)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="iteration", title=title)
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
